"""Each compiled solver against the general formulation: by PIQP where it is convex, and by HiGHS where it is not."""

from dataclasses import replace

import numpy as np
import pytest

from microgrids import Battery, Horizon, Tariff, dispatch
from microgrids.planning.compact import Compact, plan_from
from microgrids.solvers.compiled import CompiledSolvers
from tests.sites import random_horizon, with_assets


@pytest.fixture(autouse=True)
def always_search(monkeypatch):
    monkeypatch.setattr("microgrids.solvers.mixed_integer._MOST_OVERLAPS", 999)


def compiled_plan(horizon):
    set_points = CompiledSolvers(len(horizon)).solve(Compact.of(horizon), len(horizon))
    return None if set_points is None else plan_from(set_points)


def assert_as_good(horizon, plan):
    general = dispatch(horizon, "piqp")
    assert "not proven" not in general.note
    scale_kw = horizon.load_kw.max()
    assert horizon.cost(plan).sum() == pytest.approx(horizon.cost(general).sum(), rel=1e-6, abs=1e-7 * scale_kw)

    def exceeded_kw(one):
        grid_kw = horizon.grid_kw(one)
        return np.abs(grid_kw - np.clip(grid_kw, horizon.p_min_kw, horizon.p_max_kw)).sum()

    assert exceeded_kw(plan) == pytest.approx(exceeded_kw(general), abs=1e-6 * scale_kw)


@pytest.mark.parametrize("seed", range(100, 130))
def test_a_battery_at_any_prices(seed):
    horizon = random_horizon(seed, steps=10, convex=False)
    assert_as_good(horizon, compiled_plan(horizon))


@pytest.mark.parametrize("seed", range(40))
def test_a_demand_charge_as_a_cap(seed, monkeypatch):
    monkeypatch.delattr(CompiledSolvers, "_solve_all_assets")
    horizon = replace(random_horizon(seed, steps=10, convex=seed % 4 > 0), p_max_kw=np.inf, soc=0.1 + 0.2 * (seed % 3))
    peak_kw = horizon.load_kw.max() * (seed % 5) / 4
    horizon = replace(horizon, tariff=replace(horizon.tariff, demand_per_kw=10, peak_so_far_kw=peak_kw))
    horizon = replace(horizon, battery=replace(horizon.battery, soc_final=horizon.battery.soc_final and horizon.soc))
    assert_as_good(horizon, compiled_plan(horizon))


@pytest.mark.parametrize(("demand_per_kw", "battery_kw"), [(0.19, 1), (0.21, 0)])
def test_the_peak_rises_only_if_that_saves_more_than_the_demand_charge(demand_per_kw, battery_kw):
    tariff = Tariff([0.1, 0.3], demand_per_kw=demand_per_kw)
    horizon = Horizon(1.0, np.zeros(2), tariff=tariff, battery=Battery(1, 1, soc_initial=0))
    assert compiled_plan(horizon).battery_kw == pytest.approx([battery_kw, -battery_kw], abs=1e-6)


def test_cars_generators_and_demand_charges():
    horizons = [with_assets(random_horizon(seed, convex=seed % 8 > 0), seed) for seed in range(90)]
    solved = [(horizon, plan) for horizon in horizons if (plan := compiled_plan(horizon))]
    assert len(solved) > 0.8 * len(horizons)  # the rest are not convex
    for horizon, plan in solved:
        assert_as_good(horizon, plan)


def test_a_solver_that_runs_out_of_room_gets_more(monkeypatch):
    monkeypatch.setattr("microgrids.solvers.compiled._POINTS_A_STEP", 2)
    horizon = replace(random_horizon(3, steps=10), tariff=Tariff(0.05, np.linspace(0.1, 0.2, 10)))
    assert_as_good(horizon, compiled_plan(horizon))
