"""Each kind of element, in a script of our own, against OpenDSS itself."""

import copy

import numpy as np
import pytest

from feeders import Demand, Feeder, FeederError, Jacobian, Service, read_network
from tests.circuits import HEAD, OpenDss, circuit, gap_pu, read, written

LV = "New Transformer.t buses=[a {}] conns=[{}] kvs=[12.47 0.4] kvas=[400 400] xhl=5 %loadloss=1 %noloadloss=0.2\n"
FOUR_WIRE = """
New Linecode.lv nphases=4 units=km normamps=150 rmatrix=[.37|.05 .37|.05 .05 .37|.05 .05 .05 .37]
~ xmatrix=[.78|.7 .78|.68 .7 .78|.7 .68 .7 .78] cmatrix=[0|0 0|0 0 0|0 0 0 0]
New Reactor.earth phases=1 bus1=b.4 bus2=b.0 r=3 x=0
New Line.lv bus1=b.1.2.3.4 bus2=c.1.2.3.4 linecode=lv length=0.2 units=km
New Load.house bus1=c.1.4 phases=1 kv=0.23 kw=20 pf=0.95 vminpu=0.7
"""
CENTRE_TAP = """
New Transformer.ct phases=1 windings=3 buses=[a.1 b.1.0 b.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
New Line.drop phases=2 bus1=b.1.2 bus2=c.1.2 r1=0.02 x1=0.01 r0=0.04 x0=0.02 c1=0 c0=0 length=1
New Load.leg bus1=c.1 phases=1 kv=0.12 kw=6
New Load.both bus1=c.1.2 phases=1 kv=0.24 kw=15
"""
DELTA = LV.format("b", "delta delta") + "New Load.d bus1=b.1.2 phases=1 conn=delta kv=0.4 kw=90\n"
MODELS = "".join(
    f"New Load.m{model}{conn} bus1=a conn={conn} kv={kv} kw=90 pf=0.9 model={model} cvrwatts=0.8 cvrvars=3 "
    "zipv=[.2 .3 .5 .6 .1 .3 .4]\n"
    for model in range(1, 9)
    for conn, kv in (("wye", 12.47), ("delta", 11))
) + "".join(
    f"New Load.low{model} bus1=a kv=16 kw=90 pf=0.9 model={model} zipv=[.2 .3 .5 .6 .1 .3 0]\n" for model in range(1, 9)
)
BODIES = {
    "load models, in every zone": MODELS,
    "delta-wye": LV.format("b", "delta wye") + "New Load.l bus1=b.3 phases=1 kv=0.23 kw=60",
    "three-wire delta": DELTA,
    "four-wire": LV.format("b.1.2.3.4", "delta wye") + FOUR_WIRE,
    "centre tap": CENTRE_TAP,
    "three windings": """
        New Transformer.t windings=3 buses=[a b c] conns=[wye wye delta] kvs=[12.47 4.16 .4] kvas=[900 600 300]
        New Load.b bus1=b.1 phases=1 kv=2.4 kw=90
        New Load.c bus1=c conn=delta kv=.4 kw=90""",
    "floating star": """
        New Load.y bus1=a.1.2.3.4 kv=12.47 kw=300 model=2
        New Load.e bus1=a.1.4 phases=1 kv=7.2 kw=9 model=2""",
    "open conductor": """
        New Line.b bus1=a bus2=b linecode=mv
        New Load.b bus1=b kv=12.47 kw=300
        Open Line.b 2 3""",
    "capacitors and reactors": """
        New Capacitor.c bus1=a conn=delta kv=12.47 kvar=600
        New Reactor.r bus1=a bus2=b r=1 x=2
        New Capacitor.s bus1=b bus2=c cuf=900
        New Reactor.shunt bus1=c kv=12.47 kvar=90
        New Load.c bus1=c kv=12.47 kw=500""",
    "geometry": """
        New WireData.w gmrac=0.9 radius=1.1 rac=0.2 runits=km gmrunits=cm radunits=cm normamps=500
        New LineGeometry.g nconds=2 nphases=1 units=m cond=1 wire=w x=0 h=9 cond=2 wire=w x=0.3 h=7 reduce=y
        New Line.b bus1=a.3 bus2=b.3 geometry=g length=2 units=km
        New Load.b bus1=b.3 phases=1 kv=7.2 kw=200""",
    "generation": """
        New Generator.g bus1=a kv=12.47 kw=300 pf=-0.95
        New Generator.high bus1=a.1 phases=1 kv=6 kw=90
        New Generator.z bus1=a conn=delta kv=12.47 kw=90 model=2
        New PVSystem.p bus1=a.3 phases=1 kv=7.2 kva=200 pmpp=180 pf=0.97 irradiance=0.8
        New Storage.s bus1=a kv=12.47 kwrated=200 kva=200 kwhrated=900 state=discharging""",
    "held voltage": "New Generator.g bus1=a kv=12.47 kw=500 model=3 vpu=1.02 maxkvar=900 minkvar=-900",
    "current source": "New Isource.i bus1=a amps=10 angle=-5",
    "fixed loads": "New Load.f bus1=a kv=12.47 kw=300 status=fixed",
}


