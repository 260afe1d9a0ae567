"""Regulators, capacitors and inverters, against OpenDSS, pandapower and arithmetic."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from pandapower import control

from feeders import Demand, Feeder, Inverter, Jacobian, Service
from feeders.engines.fast import FastEngine
from feeders.inverter import standard_curves
from feeders.watch import Watch
from tests.circuits import REGULATED, OpenDss, circuit, gap_pu, read
from tests.networks import Referee, empty_network, network

CAPACITOR = "New Capacitor.c bus1=b kv=12.47 kvar={}\nNew CapControl.c capacitor=c element=line.far delay=30 {}"
GANGED = """
New Transformer.ltc buses=[a b] conns=[delta wye] kvs=[12.47 4.16] kvas=[3000 3000] xhl=6
New RegControl.ltc transformer=ltc winding=2 vreg=122 band=1.5 ptratio=20 {}
New Line.far bus1=b bus2=c linecode=mv length=0.7 units=km
New Load.far bus1=c kv=4.16 kw=1500 pf=0.9 vminpu=0.8
New Load.single bus1=c.3 phases=1 kv=2.4 kw=200
"""
SCRIPTS = {
    "line-drop compensation": REGULATED.format(""),
    "first-house limit": REGULATED.format("vlimit=123.5"),
    "impedance compensation": REGULATED.format("ldc_z=3"),
    "reverse to neutral": REGULATED.format("reversible=y revneutral=y revthreshold=50"),
    "cogeneration": REGULATED.format("cogen=y revvreg=118 revband=3 revr=1 revx=1 revthreshold=50"),
    "bidirectional": REGULATED.format("reversible=y revvreg=121 revthreshold=50"),
    "highest phase": GANGED.format("ptphase=max"),
    "remote bus": GANGED.format("bus=c.3"),
    "capacitor by voltage": REGULATED.format("") + CAPACITOR.format(600, "terminal=2 type=voltage on=118 off=122"),
    "capacitor by kvar": REGULATED.format("") + CAPACITOR.format("600 numsteps=2", "type=kvar on=250 off=-150"),
    "capacitor by current": REGULATED.format("") + CAPACITOR.format(600, "type=current ctratio=1 on=120 off=60"),
}
SCALES = 0.8 + 0.6 * np.sin(np.arange(40) / 3)


@pytest.mark.parametrize("name", SCRIPTS)
def test_devices_take_the_course_that_they_take_in_opendss(name):
    script, p_kw = circuit(SCRIPTS[name]), np.where(np.arange(40) % 13 > 8, -700.0, 0.0)[:, None]
    feeder, referee = Feeder(read(script)), OpenDss(script, ["b.3"]).solve()
    flow = feeder.solve(Demand.of(SCALES, [feeder.net.bus.name.eq("b").idxmax()], p_kw, services=[Service((3,))]))
    positions = feeder.positions(flow)
    assert (positions.nunique() > 1).all() and not flow.hunting.any()
    for step, scale in enumerate(SCALES):
        referee.solve(scale, p_kw[step])
        assert positions.iloc[step].to_dict() == pytest.approx(referee.positions(positions)), step
        assert gap_pu(feeder, flow, referee, step) < 1e-6


def test_a_run_in_pieces_is_the_same_to_the_bit():
    feeder, demand = Feeder(read(circuit(SCRIPTS["capacitor by voltage"]))), Demand.of(SCALES)
    whole, start = feeder.solve(demand), None
    for steps in (slice(0, 1), slice(1, 18), slice(18, 40)):
        piece = feeder.solve(demand[steps], start=start)
        np.testing.assert_array_equal(piece.node_voltage, whole.node_voltage[steps])
        start = piece.settings[-1]
    np.testing.assert_array_equal(feeder.solve(demand[::-3], start=whole.settings[::-3]).settings, whole.settings[::-3])


def test_frozen_devices_stay_where_the_own_load_leaves_them():
    script = circuit(REGULATED.format(""))
    feeder, referee = Feeder(read(script), controls="frozen"), OpenDss(script).solve()
    assert gap_pu(feeder, feeder.solve(Demand.of(0.2)), referee("set controlmode=off").solve(0.2)) < 1e-7


def test_hunting_is_flagged_and_a_step_without_a_solution_moves_nothing():
    net = network("tap_controlled")
    net.controller.object[0].vm_lower_pu, net.controller.object[0].vm_upper_pu = 1.0099, 1.0101
    assert Feeder(net).solve().hunting.all()
    flow = Feeder(network("tap_controlled")).solve(Demand.of([1, 500, 1]), retry=False)
    assert flow.converged.tolist() == [True, False, True] and np.ptp(flow.settings[:, 0, 0]) == 0


def controlled(kind):
    net = network("tap_controlled")
    if kind != "discrete":
        net.controller = net.controller.iloc[:0]
    if kind == "continuous":
        control.ContinuousTapControl(net, 0, 1.01, tol=1e-8)
    if kind == "shunt":
        control.DiscreteShuntController(net, pp.create_shunt(net, 4, -0.5, step=0, max_step=12), 0.945, tol=0.005)
    if kind == "parallel":
        net.trafo.loc[1] = net.trafo.loc[0]
        control.DiscreteTapControl(net, [0, 1], 1.0, 1.02, hunting_limit=None)
    return net


@pytest.mark.parametrize("kind", ["discrete", "continuous", "shunt", "parallel"])
def test_pandapowers_controllers_keep_their_state_as_in_runpp(kind):
    feeder, referee, scales = Feeder(controlled(kind)), Referee(controlled(kind)), [0.2, 1.9, 1.2, 0.1]
    flow = feeder.solve(Demand.of(scales))
    positions = feeder.positions(flow)
    assert not flow.by_pandapower.any() and (positions.nunique() > 1).all()
    for step, scale in enumerate(scales):
        net = referee(scale)
        assert list(positions.iloc[step]) == pytest.approx(
            list(net.shunt.step if kind == "shunt" else net.trafo.tap_pos), abs=1e-4
        )
        np.testing.assert_allclose(flow.vm_pu[step], net.res_bus.vm_pu, atol=1e-6)


def two_buses():
    net = empty_network()
    source, bus = pp.create_buses(net, 2, 11.0)
    pp.create_ext_grid(net, source, 1.02)
    pp.create_line_from_parameters(net, source, bus, 1, 5, 8, 0, 99999)
    return net


@pytest.mark.parametrize("engine", ["fast", "pandapower"])
def test_a_site_beside_a_dependent_load_stays_at_constant_power(engine):
    net, twin = two_buses(), two_buses()
    pp.create_load(net, 1, 1.0, 0.3, const_z_p_percent=100, const_z_q_percent=100)
    pp.create_shunt(twin, 1, 0.3, 1.0)
    feeder, demand = Feeder(net), Demand.of(1.0, [1], 740.0)
    expected = Referee(twin, [1])(1.0, 740.0).res_bus.vm_pu[1]
    assert feeder.solve(demand, engine).vm_pu[0, 1] == pytest.approx(expected, abs=1e-7)
    assert Referee(feeder.network_at(demand))().res_bus.vm_pu[1] == pytest.approx(expected, abs=1e-7)


def test_heavy_constant_impedance_load_is_solved():
    net = network("ieee33")
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    assert Feeder(net).solve(Demand.of(1.5)).vm_pu.min() == pytest.approx(0.890, abs=5e-4)


def test_a_generator_at_the_source_lowers_the_import():
    net = two_buses()
    pp.create_load(net, 1, 0.5)
    before_kw = Feeder(net).solve().import_kw[0]
    pp.create_gen(net, 0, 0.2, 1.02)
    assert [Feeder(net).solve(engine=e).import_kw[0] for e in ("fast", "pandapower")] == pytest.approx(
        [before_kw - 200] * 2
    )


CATEGORY_B = standard_curves("ieee1547-b", 3000)


@pytest.mark.parametrize(
    ("inverter", "vm_pu", "kvar"),
    [
        (Inverter(3000), 1.08866, 0.0),
        (Inverter(3000, power_factor=0.95), 1.04601, 657.37),
        (Inverter(3000, CATEGORY_B[0]), 1.04833, 623.28),
    ],
)
def test_a_3000_kva_inverter_exporting_2000_kw(inverter, vm_pu, kvar):
    """Solved independently, for 11 kV at 1.02 pu behind 5 + j8 ohm."""
    feeder, p_kw = Feeder(two_buses()), [[-2000.0], [-1999.0], [-2001.0]]
    flow = feeder.solve(Demand.of(1.0, [1], p_kw, services=[Service(inverter=inverter)]))
    assert (flow.vm_pu[0, 1], flow.inverter_kva[0, 0].imag) == pytest.approx((vm_pu, kvar), rel=1e-5)
    slope = (flow.vm_pu[1, 1] - flow.vm_pu[2, 1]) / 2
    assert Jacobian(feeder, flow, [1]).voltage_pu_per_kw()[0, 1, 0] == pytest.approx(slope, rel=1e-4)
    assert Jacobian(feeder, flow, [1]).gradient(np.ones(3, int))[0, 0] == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("steepness", [1, 10])
def test_a_hundred_inverters_lie_on_their_curves(steepness):
    rng = np.random.default_rng(steepness)
    volt_var = ((0.98 - 0.06 / steepness, 0.44), (0.98, 0.0), (1.02, 0.0), (1.02 + 0.06 / steepness, -0.44))
    volt_watt = ((1.04, 1.0), (1.04 + 0.04 / steepness, 0.2))
    buses, pv_kw = rng.integers(2, 34, 100).tolist(), rng.uniform(0, 1, (48, 1)) * rng.uniform(60, 130, (48, 100))
    demand = Demand.of(
        rng.uniform(0.1, 1.3, 48), buses, -pv_kw, services=[Service(inverter=Inverter(110, volt_var, volt_watt))] * 100
    )
    flow = Feeder(network("ieee33")).solve(replace(demand, generation_kw=pv_kw))
    assert flow.converged.all()
    for step in (flow.vm_pu.max(axis=1).argmax(), flow.vm_pu.min(axis=1).argmin()):
        cut_kw, kvar = flow.inverter_kva[step].real, flow.inverter_kva[step].imag
        v = Referee(network("ieee33"), buses)(demand.load_scale[step], cut_kw - pv_kw[step], kvar).res_bus.vm_pu[buses]
        np.testing.assert_allclose(-kvar, 110 * np.interp(v, *np.transpose(volt_var)), atol=1e-3)
        most_kw = np.minimum(110 * np.interp(v, *np.transpose(volt_watt)), np.sqrt(110**2 - kvar**2))
        np.testing.assert_allclose(pv_kw[step] - cut_kw, np.minimum(pv_kw[step], most_kw), atol=1e-3)
    assert flow.inverter_kva.real.max() > 10


@pytest.mark.parametrize(
    "settings", ["mode=voltvar refreactivepower=varmax", "combimode=vv_vw voltwattyaxis=kvaratingpu"]
)
def test_a_circuits_own_inverter_control(settings):
    script = circuit(f"""
