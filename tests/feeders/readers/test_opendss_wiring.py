"""What is judged and rated follows from how a circuit is wired, and never from how its nodes are numbered."""

import re

import numpy as np
import pytest

import testbed
from feeders import Feeder, FeederError, Service, read_network
from tests.circuits import OpenDss, read, written

CENTRE_TAP = """New Circuit.c basekv=12.47 pu=1.0
New Transformer.t phases=1 windings=3 buses=[sourcebus.1.0 a.1.0 a.0.2] kvs=[7.2 0.12 0.12] kvas=[50 25 25]
~ xhl=2 xht=2 xlt=1.4 %rs=[0.6 1.2 1.2]
{}
Set voltagebases=[12.47 0.208]
Calcv
"""
HIGH_LEG = """New Circuit.c basekv=12.47 pu=1.0
New Transformer.light phases=1 windings=3 buses=[sourcebus.1.0 a.1.0 a.0.2] kvs=[7.2 0.12 0.12] kvas=[75 75 75]
~ xhl=2 xht=2 xlt=1.4
New Transformer.power phases=1 buses=[sourcebus.2.0 a.2.3] kvs=[7.2 0.24] kvas=[50 50] xhl=2
New Line.drop bus1=a.1.2.3 bus2=b.1.2.3 r1=0.5 x1=0.08 r0=1.7 x0=0.3 length=0.06 units=km normamps=300
New Load.lights bus1=b.1.0 phases=1 kv=0.12 kw=8 pf=0.98 vminpu=0.7
{}
Set voltagebases=[12.47 0.48 0.24 0.208]
Calcv
"""
FOUR_WIRE = """New Circuit.c basekv=11 pu=1.0
New Transformer.t buses=[sourcebus a.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[400 400] xhl=4
New Reactor.g phases=1 bus1=a.4 bus2=a.0 r=0.01 x=0
{}
New Linecode.c nphases=4 units=km normamps=200 rmatrix=[.37|.05 .37|.05 .05 .37|.05 .05 .05 .37]
~ xmatrix=[.78|.7 .78|.7 .7 .78|.7 .7 .7 .78] cmatrix=[0|0 0|0 0 0|0 0 0 0]
New Line.a bus1=a.1.2.3.4 bus2=b.1.2.3.4 linecode=c length=.3 units=km
New Load.x phases=1 bus1=b.1.4 kv=.23 kw=15 vminpu=.5
Set voltagebases=[11 0.4]
Calcv
"""
CORNER = """New Circuit.c basekv=12.47 pu=1.0 mvasc3=200 mvasc1=180
New Line.mv bus1=sourcebus bus2=m r1=0.3 x1=0.35 r0=0.7 x0=1.1 length=4 units=km normamps=300
New Transformer.t buses=[m a.1.2.3] conns=[delta delta] kvs=[12.47 0.48] kvas=[300 300] xhl=4
New Reactor.g phases=1 bus1=a.3 bus2=a.0 r=0.1 x=0
New Line.lv bus1=a.1.2.3 bus2=b.1.2.3 r1=0.2 x1=0.08 r0=0.7 x0=0.3 length=0.1 units=km normamps=300
New Load.l bus1=b.1.2.3 conn=delta kv=0.48 kw=80 pf=0.95
{}
Set voltagebases=[12.47 0.48 0.208]
Calcv
"""
OPEN_DELTA = """New Circuit.c basekv=12.47 pu=1.0 mvasc3=200 mvasc1=180
New Transformer.t phases=1 buses=[sourcebus.1.2 a.1.2] kvs=[12.47 0.48] kvas=[50 50] xhl=2
New Transformer.u phases=1 buses=[sourcebus.2.3 a.2.3] kvs=[12.47 0.48] kvas=[50 50] xhl=2
New Line.lv bus1=a.1.2.3 bus2=b.1.2.3 r1=0.02 x1=0.008 r0=0.04 x0=0.02 c1=0 c0=0 normamps=200
New Load.l bus1=b.1.2.3 conn=delta kv=0.48 kw=50 pf=0.95
New Load.y phases=1 bus1=b.3.1 kv=0.48 kw=10 pf=0.95
{}
Set voltagebases=[12.47 0.48]
Calcv
"""
FLOATING_STAR = re.sub(r"New Reactor.*\n", "", CORNER).replace(
    "a.1.2.3] conns=[delta delta", "a.1.2.3.4] conns=[delta wye"
)
SOLID_CORNER = re.sub(r"New Reactor.*\n", "", CORNER).replace(".1.2.3", ".1.2.0")
TO_GROUND = FOUR_WIRE.replace("b.1.4 kv=.23 kw=15", "b.1.0 kv=.23 kw=10")
EARTH_WIRE = "New Line.pe phases=1 bus1=a.4 bus2=b.5 r1=.6 x1=.1 r0=.6 x0=.1 c1=0 c0=0 length=.3"
DROP = """New Line.drop phases=2 bus1=a.1.2 bus2=b.1.2 r1=0.01 x1=0.004 r0=0.02 x0=0.01 c1=0 c0=0 normamps=400
New Load.leg bus1=b.1.0 phases=1 kv=0.12 kw=3"""


