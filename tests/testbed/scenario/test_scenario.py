import pytest

import testbed
from feeders.builtin import BUILT_IN
from testbed import InputError, load_scenario
from testbed.scenario.feeder_table import BUILT_IN_BUSES
from tests.scenarios import scenario


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("nmae", "x", 'nmae: is not a known key; did you mean "name"?'),
        (
            "microgrid.MG1.battery.power",
            1,
            'microgrid "MG1": battery.power: is not a known key; did you mean "power_kw"?',
        ),
        ("microgrid.0.pv_kw.scal", 1, 'pv_kw.scal: is not a known key; did you mean "scale"?'),
        ("microgrid.MG2.control.horizon_hour", 1, 'did you mean "horizon_hours"?'),
        ("microgrid.MG2.control.kind", "magic", 'kind "magic" is not known; choose from qp, '),
        ("microgrid.MG2.control.solver", "quadprg", 'did you mean "quadprog"?'),
        ("microgrid.MG2.bus", 99, 'microgrid "MG2": bus: bus 99 is not in ieee33 (1-33)'),
        ("microgrid.MG2.bus", "x18", 'no bus of ieee33 is named "x18"'),
        ("microgrid.MG2.name", "MG1", 'more than one is named "MG1"'),
        ("microgrid.MG2.load_kw", "60 kW", "should be a number, a list, or a table"),
        ("microgrid.MG2.load_kw", True, "should be a number"),
        ("microgrid.MG2.load_kw", [1, float("nan")], "load_kw (item 2): should be a finite number"),
        ("microgrid.MG2.load_kw", [1, 2], "has 2 values, but the study needs 6"),
        ("microgrid.MG2.load_kw", {"file": "gone.csv"}, 'there is no file "gone.csv"'),
        ("microgrid.MG2.load_kw", {"daily": [1], "profile": "homes"}, "exactly one of"),
        ("microgrid.MG2.pv_kw", -5, "cannot be negative"),
        ("microgrid.MG1.battery.soc_min", 20, "should be less than or equal to 1, not 20"),
        ("microgrid.MG3.bus", 1, 'nothing there is named "MG3"'),
        ("dms.policy", "jiont", 'did you mean "joint"?'),
        ("dms.policy", "no_such_module:Policy", "ModuleNotFoundError"),
        ("dms.share", "proportional", "needs its import_max_kw and export_max_kw"),
        ("dms.update_minutes", 90, "multiple of time.step_minutes"),
        ("feeder.source", "ieee34", 'did you mean "ieee33"?'),
        ("feeder.v_min_pu", 1.1, "must be below v_max_pu"),
        ("time.timezone", "Europe/Berlim", 'did you mean "Europe/Berlin"?'),
        ("time.start", "June", "should be a date and time"),
        ("time.steps", 10**12, "a study may have"),
        ("time.days", 0.01, "give steps instead"),
    ],
)
def test_a_fault_names_the_file_the_field_and_the_remedy(small, key, value, message):
    with pytest.raises(InputError) as raised:
        testbed.run(small, {key: value})
    assert message in str(raised.value)
    assert "small.toml" in str(raised.value)


def test_all_faults_are_reported_together(small):
    faults = {
        "time.stepz": 1,
        "microgrid.MG1.battery.energy_kwh": -1,
        "microgrid.MG2.bus": 0,
        "dms.share": "x",
    }
    with pytest.raises(InputError, match="has 4 faults"):
        load_scenario(small, faults)
    with pytest.raises(InputError, match="has 3 faults"):
        testbed.run(small, {"microgrid.*.load_kw": [1], "microgrid.MG2.bus": "nowhere"})


def test_reactive_load_on_a_dc_feeder_is_refused():
    with pytest.raises(InputError, match="DC feeder; remove load_kvar"):
        testbed.run(scenario({"load_kvar": 5}, source="dc21"))


def test_overrides_leave_the_original_alone(small):
    first = load_scenario(small)
    second = load_scenario(first, {"time.days": 2, "microgrid.*.control.solver": "piqp"})
    assert (first.time.steps, second.time.steps, second.time.days) == (6, None, 2)
    assert [site.control.solver for site in (*first.microgrid, *second.microgrid)] == [
        "auto",
        "auto",
        "piqp",
        "piqp",
    ]


def test_the_schema_knows_the_built_in_feeders_buses():
    assert {name: len(build().bus) for name, build in BUILT_IN.items()} == BUILT_IN_BUSES


def test_classes_are_loaded_from_a_file_beside_the_scenario(small):
    (small.parent / "mine.py").write_text(
        "from dms import Limits\nfrom microgrids import Plan\n"
        "class Steady:\n  def __init__(self, kw): self.kw = kw\n"
        "  def plan(self, horizon): return Plan(self.kw)\n"
        "  def limits(self, outlook): return Limits(-self.kw, self.kw)\n"
    )
    control = {"kind": "python", "class": "mine.py:Steady", "options": {"kw": 7}}
    changes = {"microgrid.MG1.control": control, "microgrid.MG1.pv_kw": 0}
    first = testbed.run(small, {**changes, "dms": {"policy": "mine.py:Steady", "options": {"kw": 90}}}).microgrids.iloc[
        0
    ]
    assert (first.battery_kw, first.p_max_kw) == (7, 90)