@pytest.mark.parametrize("name", BODIES)
def test_an_element_agrees_with_opendss_at_other_loads_than_its_own(name):
    script = circuit(BODIES[name])
    feeder, referee, scales = Feeder(read(script)), OpenDss(script), [1.0, 0.3, 1.6]
    flow = feeder.solve(Demand.of(scales))
    for step, scale in enumerate(scales):
        assert gap_pu(feeder, flow, referee.solve(scale), step) < 2e-6
        assert flow.import_kw[step] == pytest.approx(referee.import_kw, rel=2e-5, abs=0.01)
        assert flow.loss_kw[step] == pytest.approx(referee.loss_kw, rel=1e-4)


STIFF = """New Circuit.c basekv=11 pu=1.0 bus1=src r1=0 x1=1e-6 r0=0 x0=1e-6
New Line.l1 bus1=src bus2=a r1=2 x1=2 r0=2 x0=2 c1=0 c0=0 length=1 units=km normamps=200
New Load.d bus1=a kv=11 kw=1000 kvar=300 vminpu=0.5 vmaxpu=2
{}
Set voltagebases=[11 0.4]
Calcv
{}
"""
TIE = "New Line.t bus1=src bus2=a r1=2 x1=2 r0=2 x0=2 c1=0 c0=0 length=1 units=km"


@pytest.mark.parametrize("model", ["unbalanced", "balanced"])
@pytest.mark.parametrize(
    ("before", "after", "vm_pu"),
    [
        (TIE, "Open Line.t 1", 0.97796),
        ("New Line.t bus1=src bus2=a switch=y", "Open Line.t 2", 0.97796),
        ("New Capacitor.c bus1=a kv=11 kvar=900 states=[0]", "", 0.97796),
        (
            "New Line.l2 bus1=a bus2=b r1=2 x1=2 r0=2 x0=2 c1=0 c0=0 length=1 units=km\n"
            "New Vsource.s2 bus1=b basekv=11 pu=1.0 angle=2 r1=0 x1=1e-6 r0=0 x0=1e-6",
            "",
            0.98897,
        ),
    ],
)
def test_open_branches_idle_capacitors_and_second_sources(before, after, vm_pu, model):
    """The values are OpenDSS's."""
    flow = Feeder(read(STIFF.format(before, after)), model=model).solve()
    assert flow.vm_pu.min() == pytest.approx(vm_pu, abs=1e-5)
    assert vm_pu > 0.98 or flow.loss_kw[0] == pytest.approx(18.838, abs=1e-3)


@pytest.mark.parametrize("model", ["unbalanced", "balanced"])
def test_a_transformer_keeps_its_own_ratio(model):
    script = """New Circuit.c basekv=11 pu=1.0 bus1=src r1=0 x1=1e-6 r0=0 x0=1e-6
New Transformer.t buses=[src a] conns=[delta wye] kvs=[11 0.433] kvas=[500 500] xhl=5 %rs=[0.5 0.5]
New Load.d bus1=a kv=0.4 kw=100 kvar=30 vminpu=0.5 vmaxpu=2
Set voltagebases=[11 0.4]\nCalcv"""
    assert Feeder(read(script), model=model).solve().vm_pu.max() == pytest.approx(1.07701, abs=1e-5)


def test_what_is_judged_is_what_a_customer_sees():
    def judged(name):
        script = circuit(BODIES[name])
        feeder = Feeder(read(script))
        return dict(zip(feeder.judged.index, feeder.solve().judged_pu[0], strict=True)), OpenDss(
            script
        ).solve().phasors()

    ours, theirs = judged("four-wire")
    assert "c.4" not in ours and ours["c.1"] == pytest.approx(abs(theirs["c.1"] - theirs["c.4"]), abs=1e-6)
    ours, theirs = judged("three-wire delta")
    assert "b.1" not in ours and ours["b.1.2"] == pytest.approx(abs(theirs["b.1"] - theirs["b.2"]) / 3**0.5, abs=1e-6)
    assert [name for name in judged("open conductor")[0] if name.startswith("b")] == ["b.1", "b.2"]
    assert [name for name in judged("centre tap")[0] if name.startswith("c")] == ["c.1", "c.2"]


def test_ratings_are_by_conductor_and_winding_and_only_where_stated():
    script = circuit(CENTRE_TAP + "New Line.said bus1=a bus2=d normamps=400\nNew Line.mute bus1=a bus2=e")
    network, referee = read(script), OpenDss(script).solve()
    feeder = Feeder(network)
    loading = dict(zip(feeder.branches.index, feeder.solve().loading_pct[0], strict=True))
    assert loading["line 0 (0-1)"] == pytest.approx(100 * referee.amps("line.trunk").max() / 300)
    winding_pct = 100 * referee.amps("transformer.ct")[:, 0] / (50 / np.array([7.2, 0.12, 0.12]))
    assert loading["trafo 0 (1-2)"] == pytest.approx(winding_pct.max())
    assert list(feeder.branches.rated) == [True, False, True, False, True]
    assert any(note.startswith("2 of the 4 lines state no NormAmps") for note in network.notes)


