import numpy as np
import pytest

import testbed
from tests.scenarios import scenario


def run_site(site, steps=3, **study):
    """At the source bus, so that only the site's own ratings limit it."""
    result = testbed.run(scenario({"bus": 1, **site}, steps=steps, load_scale=0.4, **study))
    return result.summary["microgrids"]["MG1"], result.microgrids.reset_index()


def car(**keys):
    stay = {"arrival": "2024-01-01T00:00", "departure": "2024-01-01T02:00"}
    return {"energy_kwh": 59, "power_kw": 7, "soc_arrival": 0.36, "soc_departure": 0.8, **stay, **keys}


@pytest.mark.parametrize("kind", ["qp", "idle", "self_consumption"])
def test_a_car_that_cannot_be_filled_in_time_reports_its_shortfall(kind):
    """21.24 kWh and two hours at 7 kW make 35.24 kWh, 11.96 short of 47.2."""
    site, steps = run_site({"ev": [car()], "tariff": {"buy_per_kwh": 0.2}, "control": kind})
    assert 59 * steps.ev1_soc[1] == pytest.approx(35.24)
    assert site["vehicles"] == [{"name": "EV1", "visits": 1, "short_visits": 1, "short_kwh": pytest.approx(11.96)}]
    assert steps.grid_kw.tolist() == pytest.approx([7, 7, 0])


def test_a_daily_car_charges_in_the_cheap_hours_of_its_overnight_stay():
    commuter = car(arrival="18:30", departure="07:00", weekdays="mon-fri", efficiency=0.9)
    prices = {"periods": [{"value": 0.3}, {"value": 0.1, "hours": [23, 5]}]}
    site, _ = run_site({"ev": [commuter], "tariff": {"buy_per_kwh": prices}}, steps=168)
    assert (site["vehicles"][0]["visits"], site["ev_short_kwh"]) == (5, 0)
    assert site["cost"] == pytest.approx(5 * 0.1 * 0.44 * 59 / 0.9)


def test_the_taper_follows_its_exponential():
    tapering = car(soc_arrival=0.8, soc_departure=1.0, taper_soc=0.8)
    assert run_site({"ev": [tapering]})[1].ev1_soc[1] == pytest.approx(1 - 0.2 * np.exp(-2 * 7 / (0.2 * 59)))


@pytest.mark.parametrize("kind", ["qp", "idle"])
def test_the_higher_priority_is_served_first_within_the_limit(kind):
    _, steps = run_site(
        {"ev": [car(priority=1), car(priority=5), car(priority=2)], "import_max_kw": 10, "control": kind}
    )
    assert steps.loc[0, ["ev1_kw", "ev2_kw", "ev3_kw"]].tolist() == pytest.approx([0, 7, 3], abs=1e-5)


def test_v2g_sells_dear_and_buys_back():
    site = {"ev": [car(soc_arrival=0.8, v2g_kw=5)], "tariff": {"buy_per_kwh": [0.5, 0.1, 0.1]}}
    assert run_site(site)[1].ev_kw.tolist() == pytest.approx([-5, 5, 0], abs=1e-5)


def test_a_tracking_weight_makes_a_car_charge_at_once():
    site = {"ev": [car(soc_departure=0.36 + 7 / 59, tracking_weight=100)], "tariff": {"buy_per_kwh": [0.5, 0.1, 0.1]}}
    assert run_site(site)[1].ev_kw[0] == pytest.approx(7, abs=0.01)


def test_a_generator_runs_when_it_is_cheaper_and_never_below_its_minimum():
    generator = {"power_kw": 10, "cost_per_kwh": 0.2, "power_min_kw": 4}
    tariff = {"buy_per_kwh": [0.1, 0.5, 0.5], "sell_per_kwh": 0}
    site, steps = run_site({"load_kw": [8, 8, 1], "generator": generator, "tariff": tariff})
    assert steps.generator_kw.tolist() == pytest.approx([0, 8, 0], abs=1e-5)
    assert site["cost"] == pytest.approx(0.8 + 1.6 + 0.5)


