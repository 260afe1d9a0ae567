"""Cars that only charge: against PIQP on the general formulation, by hand, and in a site's loop."""

from dataclasses import replace

import numpy as np
import pytest

from microgrids import Battery, Horizon, QPController, Tariff, Vehicle, Visit, dispatch
from microgrids.forecasts import Persistence
from microgrids.planning.charging import owed_kwh
from microgrids.planning.compact import SET_CARS, Compact, plan_from
from microgrids.solvers import chain
from microgrids.solvers.car_chain import solve_with_cars
from microgrids.solvers.compiled import CompiledSolvers
from tests.sites import operation_of, random_horizon


def with_cars_in_turn(seed, steps=16):
    """Two cars that are never there together. Some cannot be filled, and some sites have no battery or no export."""
    horizon, rng = random_horizon(seed, steps, convex=seed % 8 > 0), np.random.default_rng([seed, 2])
    size_kw = horizon.load_kw.max()
    energies_kwh, powers_kw = size_kw * rng.uniform(0.1, 3, 2), size_kw * rng.uniform(0.05, 1, 2)
    visits, arrival = ([], []), rng.uniform(-2, 4)
    while arrival < steps:
        car, times = rng.integers(2), (arrival, arrival + rng.uniform(2.1, 10))
        held_kwh = energies_kwh[car] * rng.uniform([0.05, 0.3], [0.8, 1.3]).clip(0, 1)
        visits[car].append(Visit(*(np.ceil(times) if seed % 2 else times), *held_kwh))
        arrival = np.ceil(times[1]) + rng.uniform(0, 8)
    cars = tuple(
        Vehicle(f"EV{car}", energies_kwh[car], powers_kw[car], tuple(visits[car]), efficiency=rng.choice([1, 0.9]))
        for car in range(2)
    )
    return replace(
        horizon,
        vehicles=cars,
        battery=horizon.battery if seed % 6 else Battery(0, 0),
        tariff=horizon.tariff if seed % 5 else Tariff(0.2, 0.0),
        p_min_kw=horizon.p_min_kw if seed % 7 else 0.0,
    )


def set_points_of(horizon, moves):
    set_points = np.full((moves, SET_CARS + len(horizon.vehicles)), np.nan)
    status = solve_with_cars(Compact.of(horizon), chain.workspace(len(horizon)), set_points)
    return set_points if status == chain.SOLVED else None


def gains_kwh(horizon, plan):
    """For each visit: what the car gains, what it is owed, and its room."""
    rows = []
    for number, car in enumerate(horizon.vehicles):
        for visit in car.visits:
            gained_kwh = car.change_kwh(plan.ev_kw[visit.steps(len(horizon)), number].sum(), horizon.step_hours)
            rows.append((gained_kwh, owed_kwh(visit, len(horizon)), car.energy_kwh - visit.stored_kwh))
    return np.transpose(rows)


def outcome(horizon, plan):
    """The cost, what the limits are exceeded by, and what the cars lack."""
    grid_kw, (gained_kwh, needed_kwh, _) = horizon.grid_kw(plan), gains_kwh(horizon, plan)
    exceeded_kw = np.abs(grid_kw - np.clip(grid_kw, horizon.p_min_kw, horizon.p_max_kw))
    return horizon.cost(plan).sum(), exceeded_kw.sum(), np.maximum(needed_kwh - gained_kwh, 0).sum()


def test_plans_are_as_good_as_piqps():
    solved = left_short = 0
    for seed in range(80):
        horizon = with_cars_in_turn(seed)
        if (set_points := set_points_of(horizon, len(horizon))) is None:
            continue
        plan, tiny_kw = plan_from(set_points), 1e-6 * horizon.load_kw.max()
        expected = outcome(horizon, dispatch(horizon, "piqp"))
        assert outcome(horizon, plan) == pytest.approx(expected, abs=tiny_kw), seed
        gained_kwh, _, room_kwh = gains_kwh(horizon, plan)
        assert (gained_kwh <= room_kwh + tiny_kw).all(), seed
        solved, left_short = solved + 1, left_short + (expected[-1] > tiny_kw)
    assert solved > 60  # the rest are not convex, or their visits share stored energy
    assert left_short > 10


