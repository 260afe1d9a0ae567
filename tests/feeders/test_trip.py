import numpy as np
import pandapower as pp

from feeders import Demand, Feeder, Inverter, Service
from feeders.trip import trip_step_pu
from tests.networks import Referee, network


def test_taps_stay_where_they_were_and_the_inverter_drops_off_too():
    net, services = network("tap_controlled"), [Service(inverter=Inverter(40_000, power_factor=0.9)), Service()]
    feeder = Feeder(net)
    flow = feeder.solve(Demand.of(1.0, [1, 5], [[-20_000, 300]], services=services))
    assert not np.array_equal(
        flow.settings, feeder.solve(flow.demand.with_p_kw([0, 300]), start=flow.settings).settings
    )

    referee = Referee(net, [1, 5])
    solved = referee(1.0, [-20_000, 300], [20_000 * np.tan(np.arccos(0.9)), 0])
    before_pu = solved.res_bus.vm_pu.to_numpy(copy=True)
    solved.sgen.loc[referee.sites[0], "in_service"] = False
    pp.runpp(solved, numba=False, tolerance_mva=1e-9)
    np.testing.assert_allclose(trip_step_pu(feeder, flow, 0)[0], solved.res_bus.vm_pu - before_pu, atol=1e-7)
