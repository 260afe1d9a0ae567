from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from feeders import Demand, Feeder, FeederError, Inverter, Service
from feeders.opendss_export import script_of
from tests.three_phase_networks import network, own_voltages, with_controllers, with_everything

opendssdirect = pytest.importorskip("opendssdirect")

VOLT_VAR = Inverter(20, volt_var=((0.9, 0.44), (1.1, -0.44)))


@pytest.fixture(scope="module")
def dss():
    context = opendssdirect.NewContext()
    yield context
    context.Text.Commands("clear\nset defaultbasefrequency=60")


def solved_voltages(dss, script, buses):
    dss.Text.Commands(script)
    assert dss.Solution.Converged()
    phasors = dss.Circuit.AllBusMagPu() * np.exp(1j * np.angle(np.array(dss.Circuit.AllBusVolts()).view(complex)))
    by_name = dict(zip(dss.Circuit.AllNodeNames(), phasors, strict=True))
    return np.array([[by_name[f"{bus}.{phase}"] for phase in (1, 2, 3)] for bus in buses])


@pytest.mark.parametrize(
    ("group", "shift_degree", "transformers"),
    [
        ("Yzn", 210, 1),
        ("YNyn", 240, 1),
        ("Yd", 150, 1),
        ("YNyn", 180, 0),
    ],
)
def test_opendss_solves_each_vector_group_alike(dss, group, shift_degree, transformers):
    feeder = Feeder(network(shift_degree // 30 % 12, group, shift_degree, sn_mva=7), model="unbalanced")
    flow = feeder.solve()
    theirs = solved_voltages(dss, script_of(feeder, flow, []), feeder.buses)
    np.testing.assert_allclose(theirs, own_voltages(feeder, flow), atol=1e-7, rtol=0)
    assert (dss.Lines.Count(), dss.Transformers.Count()) == (6, transformers)
    assert dss.Reactors.Count() <= 21
    assert -dss.Circuit.TotalPower()[0] == pytest.approx(flow.import_kw[0], abs=1e-3)


def test_a_step_with_every_element_moved_controls_and_sites(dss):
    net = with_controllers(with_everything(network(1)))
    net.load[["const_z_p_percent", "const_i_q_percent"]] = 40.0, 70.0
    net.sgen["inverter"] = VOLT_VAR
    pp.create_gen(net, 5, 0.1, vm_pu=1.0)
    feeder = Feeder(net, model="unbalanced")
    services = [Service((2,), inverter=VOLT_VAR), Service((1, 3), "delta")]
    demand = replace(Demand.of(0.8, [20, 14], [-9, 6], [0, 2], services=services), source_scale=np.array([0.985]))
    flow = feeder.solve(demand)
    assert (feeder.positions(flow).iloc[0] != [net.trafo.tap_pos[0], net.shunt.step[0]]).all()
    theirs = solved_voltages(dss, script_of(feeder, flow, ["a house", "a pump"]), feeder.buses)
    np.testing.assert_allclose(theirs, own_voltages(feeder, flow), atol=1e-6, rtol=0)


def test_a_neutral_impedance_is_that_of_an_opendss_transformer(dss):
    """`runpp_3ph` counts it once, where the three phases' currents make it count three times."""
    net = network(0, "Dyn", 30)
    net.trafo = net.trafo.assign(pfe_kw=0.0, i0_percent=0.0, vk0_percent=0.0, vkr0_percent=0.0, mag0_percent=1e15)
    solid = Feeder(net, model="unbalanced")
    earthed = Feeder(pp.pandapowerNet({**net, "trafo": net.trafo.assign(rn_ohm=0.2, xn_ohm=0.1)}), model="unbalanced")
    script = script_of(solid, solid.solve(), []).replace("10.1.2.3.0]", "10.1.2.3.4] wdg=2 rneut=0.2 xneut=0.1")
    theirs = solved_voltages(dss, script, solid.buses)
    assert dss.Reactors.Count() == 0
    np.testing.assert_allclose(theirs, own_voltages(earthed, earthed.solve()), atol=1e-7, rtol=0)


def test_a_branch_that_differs_by_direction_is_refused():
    feeder = Feeder(network(0, "YNyn", 150), model="unbalanced")
    with pytest.raises(FeederError, match="trafo0 is not the same in both directions"):
        script_of(feeder, feeder.solve(), [])