def study(script, *sites, v_min_pu=0.95, v_max_pu=1.05, **feeder):
    rated = {"import_max_kw": 900, "export_max_kw": 900, "on_shortfall": "shed", "tariff": {"buy_per_kwh": 0.1}}
    return testbed.run(
        {
            "time": {"start": "2024-06-01", "steps": 1, "step_minutes": 60},
            "feeder": {"source": str(written(script)), "v_min_pu": v_min_pu, "v_max_pu": v_max_pu, **feeder},
            "microgrid": [{"name": f"S{number}", **rated, **site} for number, site in enumerate(sites)],
        }
    )


def volts(referee, first, second=None):
    """Across two nodes, in OpenDSS."""
    circuit = referee.dss.Circuit
    phasors = dict(zip(circuit.AllNodeNames(), np.array(circuit.AllBusVolts()).view(complex), strict=True))
    return abs(phasors[first] - phasors.get(second, 0))


def judged(script):
    feeder = Feeder(read(script))
    return dict(zip(feeder.judged.index, feeder.solve().judged_pu[0], strict=True))


def loading_pct(script):
    feeder = Feeder(read(script))
    names = [feeder.net[row.table].name[row.element] for row in feeder.branches.itertuples()]
    return dict(zip(names, feeder.solve().loading_pct[0], strict=True))


def test_the_second_leg_of_a_centre_tap_is_rated():
    script = CENTRE_TAP.format("")
    export_kw = -study(script, {"bus": "a", "phases": [2], "pv_kw": 60}).read_microgrids("S0").grid_kw.iloc[0]
    assert export_kw == pytest.approx(25.2, abs=0.1)
    amps = OpenDss(script, ["a.2"]).solve(p_kw=[-export_kw]).amps("transformer.t").max()
    assert amps == pytest.approx(25 / 0.12, rel=2e-3)


def test_limits_keep_the_120_v_legs_of_a_high_leg_delta_in_band():
    script = HIGH_LEG.format("")
    import_kw = study(script, {"bus": "b", "phases": [1, 2], "load_kw": 60}).read_microgrids("S0").grid_kw.iloc[0]
    referee = OpenDss(script, ["b.1.2"]).solve(p_kw=[import_kw])
    assert volts(referee, "b.1") / 120 == pytest.approx(0.95, abs=2e-4)
    assert judged(script)["b.2"] == pytest.approx(volts(OpenDss(script).solve(), "b.2") / 120, abs=1e-6)


@pytest.mark.parametrize(
    ("script", "across", "nominal_v", "v_pu"),
    [
        (FOUR_WIRE.format(EARTH_WIRE), ("b.1", "b.4"), 400 / 3**0.5, 0.9310),
        (TO_GROUND.format(""), ("b.1",), 400 / 3**0.5, 0.9484),
        (CORNER.format(""), ("b.1", "b.2"), 480, 0.9863),
        (SOLID_CORNER.format(""), ("b.1", "b.2"), 480, 0.9863),
    ],
    ids=["earth wire", "load to ground", "corner grounded", "corner at node 0"],
)
def test_the_lowest_voltage_is_that_across_the_load(script, across, nominal_v, v_pu):
    ours = judged(script).values()
    assert min(ours) == pytest.approx(v_pu, abs=1e-3) and max(ours) < 1.03
    assert min(ours) == pytest.approx(volts(OpenDss(script).solve(), *across) / nominal_v, abs=1e-3)


@pytest.mark.parametrize(
    ("script", "load"),
    [(HIGH_LEG, "lights"), (TO_GROUND, "x"), (SOLID_CORNER, "l"), (FOUR_WIRE.replace("b.1.4", "b.4.1"), "x")],
    ids=["high leg", "load to ground", "corner at node 0", "neutral first"],
)
def test_a_site_in_a_loads_place_is_wired_as_the_load_was(script, load):
    script = script.format("")
    found = study(script, {"at_load": load, "ignores_limits": True})
    referee, ours = OpenDss(script).solve(), found.phase_voltages.iloc[0]
    assert found.feeder.import_kw.iloc[0] == pytest.approx(referee.import_kw, rel=1e-5)
    assert found.feeder.v_min_pu.iloc[0] == pytest.approx(min(judged(script).values()), abs=1e-6)
    assert ours["sourcebus.1"] == pytest.approx(referee.vm_pu(["sourcebus.1"])[0], abs=1e-6)