def test_an_island_is_prepared_for_and_its_unserved_energy_is_reported():
    assets = {"battery": {"energy_kwh": 6, "power_kw": 6, "soc_initial": 0}, "wind_kw": [0, 1, 1]}
    site, steps = run_site({"load_kw": 10, "islanded": [{"hours": [1, 3]}], "tariff": {"buy_per_kwh": 1}, **assets})
    assert steps.grid_kw.tolist() == pytest.approx([16, 0, 0])
    assert site["unserved_kwh"] == pytest.approx(20 - 6 - 2)
    assert steps.p_max_binding[1] == "islanded"


@pytest.mark.parametrize("solver", ["auto", "piqp"])
def test_a_battery_may_charge_more_slowly_than_it_discharges(solver):
    battery = {"energy_kwh": 100, "power_kw": 5, "charge_power_kw": 4, "soc_initial": 0}
    site = {"battery": battery, "tariff": {"buy_per_kwh": [0.1, 0.2, 0.9]}, "control": {"solver": solver}}
    assert run_site(site)[1].battery_kw.tolist() == pytest.approx([4, 1, -5], abs=1e-5)


def test_the_battery_keeps_its_ramp():
    battery = {"energy_kwh": 100, "power_kw": 50, "ramp_kw_per_h": 10}
    site, steps = run_site({"battery": battery, "tariff": {"buy_per_kwh": [0.1, 0.9] * 4}}, steps=8)
    assert np.abs(np.diff(steps.battery_kw, prepend=0)).max() == pytest.approx(10)
    assert site["cost"] < 0


def test_each_month_has_its_own_demand_charge():
    time = {"start": "2024-01-31T22:00", "steps": 4, "step_minutes": 60}
    site = {"load_kw": [2, 10, 0, 6], "tariff": {"demand_per_kw_month": 100}}
    assert run_site(site, time=time)[0]["demand_cost"] == pytest.approx(1000 + 600)
    shaved, _ = run_site({**site, "battery": {"energy_kwh": 4, "power_kw": 4, "soc_initial": 0}}, time=time)
    assert shaved["cost"] == pytest.approx(600 + 300, abs=0.01)


def test_time_of_use_by_weekday_and_season():
    periods = [{"value": 1}, {"value": 2, "weekdays": "sat-sun"}, {"value": 5, "months": [6], "hours": [12, 18]}]
    time = {"start": "2024-05-31", "days": 2, "step_minutes": 720}  # a Friday in May, and a Saturday in June
    _, steps = run_site({"load_kw": 1 / 12, "tariff": {"buy_per_kwh": {"periods": periods}}}, time=time)
    assert steps.cost.tolist() == pytest.approx([1, 1, 2, 3.5])
    with pytest.raises(testbed.InputError, match="no period covers 2024-05-31"):
        run_site({"load_kw": {"periods": periods[1:]}}, time=time)


def test_the_baselines():
    site = {"load_kw": [1, 1, 9], "pv_kw": [5, 0, 0], "battery": {"energy_kwh": 10, "power_kw": 5}, "import_max_kw": 6}
    assert run_site({**site, "control": "idle"})[1].grid_kw.tolist() == [-4, 1, 9]
    blind = {**site, "control": "self_consumption", "forecast": {"load": {"kind": "series", "values": 0}}}
    assert run_site(blind)[1].grid_kw.tolist() == [0, 0, 4]


def test_when_the_forecast_is_wrong_the_plant_holds_the_limits_with_the_battery_first():
    site = {"pv_kw": [9, 0, 0], "load_kw": [0, 5, 0], "battery": {"energy_kwh": 10, "power_kw": 4, "soc_final": 0.5}}
    blind = {name: {"kind": "series", "values": 0} for name in ("load", "pv")}
    _, steps = run_site({**site, "import_max_kw": 2, "export_max_kw": 2, "forecast": blind})
    assert steps.loc[0, ["battery_kw", "curtailed_kw", "grid_kw"]].tolist() == pytest.approx([4, 3, -2])
    assert steps.loc[1, ["battery_kw", "grid_kw"]].tolist() == pytest.approx([-3, 2])


