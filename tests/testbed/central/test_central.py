import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from scipy.optimize import minimize

import testbed
from feeders.builtin import dc21, ieee33
from testbed.errors import InputError
from tests.scenarios import eight_sites, scenario

pytest.importorskip("cvxpy")

BATTERY = {"energy_kwh": 1000, "power_kw": 500, "charge_efficiency": 0.95, "discharge_efficiency": 0.95}
SELLER = {"pv_kw": 4000, "tariff": {"buy_per_kwh": 0.1}}


def central(study, **table):
    return testbed.run(study, {"dms.policy": "central", **{f"central.{key}": value for key, value in table.items()}})


def nonlinear_cost(study):
    """Gil-González's eqs. 1-10 by SLSQP, with a DC power flow of its own. Powers are in MW."""
    net, hours = dc21(), study.time.step_minutes / 60
    g = np.zeros((22, 22))
    for a, b, ohm in zip(net.line.from_bus, net.line.to_bus, net.line.r_ohm_per_km, strict=True):
        g[np.ix_([a, b], [a, b])] += 13.2**2 / ohm * np.array([[1, -1], [-1, 1]])
    z = np.linalg.inv(g[2:, 2:])

    def series(table):
        return np.reshape(table.daily, (round(24 / hours), -1)).mean(axis=1)

    price = series(study.central.source_price_per_kwh)
    steps, (wind, pv, *stores) = len(price), study.microgrid
    load = np.outer(series(study.feeder.load_scale), net.load.set_index("bus").p_mw.reindex(range(2, 22)).fillna(0))
    at = [site.bus - 2 for site in study.microgrid]

    def source(x):
        injected, v = -load.astype(x.dtype), 1.0
        injected[:, at] += x.reshape(-1, steps).T
        for _ in range(15):
            v = 1 + (injected / v) @ z
        assert 0.95 < v.real.min() < v.real.max() < 1.05
        return -(injected / v).sum(axis=1)

    def slopes(x):
        by_site = [source(x + 1e-20j * np.repeat(row, steps)).imag / 1e-20 for row in np.eye(len(at))]
        return np.hstack([np.diag(column) for column in by_site])

    bounds = [(0, kw / 1000) for kw in (*series(wind.wind_kw), *series(pv.pv_kw))]
    constraints = [{"type": "ineq", "fun": source, "jac": slopes}]
    for number, battery in enumerate((site.battery for site in stores), 2):
        bounds += [(-battery.charge_power_kw / 1000, battery.power_kw / 1000)] * steps
        used = np.kron(np.eye(len(at))[number], np.tri(steps)) * hours * 1000 / battery.energy_kwh
        rows = np.vstack([used[:-1], -used[:-1]])
        room = np.repeat([1 - battery.soc_initial, battery.soc_initial - battery.soc_min], steps - 1)
        constraints += [
            {"type": "ineq", "fun": lambda x, a=rows, b=room: a @ x + b, "jac": lambda x, a=rows: a},
            {"type": "eq", "fun": lambda x, a=used[-1]: a @ x, "jac": lambda x, a=used[-1]: a},
        ]
    found = minimize(
        lambda x: price @ source(x),
        np.zeros(len(bounds)),
        jac=lambda x: price @ slopes(x),
        method="SLSQP",
        bounds=bounds,
        constraints=constraints,
        options={"ftol": 1e-10, "maxiter": 500},
    )
    assert found.success
    return 1000 * hours * found.fun


@pytest.mark.parametrize("name", ["gil-s1", "gil-s2", "gil-s3", "gil-s4"])
def test_sdp_cone_and_a_nonlinear_solve_agree(name):
    study = testbed.load_scenario(name, {"time.step_minutes": 240})
    expected = nonlinear_cost(study)
    for model in ("cone", "sdp"):
        figures = central(study, model=model).summary["central"]
        assert figures["cost"] == pytest.approx(expected, rel=1e-5)
        assert figures["lower_bound"] == pytest.approx(expected, rel=1e-5)
        assert figures["iterations"] == 0  # so the voltages are the relaxation's own
        assert figures["voltage_gap_pu"] < 1e-6
    assert figures["eigenvalue_ratio"] < 1e-8


def test_overvoltage_is_held_between_the_bound_and_safe_limits():
    study = eight_sites("2016-06-09", days=1)
    summary = central(study).summary
    assert summary["violation_steps"] == 0
    assert summary["v_max_pu"] == pytest.approx(1.05, abs=1e-6)
    assert summary["central"]["voltage_gap_pu"] < 1e-6
    assert summary["central"]["lower_bound"] < summary["total_cost"] < testbed.run(study).summary["total_cost"]


def test_one_site_exports_up_to_where_runpp_reaches_the_band():
    result = central(scenario(SELLER, steps=1, load_scale=0.4))
    net = ieee33()
    net.load.scaling = 0.4
    pp.create_sgen(net, 18, -result.microgrids.grid_kw.iloc[0] / 1000)
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-6)