@pytest.mark.parametrize("secondary", ["wye", "delta"])
def test_a_site_may_take_the_place_of_a_load_with_a_floating_star_point(secondary):
    script = re.sub(r"New Reactor.*\n", "", CORNER.format("")).replace("[delta delta]", f"[delta {secondary}]")
    found = study(script.replace("b.1.2.3 conn=delta", "b.1.2.3.4 model=2"), {"at_load": "l"}).feeder.iloc[0]
    referee = OpenDss(script).solve()  # a site draws constant power
    assert found.import_kw == pytest.approx(referee.import_kw, rel=1e-5)
    assert found.v_min_pu == pytest.approx(volts(referee, "b.1", "b.2") / 480, abs=1e-5)


def test_a_site_between_phases_is_judged_between_them():
    """Reactance turns each phase away from the other, so the voltage between them falls further than either."""
    script = FOUR_WIRE.format("").replace("kw=15", "kw=0")
    site = {"bus": "b", "phases": [1, 2], "connection": "delta", "load_kw": 30, "ignores_limits": True}
    referee = OpenDss(script, ["b.1.2"]).solve(p_kw=[30])
    between_pu = volts(referee, "b.1", "b.2") / 400
    feeder = Feeder(read(script)).serving([(2, Service((1, 2), "delta"))])
    assert "b.1.2" in feeder.judged and "b.1.2" in feeder.with_tables(feeder.net).judged
    to_neutral_pu = [volts(referee, f"b.{phase}", "b.4") * 3**0.5 / 400 for phase in (1, 2, 3)]
    assert study(script, site).feeder.v_min_pu.iloc[0] == pytest.approx(min(between_pu, *to_neutral_pu), abs=1e-6)


def test_a_site_on_an_open_delta_may_export_until_a_coil_is_full():
    script = OPEN_DELTA.format("")
    export_kw = -study(script, {"bus": "b", "pv_kw": 500}).read_microgrids("S0").grid_kw.iloc[0]
    referee = OpenDss(script, ["b.1.2", "b.2.3", "b.3.1"])
    referee("set tolerance=1e-8").solve(p_kw=[-export_kw / 3] * 3)  # a floating winding's rounding is near 1e-9
    assert referee.amps("transformer.t").max() == pytest.approx(50 / 0.48, rel=2e-3)


@pytest.mark.parametrize(
    ("script", "names"),
    [
        (FLOATING_STAR.format(""), {"b.1.2", "b.2.3", "b.3.1"}),
        (FLOATING_STAR.format("Edit Transformer.t wdg=2 rneut=0.5"), {"b.1", "b.2", "b.3", "b.1.2", "b.2.3", "b.3.1"}),
    ],
    ids=["floating", "earthed by rneut"],
)
def test_three_wires_from_a_star_are_judged_to_ground_only_if_it_is_earthed(script, names):
    assert {name for name in judged(script) if name.startswith("b.")} == names


def test_two_wires_from_a_floating_centre_tap_are_judged_between_them():
    drop = DROP.replace("b.1.0 phases=1 kv=0.12", "b.1.2 phases=1 kv=0.24")
    script = CENTRE_TAP.format(drop).replace("a.1.0 a.0.2", "a.1.3 a.3.2")
    ours = {name: v_pu for name, v_pu in judged(script).items() if name.startswith("b.")}
    assert ours == {"b.1.2": pytest.approx(volts(OpenDss(script).solve(), "b.1", "b.2") / 240, abs=1e-3)}


def test_an_autotransformer_carries_its_earth_to_its_series_side():
    script = RATED.format(
        "New AutoTrans.up phases=3 buses=[b sourcebus] conns=[s w] kvs=[13.2 12.47] kvas=[900 900] xhx=2"
    ).replace("0.48]", "13.2]")
    assert {name for name in judged(script) if name.startswith("b.")} == {"b.1", "b.2", "b.3"}


def test_a_load_between_a_live_and_a_dead_phase_is_judged():
    body = "New Load.y phases=1 bus1=b.2.3 kv=.4 kw=5\nNew Load.z phases=1 bus1=b.3.4 kv=.23 kw=5\nOpen Line.a 2 3\n"
    script = FOUR_WIRE.format("").replace("Set volt", body + "Set volt")
    assert judged(script)["b.2.3"] == pytest.approx(volts(OpenDss(script).solve(), "b.2", "b.3") / 400, abs=1e-5)


