"""Nge et al.'s methods, against numerical optimisation, enumeration and each other."""

from dataclasses import replace
from importlib.resources import files
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import testbed
from microgrids import Battery, Converter, Microgrid, Operation, Plan, Tariff
from microgrids.assets.battery import power_kw
from microgrids.assets.converter import ac_kw
from microgrids.controllers.lagrange import Lagrange, optimal_cells_kw
from microgrids.controllers.shadow_price import ShadowPrice, dispatch_cells_kw, shadow_price
from microgrids.loss_fit import fit_battery_loss_per_kw, fit_converter
from microgrids.solvers.dynamic_programming import DynamicProgramming

# The paper's coefficients, in kW.
CONVERTER, KAPPA = Converter(3.69e-2, 1.29, 5.23e-3), 0.462
BATTERY = Battery(0.5, 0.25, soc_initial=0.4, loss_per_kw=KAPPA)
ALL = [ShadowPrice(), ShadowPrice(means="day"), Lagrange(), DynamicProgramming()]


def run(control, pv_kw, tariff, battery=BATTERY, hours=1.0, load_kw=0.0, limit_kw=np.inf):
    zeros = np.zeros(len(pv_kw))
    operation = Operation(Microgrid("", hours, zeros + load_kw, pv_kw, battery, tariff, control, converter=CONVERTER))
    operation.set_limits(0, zeros - limit_kw, zeros + limit_kw)
    operation.advance(len(pv_kw))
    return operation.table()


def sun_kw(steps):
    return 0.2 * np.maximum(-np.cos(np.arange(steps) * np.pi / 12), 0)


@pytest.mark.parametrize(
    ("pv_w", "ratio", "exact_w", "linear_w"),
    [(0, 1.05, -7.574, -7.548), (100, 1.1, 46.872, 47.887), (200, 1.3, 46.122, 47.105)],
)
def test_equations_17_and_19(pv_w, ratio, exact_w, linear_w):
    pv = pv_w / 1000
    assert 1000 * optimal_cells_kw(pv, ratio, CONVERTER, KAPPA) == pytest.approx(exact_w, abs=1e-3)
    assert 1000 * dispatch_cells_kw(pv, ratio, CONVERTER, KAPPA) == pytest.approx(linear_w, abs=1e-3)
    best = minimize_scalar(lambda p: -ratio * ac_kw(CONVERTER, pv - p - KAPPA * p**2) - p, bounds=(-0.1, 0.1))
    assert 1000 * best.x == pytest.approx(exact_w, abs=0.02)


def test_equation_20_inverts_equation_19():
    gamma = shadow_price(0.3, 0.06, -0.02, CONVERTER, KAPPA)
    assert dispatch_cells_kw(0.06, 0.3 / gamma, CONVERTER, KAPPA) == pytest.approx(-0.02)


def test_fits_recover_the_coefficients_from_noisy_losses():
    power, noise = np.linspace(-0.25, 0.25, 400), np.random.default_rng(0).normal(0, 1e-4, 400)
    loss = 0.0369 * abs(power) + 1.29 * power**2 + 0.00523
    assert fit_converter(power, loss + noise) == pytest.approx(CONVERTER, rel=0.03)
    assert fit_battery_loss_per_kw(power, KAPPA * power**2 + noise) == pytest.approx(KAPPA, rel=0.01)
    with pytest.raises(ValueError, match="three or more"):
        fit_converter([1, -1, 2], [1, 1, 2])


def test_dynamic_programming_finds_the_best_of_all_paths():
    class Follow:
        def __init__(self, path):
            self.kw = [power_kw(battery.store, change, 1.0) for change in np.diff([0.1, *path, 0.1])]

        def plan(self, horizon):
            return Plan(self.kw)

    battery, pv = Battery(0.2, 0.25, loss_per_kw=KAPPA, wear_per_kwh=0.02), np.array([0.1, 0.2, 0.1, 0.1])
    case = pv, Tariff([0.5, 1.0, 3.0, 1.0], [0.7, 0.2, 2.0, 1.0]), battery, 1.0, 0.05
    least = min(run(Follow(path), *case)["cost"].sum() for path in product(np.linspace(0, 0.2, 5), repeat=3))
    assert run(DynamicProgramming(levels=4), *case)["cost"].sum() == pytest.approx(least)