def test_a_search_that_stops_early_has_the_whole_plans_first_move():
    pairs = [(set_points_of(one, len(one)), set_points_of(one, 1)) for one in map(with_cars_in_turn, range(400))]
    solved = [(whole, first) for whole, first in pairs if whole is not None]
    assert len(solved) > 330
    for whole, first in solved:
        assert first[0] == pytest.approx(whole[0], abs=1e-5 * np.abs(whole).max())


def test_with_no_battery_a_car_takes_the_cheapest_energy_that_the_limits_allow():
    """The surplus would be curtailed, so it is free. The two steps at 0.2 then share the rest, to a flat import."""
    car = Vehicle("EV", 60, 7, (Visit(0, 5, 45, 60),))
    limits = {"p_min_kw": 0.0, "p_max_kw": np.array([9, 9, 5, 9, 9])}
    tariff, pv_kw = Tariff([0.3, 0.2, 0.1, 0.2, 0.3]), np.array([4, 0, 0, 0, 0])
    horizon = Horizon(1.0, np.array([1.0, 1, 1, 3, 1]), pv_kw, **limits, tariff=tariff, vehicles=(car,))
    assert set_points_of(horizon, 5)[:, SET_CARS] == pytest.approx([3, 5, 4, 3, 0], abs=1e-6)


def test_a_battery_that_feeds_a_car_runs_evenly():
    """Any timing costs the same, but a battery that empties at once keeps nothing for a surprise."""
    car = Vehicle("EV", 60, 7, (Visit(0, 4, 48, 60),))
    horizon = Horizon(1.0, np.zeros(4), tariff=Tariff(0.3, 0.05), battery=Battery(8, 5, soc_initial=1), vehicles=(car,))
    plan = plan_from(set_points_of(horizon, 4))
    assert plan.battery_kw == pytest.approx([-2] * 4, abs=1e-3)
    assert plan.ev_kw[:, 0] == pytest.approx([3] * 4, abs=1e-3)


def test_a_battery_keeps_energy_for_a_later_visit_that_the_grid_cannot_serve():
    car = Vehicle("EV", 60, 7, (Visit(0, 1, 55, 60), Visit(2, 3, 56, 60)))
    site = {"p_max_kw": np.array([9, 0, 1]), "tariff": Tariff(0.3, 0.05), "battery": Battery(10, 5, soc_initial=0.4)}
    plan = dispatch(Horizon(1.0, np.zeros(3), **site, vehicles=(car,)))
    assert plan.ev_kw[:, 0] == pytest.approx([5, 0, 4], abs=1e-6)
    assert plan.battery_kw == pytest.approx([-1, 0, -3], abs=1e-6)


@pytest.mark.parametrize("change", [{"v2g_kw": 7.0}, {"taper_soc": 0.5}, {"tracking_weight": 0.1}, {"name": "second"}])
def test_other_cars_and_cars_that_meet_are_left_to_another_solver(change):
    car = Vehicle("EV", 60, 7, (Visit(0, 4, 50, 60),))
    cars = (car, replace(car, **change)) if "name" in change else (replace(car, **change),)
    horizon = Horizon(1.0, np.full(4, 5.0), p_max_kw=12.0, tariff=Tariff([0.4, 0.1, 0.2, 0.3]), vehicles=cars)
    plan = plan_from(CompiledSolvers(4).solve(Compact.of(horizon), 4))
    assert outcome(horizon, plan) == pytest.approx(outcome(horizon, dispatch(horizon, "piqp")), abs=1e-5)


@pytest.mark.parametrize("seed", range(1, 8))
def test_a_run_does_not_depend_on_how_it_is_stepped(seed):
    horizon = with_cars_in_turn(seed, steps=36)
    settings = {"horizon_hours": 12 * horizon.step_hours}
    forecasts = {"load": Persistence(4.0), "pv": Persistence(4.0)} if seed % 2 else {}
    kinds = QPController, QPController, type("Subclass", (QPController,), {})
    whole, stepped, general = (operation_of(horizon, kind(**settings), forecasts=forecasts) for kind in kinds)
    whole.advance(len(horizon))
    general.advance(len(horizon))
    for step in range(len(horizon)):
        stepped.keep_place()
        stepped.advance(step + 1)
        stepped.rewind()
        stepped.advance(step + 1)
    np.testing.assert_equal(stepped.table(), whole.table())
    for name, values in general.table().items():
        np.testing.assert_allclose(whole.table()[name], values, atol=1e-5 * horizon.load_kw.max(), err_msg=name)