@pytest.mark.parametrize("objective", ["sites", "losses"])
def test_the_cone_is_exact_with_transformers_taps_charging_and_ratings(objective):
    net = pn.create_cigre_network_mv()
    net.trafo["vn_lv_kv"] = 20.4
    net.trafo[["pfe_kw", "i0_percent"]] = 20.0, 0.2
    buyer = {"bus": 5, "battery": {"energy_kwh": 20000, "power_kw": 8000, "soc_initial": 0.0}}
    buyer["tariff"] = {"buy_per_kwh": [0.1, 0.3], "sell_per_kwh": 0.0}
    buyer["load_kw"] = [100, 6000]
    study = scenario(buyer, steps=2, source=net, load_scale=0.3, v_min_pu=0.9, v_max_pu=1.1)
    summary = central(study, objective=objective).summary
    figures = summary["central"]
    assert summary["violation_steps"] == 0
    assert figures["lower_bound"] == pytest.approx(figures["cost"], rel=1e-5)
    if objective == "sites":
        assert summary["loading_max_pct"] == pytest.approx(100, abs=1e-3)


def test_a_meshed_dc_feeder_is_exact():
    net = dc21()
    pp.create_line_from_parameters(net, 9, 17, 1.0, 1.5, 0.0, 0.0, 1.0)
    study = scenario({"bus": 17, "battery": BATTERY}, steps=2, source=net)
    sdp, cone = (central(study, objective="losses", model=model).summary["central"] for model in ("sdp", "cone"))
    assert sdp["cost"] == pytest.approx(cone["cost"], rel=1e-5)
    assert cone["lower_bound"] == pytest.approx(cone["cost"], rel=1e-5)


def test_a_step_beyond_help_is_made_no_worse_and_the_others_are_held():
    site = {"battery": {"energy_kwh": 100, "power_kw": 50, "soc_initial": 0.0}, "tariff": {"buy_per_kwh": [1, 2, 9]}}
    result = central(scenario(site, load_scale=[1.0, 0.58, 0.3]))
    assert result.feeder.violation.tolist() == [True, False, False]
    assert result.microgrids.grid_kw.iloc[0] == pytest.approx(0, abs=0.1)
    assert result.feeder.v_min_pu.iloc[1] == pytest.approx(0.95, abs=1e-6)


def test_an_empty_battery_cannot_hold_the_band_and_says_so():
    summary = central(scenario({"battery": {**BATTERY, "soc_initial": 0.0}}, load_scale=0.62)).summary
    assert summary["violation_steps"] == 3
    assert summary["central"]["lower_bound"] is None
    assert any("no schedule was found" in note for note in summary["notes"])


def test_on_a_strong_feeder_every_asset_runs_as_the_site_would_run_it():
    site = {
        "load_kw": [50, 80, 120, 60],
        "battery": {**BATTERY, "energy_kwh": 60, "power_kw": 30},
        "generator": {"power_kw": 40, "cost_per_kwh": 0.25, "power_min_kw": 10},
        "ev": [{"energy_kwh": 40, "power_kw": 11, "arrival": "00:00", "departure": "03:00", "soc_arrival": 0.5}],
        "islanded": [{"start": "2024-01-01T03:00:00", "end": "2024-01-01T04:00:00"}],
        "tariff": {"buy_per_kwh": [0.1, 0.2, 0.4, 0.2], "sell_per_kwh": 0.05, "demand_per_kw_month": 0.05},
    }
    study = scenario(site, steps=4, load_scale=0.2)
    assert central(study).summary["total_cost"] == pytest.approx(testbed.run(study).summary["total_cost"], rel=1e-5)


def test_a_receding_horizon_matches_the_whole_study_unless_its_forecast_is_wrong():
    site = {**SELLER, "pv_kw": [3000, 2000, 0], "battery": BATTERY, "tariff": {"buy_per_kwh": [0.1, 0.2, 0.3]}}
    whole = central(scenario(site, load_scale=0.4)).summary["central"]
    receding = central(scenario(site, load_scale=0.4), horizon="receding").summary["central"]
    assert receding["cost"] == pytest.approx(whole["cost"], rel=1e-5)
    misled = scenario({**site, "forecast": {"pv": {"kind": "persistence"}}}, load_scale=0.4)
    assert central(misled, horizon="receding").summary["central"]["voltage_gap_pu"] > 1e-3


def test_least_powers_and_rules_give_jungs_optimum():
    summary = central("jung-rules").summary
    assert summary["total_cost"] == pytest.approx(24370.766, abs=0.01)  # Jung and Yoon have 24,370.8
    assert summary["microgrids"]["ETRI"]["rules"][0]["missed_steps"] == 0


def test_no_sites():
    summary = central(scenario(steps=1), objective="losses").summary
    assert summary["central"]["cost"] == pytest.approx(202.677, abs=1e-3)  # Baran and Wu's base case


def meshed():
    net = ieee33()
    net.line.in_service = True
    return net


@pytest.mark.parametrize(
    ("study", "table", "words"),
    [
        (lambda: scenario(SELLER, source=meshed()), {"model": "cone"}, "meshed; open its loops"),
        (lambda: scenario(SELLER), {"model": "sdp"}, 'use "cone"'),
        (lambda: scenario(SELLER, steps=8760), {"model": "cone"}, "shorten the study"),
        (lambda: scenario(*[SELLER] * 4, steps=8760), {}, "may have 8,750 steps"),
        (lambda: scenario(SELLER), {"objective": "source"}, "needs source_price_per_kwh"),
    ],
)
def test_refusals_give_the_remedy(study, table, words):
    with pytest.raises(InputError, match=words):
        central(study(), **table)