@pytest.mark.parametrize("seed", range(8))
def test_lagrange_agrees_with_dynamic_programming_at_bounds_and_limits(seed):
    random = np.random.default_rng(seed)
    buy = random.uniform(0.5, 2, 24)
    battery = replace(BATTERY, energy_kwh=random.uniform(0.1, 0.5), charge_efficiency=0.95, soc_final=0.6)
    case = sun_kw(24), Tariff(buy, buy * random.uniform(0.5, 1)), battery, 1.0, random.uniform(0, 0.05, 24), 0.07
    exact, grid = run(Lagrange(), *case), run(DynamicProgramming(levels=2000), *case)
    assert exact["soc"][-1] == pytest.approx(0.6)
    assert -1e-7 <= grid["cost"].sum() - exact["cost"].sum() < 2e-3


def test_shadow_price_is_within_two_percent_on_july_days_with_mild_prices():
    with (files("testbed") / "data/simbench_2016.csv").open() as file:
        pv = 0.25 * pd.read_csv(file, index_col="time", parse_dates=True)["pv_a"].loc["2016-07"].to_numpy()[: 7 * 48]
    tariff = Tariff(1 - 0.1 * np.cos(np.arange(len(pv)) * np.pi / 12))
    real_time, best = (run(control, pv, tariff, hours=0.5) for control in (ShadowPrice(), DynamicProgramming()))
    assert real_time["soc"][47::48] == pytest.approx(0.4) and best["soc"][47::48] == pytest.approx(0.4)
    assert 0.98 < real_time["cost"].sum() / best["cost"].sum() < 1


def test_shadow_price_does_not_use_the_shape_of_the_forecast():
    pv = sun_kw(24)
    one, other = (run(ShadowPrice(), series, Tariff(1.0)) for series in (pv, np.append(pv[:9], pv[:8:-1])))
    assert one["battery_kw"][:9] == pytest.approx(other["battery_kw"][:9])


@pytest.mark.parametrize("control", ALL)
@pytest.mark.parametrize("prices", [[0.0], [-1.0], [1.0, 0.0, -0.5, 2.0]])
def test_any_price_and_a_cut_day_end_on_target(control, prices):
    price = np.resize(prices, 37)
    table = run(control, sun_kw(37), Tariff(price), replace(BATTERY, energy_kwh=0.2))
    assert table["soc"][[23, 36]] == pytest.approx(0.4, abs=1e-6)
    used_kw = table["pv_kw"] - table["curtailed_kw"]
    assert not used_kw[(price < 0) & (table["grid_kw"] < 0)].any()  # it never pays to export PV


@pytest.mark.parametrize("control", ALL)
def test_a_start_below_the_floor_recovers_and_a_far_target_is_approached(control):
    low = run(control, sun_kw(24), Tariff(1.0), replace(BATTERY, soc_initial=0.14, soc_min=0.15))
    assert low["soc"].min() >= 0.14 - 1e-9 and low["soc"][-1] == pytest.approx(0.15, abs=1e-6)
    far = run(control, sun_kw(3), Tariff(1.0), replace(BATTERY, power_kw=0.01, soc_final=1.0))
    assert far["battery_kw"] == pytest.approx(0.01, rel=0.02)


@pytest.mark.parametrize("kind", ["shadow_price", "lagrange", "dynamic_programming"])
def test_a_scenario_ends_each_calendar_day_on_target(kind, tmp_path):
    text = f"""
    time = {{ start = 2016-06-06T12:00:00, days = 1, step_minutes = 60 }}
    feeder = {{ source = "ieee33", load_scale = 0.3 }}
    [[microgrid]]
    name = "Roof"
    bus = 2
    load_kw = 5
    pv_kw = {{ profile = "pv_a", scale = 25 }}
    tariff.buy_per_kwh = {{ daily = [0.1, 0.2] }}
    control.kind = "{kind}"
    battery = {{ energy_kwh = 50, power_kw = 25, loss_per_kw = 0.004 }}
    """
    path = tmp_path / "site.toml"
    path.write_text(text + "converter.quadratic_per_kw = 0.01")
    soc = testbed.run(path).microgrids["soc"].to_numpy()
    assert soc[[11, 23]] == pytest.approx(0.5) and np.ptp(soc) > 0.05
    if kind != "dynamic_programming":
        path.write_text(text)
        with pytest.raises(testbed.InputError, match=r"set converter\.quadratic_per_kw above 0"):
            testbed.run(path)
