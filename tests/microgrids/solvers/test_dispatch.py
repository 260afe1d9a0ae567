import itertools
from dataclasses import replace

import numpy as np
import pytest

from microgrids import Battery, Horizon, Plan, SolverError, Tariff, dispatch
from microgrids.solvers import qp_solvers
from tests.sites import random_horizon

SOLVERS = ["auto", "piqp", "quadprog"]
every_solver = pytest.mark.parametrize("solver", SOLVERS)


def hourly(load_kw, **rest):
    return Horizon(1.0, np.array(load_kw, dtype=float), **rest)


def exceeded_kw(horizon, plan):
    grid_kw = horizon.grid_kw(plan)
    return np.maximum(0, np.maximum(grid_kw - horizon.p_max_kw, horizon.p_min_kw - grid_kw)).sum()


@pytest.mark.parametrize("seed", range(90))
def test_three_solvers_reach_the_same_cost(seed):
    horizon = random_horizon(seed, convex=seed < 70)
    size_kw = horizon.load_kw.max()
    chain, *others = (dispatch(horizon, solver) for solver in SOLVERS)
    for plan in others:
        assert "solved it" not in plan.note
        assert horizon.cost(plan).sum() == pytest.approx(horizon.cost(chain).sum(), abs=2e-6 * size_kw)
        assert exceeded_kw(horizon, plan) == pytest.approx(exceeded_kw(horizon, chain), abs=1e-5 * size_kw)
        if seed < 70:
            np.testing.assert_allclose(horizon.grid_kw(plan), horizon.grid_kw(chain), atol=0.01 * size_kw)


@pytest.mark.parametrize("seed", range(20))
def test_no_plan_on_a_grid_of_set_points_is_cheaper(seed):
    """Brute force knows nothing of the formulation, and does not care whether the problem is convex."""
    horizon = replace(random_horizon(seed, steps=3, convex=False), p_min_kw=-np.inf, p_max_kw=np.inf, soc=0.5)
    battery = replace(horizon.battery, soc_final=None)
    horizon = replace(horizon, battery=battery)
    powers = np.array(list(itertools.product(np.linspace(-1, 1, 9) * battery.power_kw, repeat=3)))
    stored = np.where(powers > 0, powers * battery.charge_efficiency, powers / battery.discharge_efficiency)
    soc = 0.5 + horizon.step_hours * stored.cumsum(axis=1) / battery.energy_kwh
    cheapest = min(
        np.min([horizon.cost(Plan(kw, share * horizon.pv_kw)) for share in (0, 0.5, 1)], axis=0).sum()
        for kw in powers[((soc >= 0.1) & (soc <= 0.9)).all(axis=1)]
    )
    assert horizon.cost(dispatch(horizon)).sum() <= cheapest + 1e-6 * battery.power_kw


@every_solver
def test_a_linear_tariff_shifts_load_to_the_cheap_hour(solver):
    horizon = hourly([0, 1], tariff=Tariff([0.1, 0.3]), battery=Battery(1, 1, soc_initial=0))
    assert horizon.cost(dispatch(horizon, solver)).sum() == pytest.approx(0.10, abs=1e-7)


@every_solver
def test_a_full_lossy_battery_does_not_burn_energy_at_a_negative_price(solver):
    battery = Battery(1, 1, soc_initial=1, charge_efficiency=0.9, discharge_efficiency=0.9)
    horizon = hourly([0], tariff=Tariff(-0.1), battery=battery)
    assert horizon.grid_kw(dispatch(horizon, solver)) == pytest.approx([0], abs=1e-7)


@every_solver
def test_selling_above_the_buying_price_is_no_money_pump(solver):
    horizon = hourly([1], tariff=Tariff(0.05, 0.10))
    assert horizon.cost(dispatch(horizon, solver)) == pytest.approx([0.05])


@every_solver
@pytest.mark.parametrize("pv_later_kw", [0, 6])
def test_surplus_beyond_the_export_limit_is_stored_before_it_is_curtailed(solver, pv_later_kw):
    battery = Battery(4, 4, soc_initial=0)
    horizon = hourly([0, 0], pv_kw=np.array([6, pv_later_kw]), p_min_kw=-2, tariff=Tariff(0.1), battery=battery)
    plan = dispatch(horizon, solver)
    assert (horizon.grid_kw(plan)[0], plan.battery_kw[0], plan.curtailed_kw[0]) == pytest.approx((-2, 4, 0), abs=1e-4)


