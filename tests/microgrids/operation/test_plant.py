"""The plant against physics, and against the plan."""

from dataclasses import replace

import numpy as np
import pytest

from microgrids import Battery, Converter, Generator, Horizon, Plan, QPController, Tariff, Vehicle, Visit, dispatch
from tests.sites import operate, random_horizon, with_assets


class Told:
    def __init__(self, plan):
        self.plan = lambda horizon: plan


def with_hindrances(horizon, seed):
    """Some of: a battery with a least power or a ramp, and a generator with a least power."""
    battery, generator = horizon.battery, horizon.generator
    least_kw, ramp = battery.power_kw / 3 * (seed % 4 == 1), battery.power_kw if seed % 4 == 2 else None
    battery = replace(battery, power_min_kw=least_kw, ramp_kw_per_h=ramp)
    return replace(
        horizon, battery=battery, generator=replace(generator, power_min_kw=generator.power_kw / 2 * (seed % 2))
    )


def test_a_generator_whose_least_power_has_nowhere_to_go_stays_off():
    horizon = Horizon(1.0, np.array([10.0, 20.0]), generator=Generator(50, 0.5, power_min_kw=15))
    run = operate(horizon, islanded=True)
    assert np.array([run["grid_kw"], run["generator_kw"], run["shed_kw"]]) == pytest.approx(
        np.array([[0, 0], [0, 20], [10, 0]]), abs=1e-6
    )


def test_a_battery_runs_at_its_least_power_and_pv_gives_way_rather_than_shed_load():
    horizon = Horizon(1.0, np.array([4.0]), 2.0, battery=Battery(100, 10, power_min_kw=3))
    run = operate(horizon, Told(Plan(0.0)), islanded=True)
    assert (run["battery_kw"][0], run["curtailed_kw"][0], run["shed_kw"][0]) == pytest.approx((-3, 1, 0))


@pytest.mark.parametrize("solver", ["auto", "piqp"])
def test_a_car_may_not_discharge_under_its_floor(solver):
    """From 3 kWh it takes 10, gives the 1 above its floor of 12, takes 10, and gives the 4 that it does not want."""
    car = Vehicle("EV", 60, 10, (Visit(0, 4, 3, 18),), v2g_kw=10)
    horizon = Horizon(1.0, np.zeros(4), tariff=Tariff([0.3, 0.9, 0.1, 0.35]), vehicles=(car,))
    run = operate(horizon, QPController("fixed", solver=solver))
    assert run["ev_kw"] == pytest.approx([10, -1, 10, -4], abs=1e-5)
    assert run["cost"].sum() == pytest.approx(1.70, abs=1e-5)


def test_a_battery_with_a_ramp_is_not_planned_to_discharge_under_its_floor():
    battery = Battery(100, 10, soc_min=0.5, soc_initial=0.1, ramp_kw_per_h=100)
    horizon = Horizon(1.0, np.array([0.0, 5.0]), p_max_kw=np.array([np.inf, 0.0]), battery=battery)
    assert dispatch(horizon).battery_kw == pytest.approx([10, 0], abs=1e-5)


@pytest.mark.parametrize("seed", range(60))
def test_under_perfect_forecasts_the_plant_carries_out_a_feasible_plan_unchanged(seed):
    horizon = with_hindrances(with_assets(random_horizon(seed, steps=8, convex=seed % 6 > 0), seed), seed)
    tiny_kw = 1e-5 * horizon.load_kw.max()
    plan = dispatch(horizon)
    grid_kw = horizon.grid_kw(plan)
    # Where a limit cannot be met, the plan shows what limit could be.
    horizon = replace(horizon, p_max_kw=np.maximum(horizon.p_max_kw, grid_kw))
    run = operate(horizon, Told(plan))
    for name in ("battery_kw", "curtailed_kw", "generator_kw"):
        np.testing.assert_allclose(run.get(name, 0.0), getattr(plan, name), atol=tiny_kw, err_msg=name)
    for car in range(len(horizon.vehicles)):
        np.testing.assert_allclose(run[f"ev{car + 1}_kw"], plan.ev_kw[:, car], atol=tiny_kw)
    np.testing.assert_allclose(run["cost"], horizon.cost(plan), atol=20 * tiny_kw)


@pytest.mark.parametrize("seed", range(100))
def test_an_island_exchanges_nothing_and_balances_whatever_is_asked(seed):
    rng, steps = np.random.default_rng(seed), 24
    horizon = with_hindrances(with_assets(random_horizon(seed, steps), seed), seed)
    size_kw = horizon.load_kw.max()
    horizon = replace(horizon, load_kw=(horizon.load_kw - 0.1 * size_kw) * (rng.random(steps) < 0.9))
    battery_kw, curtailed_kw, generator_kw, *ev_kw = rng.normal(0, size_kw, (3 + len(horizon.vehicles), steps))
    wild = Told(Plan(battery_kw, curtailed_kw, "", generator_kw, np.reshape(ev_kw, (-1, steps)).T))
    converter = Converter(0.03, 0.01 / size_kw, 0.01 * size_kw) if seed % 3 == 0 else Converter()
    islanded = rng.random(steps) < 0.6
    run = operate(horizon, wild, islanded=islanded, converter=converter)

    assert not run["grid_kw"][islanded].any()
    drawn_kw = (
        run["load_kw"] - run["shed_kw"] + run["battery_kw"] + run.get("ev_kw", 0) + run.get("converter_loss_kw", 0)
    )
    supplied_kw = run["pv_kw"] - run["curtailed_kw"] + run.get("generator_kw", 0) + run["grid_kw"]
    np.testing.assert_allclose(drawn_kw, supplied_kw, atol=1e-7 * size_kw)
    assert np.min(run.get("converter_loss_kw", 0)) >= -1e-9 * size_kw
    assert (run["curtailed_kw"] <= run["pv_kw"] + np.maximum(-run["load_kw"], 0) + 1e-9 * size_kw).all()
    for power_kw, least_kw in (
        (run["battery_kw"], horizon.battery.power_min_kw),
        (run.get("generator_kw", 0), horizon.generator.power_min_kw),
    ):
        assert np.all((power_kw == 0) | (np.abs(power_kw) >= 0.999 * least_kw))
