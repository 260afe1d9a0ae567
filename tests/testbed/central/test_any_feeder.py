"""The central optimum where no relaxation applies, against SLSQP on OpenDSS's and pandapower's power flows."""

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import minimize

import testbed
from tests.circuits import written
from tests.networks import network
from tests.scenarios import eight_sites, scenario
from tests.testbed.loop.test_against_opendss import SITES, SUN, Street, by_step

pytest.importorskip("cvxpy")

BUY, SELL = np.array([0.05, 0.3, 0.3]), np.array([0.04, 0.2, 0.1])  # a street's tariff


def test_it_agrees_with_a_nonlinear_solver_on_an_unbalanced_street():
    street = Street(2)
    result = street.run(policy="central")
    steps, count = len(SUN), len(SUN) * SITES
    net_kw = (street.load_kw - np.outer(SUN, street.pv_kw)).ravel()

    # The variables are each site's battery power, curtailment and import, by step.
    grid = np.hstack([np.eye(count), np.eye(count), np.zeros((count, count))])
    bought = np.hstack([np.zeros((count, 2 * count)), np.eye(count)])
    stored = np.hstack([np.kron(np.tri(steps), np.eye(SITES)), np.zeros((count, 2 * count))])
    cost = np.repeat(SELL, SITES) @ grid + np.repeat(BUY - SELL, SITES) @ bought
    rows, room = np.vstack([bought - grid, stored, -stored]), np.concatenate([-net_kw, np.full(2 * count, 10.0)])

    def feeder_room(x):
        return np.concatenate([street.room(p_kw) for p_kw in (net_kw + grid @ x).reshape(steps, SITES)])

    def feeder_slopes(x):
        here = feeder_room(x).reshape(steps, -1)
        slopes = np.zeros((steps, here.shape[1], steps, SITES))
        for site in range(SITES):
            nudge = 1e-3 * (np.arange(3 * count) % SITES == site) * (np.arange(3 * count) < count)
            slopes[range(steps), :, range(steps), site] = (feeder_room(x + nudge).reshape(steps, -1) - here) / 1e-3
        return slopes.reshape(-1, count) @ grid

    bounds = [(-kw, kw) for kw in np.tile(street.battery_kw, steps)]
    bounds += [(0, kw) for kw in np.outer(SUN, street.pv_kw).ravel()] + [(0, 50)] * count
    constraints = [
        {"type": "ineq", "fun": lambda x: rows @ x + room, "jac": lambda x: rows},
        {"type": "ineq", "fun": lambda x: 100 * feeder_room(x), "jac": lambda x: 100 * feeder_slopes(x)},
    ]
    found = minimize(
        lambda x: 50 * cost @ x, np.zeros(3 * count), jac=lambda x: 50 * cost, bounds=bounds, constraints=constraints
    )
    assert found.success and result.microgrids.curtailed_kw.sum() > 10
    assert result.summary["total_cost"] == pytest.approx(cost @ found.x + np.repeat(SELL, SITES) @ net_kw, rel=1e-4)
    assert result.summary["central"]["model"] == "linearised" and result.summary["central"]["lower_bound"] is None


@pytest.mark.parametrize("seed", [1, 3, 6])
def test_with_regulators_and_inverters_it_holds_and_no_policy_costs_less(seed):
    street = Street(seed, taps=seed % 2 == 1, inverters=seed % 4 >= 2)
    active, result = street.run(policy="active", share="max_total"), street.run(policy="central")
    assert result.summary["violation_steps"] == 0
    assert result.summary["total_cost"] < active.summary["total_cost"] + 1e-3
    street.referee("set controlmode=off")
    q_kvar = by_step(result, "grid_kvar") if street.has_inverter.any() else np.zeros(len(SUN))
    for step, p_kw in enumerate(by_step(result, "grid_kw")):
        if result.devices is not None:
            street.referee.place(dict(result.devices.loc[result.feeder.index[step], ["device", "position"]].to_numpy()))
        assert street.room(p_kw, q_kvar[step]).min() > -2e-6


def test_least_losses_on_a_meshed_feeder_are_those_that_runpp_finds():
    sites = [{"bus": bus, "battery": {"energy_kwh": 9000, "power_kw": 2500}} for bus in (18, 31)]
    study = scenario(*sites, steps=1, source=network("meshed33"), v_min_pu=0.9, v_max_pu=1.1)
    net = network("meshed33")
    stores = pp.create_sgens(net, [18, 31], 0.0)

    def loss_kw(p_mw):
        net.sgen.loc[stores, "p_mw"] = p_mw
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        return 1000 * net.res_line.pl_mw.sum()

    least_kw = minimize(loss_kw, [0.5, 1.0], options={"eps": 1e-5, "gtol": 1e-2}).fun
    found = testbed.run(study, {"dms.policy": "central", "central.objective": "losses"}).summary["central"]
    assert found["cost"] == pytest.approx(least_kw, rel=1e-5)


def test_without_its_relaxation_it_finds_the_same_optimum():
    study, keys = eight_sites("2016-06-09", days=1), {"dms.policy": "central"}
    relaxed, alone = (testbed.run(study, keys | {"central.model": model}) for model in ("cone", "linearised"))
    assert alone.summary["total_cost"] == pytest.approx(relaxed.summary["total_cost"], rel=1e-5)


def test_compare_gives_each_distance_and_a_car_that_stays_buys_the_same_energy():
    street = Street(0)
    car = {"energy_kwh": 60, "power_kw": 7, "soc_arrival": 0.5, "arrival": "00:00", "departure": "07:00"}
    tariff = {"buy_per_kwh": [0.4, 0.3, 0.2], "sell_per_kwh": 0.05}
    sites = [{"bus": "n7", "phases": [1], "pv_kw": [0, 0, 40], "tariff": tariff}]
    sites += [{"bus": "n0", "phases": [1], "ev": [car], "tariff": tariff}]
    study = scenario(*sites, source=str(written(street.script)), load_scale=0.6, v_min_pu=0.94, v_max_pu=1.08)
    found = testbed.compare(study, {name: {"dms.policy": name} for name in ("none", "joint", "active")}, central=True)
    above = found.table.cost_above_central
    assert above["none"] < -0.1 and above["central"] == 0 and -1e-4 < above["active"] <= above["joint"]
    assert "below the central optimum's" in " ".join(found.answer)