@every_solver
def test_with_both_limits_zero_the_surplus_is_curtailed(solver):
    assert dispatch(hourly([1], pv_kw=3, p_min_kw=0, p_max_kw=0), solver).curtailed_kw == pytest.approx([2])


@every_solver
@pytest.mark.parametrize(("tariff", "curtailed_kw"), [(Tariff(), 0), (Tariff(0.2, 0), 0), (Tariff(0.2, -0.01), 2)])
def test_pv_is_curtailed_only_if_exporting_costs_money(solver, tariff, curtailed_kw):
    plan = dispatch(hourly([1], pv_kw=3, tariff=tariff), solver)
    assert plan.curtailed_kw == pytest.approx([curtailed_kw], abs=1e-6)


@every_solver
@pytest.mark.parametrize("tariff", [Tariff(), Tariff(0.1), Tariff(0.0126, None, 1e-7, 8)])
def test_among_equally_cheap_plans_the_flattest_wins(solver, tariff):
    """The last tariff is that of Paul et al., Table II, in kW: its tiny square alone shapes the plan."""
    battery = Battery(4000, 900, soc_final=0.5)
    horizon = hourly([500] * 4, pv_kw=np.array([0, 900, 700, 0]), tariff=tariff, battery=battery)
    assert horizon.grid_kw(dispatch(horizon, solver)) == pytest.approx([100] * 4, abs=0.05)


@every_solver
def test_a_limit_that_cannot_be_met_is_exceeded_by_the_least_energy(solver):
    """Selling the stored energy in the dear first hour would pay, but would leave more to exceed."""
    horizon = hourly([0, 5, 5], p_max_kw=np.array([0, 2, 2]), tariff=Tariff([9, 0.1, 0.1]), battery=Battery(8, 5))
    assert exceeded_kw(horizon, dispatch(horizon, solver)) == pytest.approx(2, abs=1e-6)


@every_solver
@pytest.mark.parametrize(("wear_per_kwh", "battery_kw"), [(0.09, 1), (0.11, 0)])
def test_the_battery_runs_only_if_the_spread_pays_its_wear(solver, wear_per_kwh, battery_kw):
    battery = Battery(1, 1, soc_initial=0, wear_per_kwh=wear_per_kwh)
    plan = dispatch(hourly([0, 0], tariff=Tariff([0.1, 0.3]), battery=battery), solver)
    assert plan.battery_kw == pytest.approx([battery_kw, -battery_kw], abs=1e-6)


def test_a_battery_that_takes_weeks_to_fill_needs_no_other_solver():
    horizon = replace(random_horizon(1, steps=600), battery=Battery(1e5, 100, charge_efficiency=0.9))
    assert horizon.cost(dispatch(horizon)).sum() == pytest.approx(horizon.cost(dispatch(horizon, "piqp")).sum())


def test_a_solvers_failure_is_reported_and_never_swallowed(monkeypatch):
    horizon = random_horizon(0)
    monkeypatch.setitem(qp_solvers.QP_SOLVERS, "piqp", lambda problem, form: problem.upper + 1)
    assert dispatch(horizon, "piqp").note == "piqp returned a point outside the constraints; quadprog solved it"
    monkeypatch.setitem(qp_solvers.QP_SOLVERS, "quadprog", lambda problem, form: problem.upper + 1)
    with pytest.raises(SolverError, match="quadprog"):
        dispatch(horizon, "piqp")


@pytest.mark.parametrize("seed", range(12))
def test_directions_from_dynamic_programming_cost_almost_what_the_search_does(seed, monkeypatch):
    horizon = random_horizon(seed, steps=14, convex=False)
    monkeypatch.setattr("microgrids.solvers.mixed_integer._MOST_OVERLAPS", 99)
    searched = horizon.cost(dispatch(horizon, "piqp"))
    monkeypatch.setattr("microgrids.solvers.mixed_integer._MOST_OVERLAPS", 0)
    assert horizon.cost(dispatch(horizon, "piqp")).sum() == pytest.approx(
        searched.sum(), abs=2e-3 * np.abs(searched).sum()
    )