@pytest.mark.parametrize("seed", range(12))
def test_a_site_with_everything_balances_and_keeps_its_limits(seed):
    rng = np.random.default_rng(seed)
    battery = {"energy_kwh": 30, "power_kw": 12, "soc_min": 0.1, "soc_initial": rng.uniform(), "charge_efficiency": 0.9}
    extras = {"power_min_kw": 3, "ramp_kw_per_h": 6, "loss_per_kw": 0.003}
    site = {
        **{key: rng.uniform(0, 20, 8) * (rng.random(8) < 0.7) for key in ("load_kw", "pv_kw", "wind_kw")},
        "battery": battery | {key: value for key, value in extras.items() if rng.random() < 0.5},
        "generator": {"power_kw": 6, "cost_per_kwh": 0.3},
        "converter": {"linear": 0.03, "quadratic_per_kw": 0.001, "standby_kw": 0.1},
        "ev": [car(departure="2024-01-01T05:30", v2g_kw=3, efficiency=0.9, taper_soc=0.5)],
        "islanded": [{"hours": [6, 7]}],
        "tariff": {"buy_per_kwh": rng.uniform(-0.05, 0.5, 8), "demand_per_kw_month": 1},
        "forecast": {"load": "noisy", "pv": "persistence"},
        "control": {"horizon_hours": 4, "peak_kw": 8} if seed % 3 else "self_consumption",
    }
    _, s = run_site({**site, "import_max_kw": 12, "export_max_kw": 9, "on_shortfall": "shed"}, steps=8)
    drawn_kw = s.load_kw - s.shed_kw + s.battery_kw + s.ev_kw + s.converter_loss_kw
    np.testing.assert_allclose(s.grid_kw, drawn_kw - s.pv_kw - s.wind_kw + s.curtailed_kw - s.generator_kw, atol=1e-9)
    assert s.grid_kw.between(s.p_min_kw - 1e-6, s.p_max_kw + 1e-6).all()
    assert s.converter_loss_kw.min() >= 0.1


def yoon(**changes):
    result = testbed.run("yoon-tracking", {"time.days": 1, **{f"microgrid.0.{k}": v for k, v in changes.items()}})
    return result.summary["microgrids"]["DCMG"], result.microgrids


def test_a_late_load_surprise_defeats_the_terminal_equality_but_not_soc_tracking():
    surprise = {
        "load_kw": {"periods": [{"value": 150}, {"value": 230, "start": "2016-06-07T20:00", "end": "2016-06-08"}]},
        "forecast": {"load": {"kind": "series", "values": 150}},
        "import_max_kw": 200,
    }
    conventional, _ = yoon(**surprise, control={"kind": "terminal_soc"})
    tracking, steps = yoon(**surprise, control={"kind": "soc_tracking", "soc_reference": 0.9})
    assert (conventional["failed_plans"] > 0, tracking["failed_plans"]) == (True, 0)
    assert steps.grid_kw.max() <= 200 + 1e-6
    assert yoon(control={"kind": "terminal_soc"})[0]["soc_end"] == pytest.approx(0.9)


def test_both_forms_of_the_qp_agree_with_each_other():
    day = {"control.horizon": "fixed", "control.soc_reference": {"daily": [0.9, 0.6]}}
    plans = [
        yoon(**day, **{"control.solver": s, "control.form": f})[1]
        for s in ("piqp", "quadprog")
        for f in ("full", "reduced")
    ]
    for plan in plans[1:]:
        np.testing.assert_allclose(plan.battery_kw, plans[0].battery_kw, atol=1e-3)


def test_soc_tracking_by_arithmetic():
    """Selling x kWh earns 0.1 x and costs w (100 x / 400)², so x = 0.1 / (2 w / 16)."""
    control = {"kind": "soc_tracking", "soc_reference": 0.5, "soc_weight": 0.02}
    site = {"battery": {"energy_kwh": 400, "power_kw": 200}, "tariff": {"buy_per_kwh": 0.1}, "control": control}
    assert run_site(site, steps=1)[1].battery_kw[0] == pytest.approx(-40, abs=1e-3)