def test_an_element_that_we_do_not_model_is_named():
    with pytest.raises(FeederError, match=r"differs from OpenDSS's by .* indmach012.motor is not modelled"):
        read(circuit("New IndMach012.motor bus1=a kv=12.47 kw=900 kva=1000"))


def test_the_balanced_equivalent_of_an_unbalanced_circuit_is_refused():
    with pytest.raises(FeederError, match=r"cannot represent load.lean"):
        _ = read(circuit()).net


def test_a_script_without_voltage_bases_is_asked_for_them():
    path = written(HEAD + LV.format("b", "delta wye"))
    with pytest.raises(FeederError, match=r"voltage_bases_kv.*\[12.47, 0.4\]"):
        read_network(path)
    assert list(read_network(path, voltage_bases_kv=[12.47, 0.4]).tables.bus.vn_kv) == pytest.approx(
        [12.47, 12.47, 0.4]
    )


def test_elements_are_numbered_as_the_first_release_numbered_them():
    from pandapower.converter.opendss import from_opendss

    script = circuit(
        CENTRE_TAP + "New Line.s bus1=a bus2=d switch=y\nNew Reactor.r bus1=d bus2=e x=1\nNew Line.z bus1=e bus2=f"
    )
    ours, theirs = read(script).tables, from_opendss(str(written(script)))
    for table in ("bus", "line", "trafo", "load", "switch"):
        assert ours[table].name.to_dict() == theirs[table].name.to_dict()


def test_changes_to_the_tables_mean_what_they_mean_in_opendss():
    body = (
        LV.format("b", "delta wye")
        + "New Load.l bus1=b kv=0.4 kw=200\nNew Line.tie bus1=src bus2=a linecode=mv length={}"
    )
    feeder = Feeder(read(circuit(body.format("4 enabled=no"))))
    net = copy.deepcopy(feeder.net)
    net.line.loc[1, "in_service"] = True
    net.line.loc[0, "parallel"] = 2
    net.trafo.loc[0, ["tap_pos", "sn_mva"]] = -4, 0.63
    net.ext_grid["vm_pu"] = 1.0
    changed = feeder.with_tables(net)
    twin = "\nNew Line.twin bus1=src bus2=a linecode=mv length=3 units=km\nEdit Vsource.source pu=1\n"
    referee = OpenDss(circuit(body.format(4) + twin + "Edit Transformer.t kvas=[630 630] taps=[0.975 1]"))
    assert gap_pu(changed, changed.solve(), referee.solve()) < 1e-7


def test_sensitivities_agree_with_finite_differences_of_opendss():
    script = circuit(BODIES["four-wire"] + "New Load.z bus1=c.2.4 phases=1 kv=0.23 kw=9 model=5")
    feeder, referee = Feeder(read(script)), OpenDss(script, ["c.2.4", "c.1.3"])
    flow = feeder.solve(Demand.of(1.0, [3, 3], 2.0, services=[Service((2,)), Service((1, 3), "delta")]))
    jacobian = Jacobian(feeder, flow, [3, 3])

    def state(p_kw, q_kvar):
        phasors = referee.solve(1.0, 2 + p_kw, q_kvar).phasors()
        furthest_pu = max((abs(phasors[f"c.{p}"] - phasors["c.4"]) for p in (1, 2, 3)), key=lambda v: abs(v - 1))
        return np.array([furthest_pu, referee.amps("line.lv").max() / 1.5])

    for site, nudge in enumerate(0.05 * np.eye(2)):
        per_kw, per_kvar = (
            (state(nudge, 0) - state(-nudge, 0)) / 0.1,
            (state(0 * nudge, nudge) - state(0 * nudge, -nudge)) / 0.1,
        )
        assert [jacobian.voltage_pu_per_kw()[0, 3, site], jacobian.loading_pct_per_kw()[0, 1, site]] == pytest.approx(
            per_kw, rel=1e-3
        )
        assert [
            jacobian.voltage_pu_per_kvar()[0, 3, site],
            jacobian.loading_pct_per_kvar()[0, 1, site],
        ] == pytest.approx(per_kvar, rel=1e-3, abs=1e-8)


def test_a_service_must_fit_its_bus():
    feeder = Feeder(read(circuit(DELTA)))
    with pytest.raises(FeederError, match='bus "b" has no neutral'):
        feeder.pairs_of(2, Service((1,), "wye"))
    with pytest.raises(FeederError, match=r"no live phase 4; choose from \[1, 2, 3\]"):
        feeder.pairs_of(1, Service((4,)))
