"""The scenario's tables of changes, on an OpenDSS circuit: their keys, their notes and the names in the result."""

import pytest

import testbed
from tests.circuits import OpenDss, circuit, written
from tests.feeders.network.test_opendss_edits import STREETS, holding, regulator
from tests.scenarios import scenario

STREET = STREETS["four-wire"]
FARM = """New Circuit.t basekv=12.47
New Line.lateral phases=1 bus1=sourcebus.1 bus2=b.1 rmatrix=[0.826] xmatrix=[0.837] length=3 units=km
New Load.farm bus1=b.1 phases=1 kv=7.2 kw=100 pf=1
Set voltagebases=[12.47]
Calcv
"""


def run(script, *sites, **changes):
    return testbed.run(scenario(*sites, steps=1, source=str(written(script)), load_scale=1.0, **changes))


@pytest.mark.parametrize(
    ("script", "changes", "by_hand"),
    [
        (
            STREET.script(),
            {"line": [{"name": "Line.Main", "std_type": "thick"}]},
            STREET.script(main=STREET.line("main", code="thick")),
        ),
        (
            STREET.script(),
            {"line": [{"name": "main", "regulator": {"v_pu": 1.03}}]},
            STREET.script(*regulator(STREET), start="regulator_main"),
        ),
        (
            STREET.script(holding("t", STREET.volts, 1.0)),
            {"trafo": [{"name": "t", "set_point_pu": 1.06}]},
            STREET.script(holding("t", STREET.volts, 1.06)),
        ),
        (STREET.script(), {"capacitor": [{"name": "cap", "in_service": False}]}, STREET.script(capacitor="")),
        (STREET.script(), {"capacitor": [{"on_pu": 0.8, "off_pu": 0.85}]}, STREET.script(capacitor="")),
        (
            STREET.script(),
            {"customer": [{"name": "house", "phases": 2}]},
            STREET.script("Edit Load.house bus1=c.2.4"),
        ),
    ],
)
def test_each_key_makes_its_change(script, changes, by_hand):
    loss_kwh = run(script, **changes).summary["loss_kwh"]
    assert loss_kwh == pytest.approx(OpenDss(by_hand).solve().loss_kw, rel=2e-4)
    assert loss_kwh != pytest.approx(run(script).summary["loss_kwh"], rel=5e-4)


def test_a_site_follows_its_load_to_the_new_phase():
    site = {"at_load": "house", "bus": None}
    moved = run(STREET.script(), site, customer=[{"name": "house", "phases": [3]}], v_min_pu=0.8)
    by_hand = run(STREET.script("Edit Load.house bus1=c.3.4"), site, v_min_pu=0.8)
    assert moved.phase_voltages.iloc[0].to_dict() == pytest.approx(by_hand.phase_voltages.iloc[0].to_dict(), abs=1e-8)


def test_a_single_phase_rating_is_for_one_phase():
    result = run(FARM, line=[{"name": "lateral", "rating_kva": 200}])
    assert result.summary["loading_max_pct"] == pytest.approx(50, abs=0.3)


def test_a_conductor_from_a_catalogue(tmp_path):
    path = tmp_path / "conductors.csv"
    path.write_text("Name;Rating (A);R (Ω/km);X (Ω/km);max kV\nraven;200;0,5;0,8;15\nservice;90;1;0,1;0,6\n")
    result = run(FARM, line=[{"catalogue": path, "std_type": "raven"}])
    theirs = OpenDss(FARM.replace("0.826", "0.5").replace("0.837", "0.8")).solve()
    assert result.summary["loss_kwh"] == pytest.approx(theirs.loss_kw, rel=1e-5)
    assert result.summary["loading_max_pct"] == pytest.approx(theirs.amps("line.lateral").max() / 2, rel=1e-5)
    for name, said in {
        "ravne": 'did you mean "raven"',
        "service": "is for 0.6 kV, too little for line.lateral",
    }.items():
        with pytest.raises(testbed.InputError, match=said):
            run(FARM, line=[{"catalogue": path, "std_type": name}])


def test_what_a_new_conductor_assumes_is_noted():
    script = circuit("New Linecode.bare r1=.2 x1=.3\nNew Line.l bus1=a bus2=b length=2 normamps=100")
    notes = " ".join(run(script, line=[{"name": "l", "std_type": "bare"}]).summary["notes"])
    assert "line.l: the length has no unit" in notes and "line.l: the new type states no rating" in notes


def test_results_name_the_element():
    site = {"bus": "c", "pv_kw": 900, "tariff": {"buy_per_kwh": 0.2, "sell_per_kwh": 0.1}}
    result = run(STREET.script(), site, v_min_pu=0.7, v_max_pu=1.3, line=[{"name": "main", "rating_a": 2000}])
    row = result.microgrids.iloc[0]
    assert (row.p_min_binding, row.p_min_set_by) == ("trafo 0 (1-2)", "transformer.t")
    assert result.feeder.loading_max_element.iloc[0] == result.summary["binding_limits"][0]["name"] == "transformer.t"
    assert result.branches.element["trafo 0 (1-2)"] == "transformer.t"


def test_outages_do_not_depend_on_how_nodes_are_numbered():
    def restored(third):
        nodes = f".1.2.{third}"
        lines = [("one", "a.1.2.3", f"b{nodes}", ""), ("two", f"b{nodes}", f"c{nodes}", "")]
        lines += [("tie", "a.1.2.3", f"c{nodes}", "enabled=no")]
        script = "\n".join(f"New Line.{n} bus1={a} bus2={b} linecode=mv length=1 {more}" for n, a, b, more in lines)
        script += f"\nNew Load.x bus1=c.{third} phases=1 kv=7.2 kw=90\nNew Load.y bus1=b.{third} phases=1 kv=7.2 kw=40"
        study = scenario(steps=1, source=str(written(circuit(script))), load_scale=1.0, v_min_pu=0.9)
        return testbed.outages(study, branches=["one", "two"], jobs=1).table[["cut_off_kw", "unserved_kwh"]]

    assert restored(5).to_numpy().tolist() == restored(3).to_numpy().tolist() == [[130, 0], [90, 0]]


def test_connect_offers_the_circuits_own_line_codes():
    site = {"name": "Roof", "bus": "c", "pv_kw": 190, "tariff": {"buy_per_kwh": 0.2, "sell_per_kwh": 0.1}}
    script = STREET.script(customer="", capacitor="")
    study = scenario(site, steps=1, source=str(written(script)), load_scale=0.1, v_max_pu=1.1)
    table = testbed.connect(study, "Roof", conductor="thick", step_limit_pct=20, jobs=1).table
    assert "thick on line.main" in table.change["reconductoring"]
    assert table.curtailed_pct["reconductoring"] < 1 < table.curtailed_pct["flexible"]
