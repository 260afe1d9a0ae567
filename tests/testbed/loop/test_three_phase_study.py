import copy

import numpy as np
import pandapower as pp

import testbed
from tests.three_phase_networks import LV_BUSES, network, phase_voltages, refereed

HOUSES = [(11, 1), (13, 2), (14, 3), (15, 1), (15, 2), (20, 3)]  # bus and phase
BAND_PU = (0.94, 1.10)


def neighbourhood():
    net = network(4)
    net.trafo["tap_pos"] = 0
    net.asymmetric_load["in_service"] = net.asymmetric_sgen["in_service"] = False
    pp.create_switch(net, 12, pp.create_bus(net, 0.4, index=20), "b")
    for number, (bus, phase) in enumerate(HOUSES):
        pp.create_asymmetric_load(net, bus, *0.002 * (np.arange(1, 4) == phase), name=f"H{number}")
    return net


def study(net, sites):
    feeder = {"source": net, "model": "unbalanced", "v_min_pu": BAND_PU[0], "v_max_pu": BAND_PU[1]}
    time = {"start": "2016-06-06", "steps": 1, "step_minutes": 30}
    return testbed.run({"time": time, "feeder": feeder, "microgrid": sites})


def voltages_with(net, houses_kw):
    net = copy.deepcopy(net)
    for index, (_, phase), p_kw in zip(net.asymmetric_load.index[-len(HOUSES) :], HOUSES, houses_kw, strict=True):
        net.asymmetric_load.loc[index, f"p_{'abc'[phase - 1]}_mw"] = p_kw / 1000
    return np.abs(phase_voltages(refereed(net), [*LV_BUSES, 20]))


def test_sites_take_their_loads_phases_and_limits_hold_at_mixed_corners_under_runpp_3ph():
    net = neighbourhood()
    result = study(net, [{"name": f"H{k}", "at_load": f"H{k}"} for k in range(len(HOUSES))])
    sites = result.microgrids
    np.testing.assert_allclose(sites.grid_kw, 2.0)
    columns = [f"{bus}.{phase}" for bus in [*LV_BUSES, 20] for phase in (1, 2, 3)]
    np.testing.assert_allclose(result.phase_voltages[columns].iloc[0], voltages_with(net, sites.grid_kw).ravel(), 1e-6)

    phases = np.array([phase for _, phase in HOUSES])
    exporting = [side == (phases == phase) for phase in (1, 2, 3) for side in (True, False)]
    corners_pu = np.array([voltages_with(net, np.where(own, sites.p_min_kw, sites.p_max_kw)) for own in exporting])
    room_pu = min(corners_pu.min() - BAND_PU[0], BAND_PU[1] - corners_pu.max())
    assert -1e-6 < room_pu < 1e-3


def test_a_site_that_evens_out_its_load_gets_a_note():
    notes = study(network(), [{"name": "Works", "at_load": 1}]).summary["notes"]
    assert any(note.startswith("asymmetric_load 1: its power is zero, or differs") for note in notes)