def test_a_split_phase_service_may_have_a_base_of_240_v():
    script = CENTRE_TAP.format(DROP).replace("0.208]", "0.24]")
    assert judged(script)["b.1"] == pytest.approx(volts(OpenDss(script).solve(), "b.1") / 120, abs=1e-6)
    assert not any("lack" in note for note in read(script).notes)


def test_currents_that_meet_no_node_are_rated():
    """A load from one phase to the grounded corner and one from the other, whose currents add in the corner's wire."""
    loads = "New Load.p bus1=b.1.0 phases=1 kv=.48 kw=40 pf=1\nNew Load.q bus1=b.2.0 phases=1 kv=.48 kw=40 pf=1"
    script = SOLID_CORNER.format(loads).replace("kw=80", "kw=0").replace("r0=0.7 x0=0.3", "r0=3 x0=3")
    referee, ours = OpenDss(script).solve(), loading_pct(script)
    assert referee.amps("line.lv")[0].argmax() == 2
    assert ours["lv"] == pytest.approx(100 * referee.amps("line.lv").max() / 300, rel=1e-5)


def test_the_coils_of_a_delta_are_rated():
    """Two thirds of a single-phase load passes through one of three coils."""
    script = CORNER.format("").replace("b.1.2.3 conn=delta", "b.1.2 phases=1")
    amps = OpenDss(script).solve().amps("load.l").max()
    assert loading_pct(script)["t"] == pytest.approx(100 * 2 / 3 * amps / (100 / 0.48), rel=1e-3)


RATED = """New Circuit.c basekv=12.47 r1=0.01 x1=0.05 r0=0.01 x0=0.05
New Linecode.plain r1=.03 x1=.06 r0=.03 x0=.06 units=kft
New Linecode.said like=plain normamps=400
New XfmrCode.k kvs=[12.47 .48] kvas=[500 500] xhl=2 normhkva=550
{}
Set voltagebases=[12.47 0.48]
Calcv
"""


@pytest.mark.parametrize(
    ("stated", "amps"),
    [
        ("linecode=plain normamps=400", 400),
        ("linecode=plain normamps=400 emergamps=600", 400),
        ("linecode=said", 400),
        ("linecode=plain\nBatchEdit Line..* normamps=400", 400),
        ("normamps=250 linecode=plain", 250),
        ("linecode=plain", np.nan),
        ("linecode=said\nEdit Line.l linecode=plain", np.nan),
    ],
)
def test_a_line_has_the_rating_that_its_script_states(stated, amps):
    script = RATED.format(f"New Load.x bus1=b kv=12.47 kw=11000 pf=1\nNew Line.l bus1=sourcebus bus2=b {stated}")
    expected_pct = 100 * OpenDss(script).solve().amps("line.l").max() / amps
    assert loading_pct(script)["l"] == pytest.approx(expected_pct, nan_ok=True)
    assert any("OpenDSS itself replaces" in note for note in read(script).notes) == (amps == 250)


WIRES = """New WireData.thick rac=.3 gmrac=.005 radius=.007 runits=km gmrunits=m radunits=m normamps=250
New WireData.thin rac=.9 gmrac=.003 radius=.004 runits=km gmrunits=m radunits=m normamps=50
New LineSpacing.s nconds=3 nphases=3 x=[1 2 3] h=[9 9 9] units=m
New LineGeometry.g nconds=3 nphases=3 spacing=s wires=[thick thick thin]
New Load.x phases=1 bus1=b.{} kv=7.2 kw=500
New Line.l bus1=sourcebus bus2=b length=1 units=km {}"""


@pytest.mark.parametrize(
    ("phase", "stated", "amps"),
    [
        (3, "geometry=g", 50),
        (1, "geometry=g", 250),
        (3, "spacing=s wires=[thick thick thin]", 50),
        (3, "spacing=s wires=[thin thick thick]", 250),
        (3, "geometry=g normamps=250", 250),
    ],
)
def test_each_wire_of_a_line_has_its_own_rating(phase, stated, amps):
    script = RATED.format(WIRES.format(phase, stated))
    assert loading_pct(script)["l"] == pytest.approx(100 * OpenDss(script).solve().amps("line.l").max() / amps)


def test_a_scenarios_rating_holds_for_every_wire():
    script = RATED.format(WIRES.format(3, "geometry=g"))
    found = study(script, line=[{"name": "l", "rating_a": 100}]).feeder.loading_max_pct.iloc[0]
    assert found == pytest.approx(OpenDss(script).solve().amps("line.l").max())