New Line.weak bus1=a bus2=b linecode=mv length=9 units=km
New PVSystem.one bus1=b.1 phases=1 kv=7.2 kva=1000 pmpp=900 vmaxpu=1.3
New PVSystem.three bus1=b kv=12.47 kva=1500 pmpp=1200 vmaxpu=1.3
New XYCurve.vv npts=6 xarray=[.5 .92 .98 1.02 1.08 1.5] yarray=[.44 .44 0 0 -.44 -.44]
New XYCurve.vw npts=4 xarray=[.5 1.04 1.12 2] yarray=[1 1 .2 .2]
New InvControl.c {settings} vvc_curve1=vv voltwatt_curve=vw deltaq_factor=0.2 deltap_factor=0.2
~ voltagechangetolerance=1e-7 varchangetolerance=1e-5 activepchangetolerance=1e-5""")
    feeder = Feeder(read(script))
    flow = feeder.solve()
    assert flow.inverter_kva.imag.min() > 50
    assert gap_pu(feeder, flow, OpenDss(script)("set maxcontroliter=2000").solve()) < 1e-4


@pytest.mark.parametrize("name", ["line-drop compensation", "remote bus", "capacitor by kvar"])
def test_the_way_by_the_core_finds_what_newtons_method_does(name, monkeypatch):
    """At some of the heavy loads there is no solution."""
    network, demand = read(circuit(SCRIPTS[name])), Demand.of(np.r_[SCALES, np.geomspace(2, 200, 12)])

    def solved():
        feeder = Feeder(network)
        return feeder.engine_for(demand)._core, feeder.solve(demand), Watch(feeder, demand).solve(demand, 1.0)

    core, flow, state = solved()
    monkeypatch.setattr("feeders.engines.system.core_of", lambda *_: None)
    no_core, by_newton, state_by_newton = solved()
    assert core is not None and no_core is None
    assert flow.converged[:40].all() and not flow.converged.all()
    np.testing.assert_array_equal(flow.settings, by_newton.settings)
    np.testing.assert_allclose(flow.node_voltage, by_newton.node_voltage, atol=1e-7)
    np.testing.assert_allclose(state.values, state_by_newton.values, atol=1e-6)


def test_a_watched_flow_is_exact_though_its_capacitor_settles_on_rough_ones(monkeypatch):
    demand = Demand.of(SCALES[:13])  # the last lanes are spare
    watch = Watch(Feeder(read(circuit(SCRIPTS["capacitor by kvar"]))), demand)
    state = watch.solve(demand, -1.0)
    solve_under = FastEngine.solve_under
    monkeypatch.setattr(FastEngine, "solve_under", lambda *arguments: solve_under(*arguments[:-1], start=None))
    from_no_load = watch.solve(demand, -1.0)
    assert state.converged.all()
    np.testing.assert_allclose(state.values, from_no_load.values, rtol=0, atol=1e-8)