@pytest.mark.parametrize(
    ("stated", "kva"),
    [
        ("kvas=[500 500]", 500),
        ("kvas=[500 500] normhkva=300", 300),
        ("normhkva=300 kvas=[500 500]", 300),
        ("kvas=[500 500] normamps=10", 10 * 12.47 * 3**0.5),
        ("xfmrcode=k", 550),
        ("xfmrcode=k kvas=[800 800]", 800),
        ("kvas=[500 500] normhkva=300\nEdit Transformer.t kvas=[800 800]", 800),
    ],
)
def test_a_transformer_has_the_rating_that_its_script_states(stated, kva):
    body = f"New Load.x bus1=c kv=.48 kw=420 pf=1\nNew Transformer.t buses=[sourcebus c] kvs=[12.47 .48] {stated}"
    amps = OpenDss(RATED.format(body)).solve().amps("transformer.t")[1].max()
    assert loading_pct(RATED.format(body))["t"] == pytest.approx(100 * amps * 0.48 * 3**0.5 / kva, rel=1e-4)


def test_a_missing_base_is_named_and_the_remedy_works():
    path = written(FOUR_WIRE.format("").replace("[11 0.4]\n", "[11]\n"))
    with pytest.raises(FeederError, match=r'lack 0.4 kV, so bus "a" .* feeder.voltage_bases_kv = \[11.0, 0.4\]'):
        read_network(path)
    assert Feeder(read_network(path, voltage_bases_kv=[11.0, 0.4])).solve().vm_pu.min() == pytest.approx(
        0.931, abs=1e-4
    )
    assert any("lack 0.208 kV" in note for note in read(CENTRE_TAP.format(DROP).replace("0.208]", "0.48]")).notes)


def renumbered(script, site, rng):
    """Buses a and b get other numbers for their nodes."""
    numbers = {bus: dict(enumerate([0, *(1 + rng.permutation(8)).tolist()])) for bus in "ab"}

    def terminal(found):
        return ".".join([found[1], *(str(numbers[found[1]][int(node)]) for node in found[2].split(".")[1:])])

    phases = {"phases": [numbers["b"][phase] for phase in site["phases"]]} if "phases" in site else {}
    return re.sub(r"\b([ab])((?:\.\d)+)", terminal, script), site | phases


def reversed_windings(script):
    """Both ends of every winding of a single-phase transformer, and of every single-phase load, change places."""
    swapped = (
        re.sub(r"\b(\w+)\.(\d)\.(\d)\b", r"\1.\3.\2", line)
        if re.search(r"(Transformer|Load)\.\w+.* phases=1", line)
        else line
        for line in script.splitlines()
    )
    return "\n".join(swapped)


SPARE = "New Line.spare{1} phases=1 bus1=a.{0} bus2=b.{1} r1=.6 x1=.1 r0=.6 x0=.1 c1=0 c0=0 length=.3\n"
SUPPLIES = {
    "centre tap": (CENTRE_TAP.format("{}" + DROP), {"phases": [2]}, 0),
    "high leg": (HIGH_LEG, {"phases": [1, 2]}, 0),
    "four-wire": (FOUR_WIRE, {"phases": [2]}, 4),
    "load to ground": (TO_GROUND, {}, 4),
    "corner grounded": (CORNER, {}, 0),
    "corner at node 0": (SOLID_CORNER, {}, 0),
    "open delta": (OPEN_DELTA, {}, 0),
    "floating star": (FLOATING_STAR, {}, 0),
}


@pytest.mark.parametrize("name", SUPPLIES)
def test_numbering_direction_and_unloaded_wires_change_no_verdict_and_no_limit(name):
    template, site, earth = SUPPLIES[name]
    rng = np.random.default_rng(list(SUPPLIES).index(name))

    def outcome(script, site):
        found = study(script, {"bus": "b", "load_kw": 500, **site}, v_min_pu=0.9, v_max_pu=1.1)
        extremes = found.feeder[["v_min_pu", "v_max_pu", "loading_max_pct"]].iloc[0]
        return [
            found.summary["violation_steps"],
            *extremes,
            *found.read_microgrids("S0")[["p_min_kw", "p_max_kw"]].iloc[0],
        ]

    plain, wired = template.format(""), template.format(SPARE.format(earth, 7) + SPARE.format(1, 8))
    expected = outcome(plain, site)
    assert min(np.abs(expected[-2:])) > 1 and max(np.abs(expected[-2:])) < 900
    for script, own in (renumbered(plain, site, rng), (wired, site), renumbered(reversed_windings(wired), site, rng)):
        assert outcome(script, own) == pytest.approx(expected, rel=2e-3), script
