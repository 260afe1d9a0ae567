"""The `active` and `forecast` policies in the loop, and the terms of contracts under every policy."""

import numpy as np
import pandas as pd
import pytest

import testbed
from tests.circuits import circuit, written
from tests.networks import Referee, network
from tests.scenarios import scenario

BY_NEED = ("active", "forecast")
TARIFF = {"buy_per_kwh": 0.3, "sell_per_kwh": 0.05}
SUN = np.array([0, 0, 0.1, 0.6, 1, 1, 0.6, 0.1, 0, 0, 0, 0])


def park(pv_kw=1000, **keys):
    return {"load_kw": 0, "pv_kw": pv_kw, "tariff": TARIFF, **keys}


def run(*sites, steps=1, load_scale=0.3, feeder=None, **dms):
    return testbed.run(scenario(*sites, steps=steps, dms=dms, load_scale=load_scale, **(feeder or {})))


def exports_kw(result):
    return -result.microgrids.grid_kw.to_numpy().reshape(result.summary["steps"], -1)


def highest_pu(result, step=0):
    buses = [site["bus"] for site in result.summary["microgrids"].values()]
    return Referee(network("ieee33"), buses).extremes(0.3, -exports_kw(result)[step])[1]


def test_active_leaves_alone_what_breaks_nothing():
    result = run(park([300, 2000], export_max_kw=2500), steps=2, policy="active")
    assert list(result.microgrids.p_min_binding) == ["connection", "bus 18 v_max"]
    assert exports_kw(result)[0, 0] == 300
    assert highest_pu(result, 1) == pytest.approx(1.05, abs=3e-5)


def test_limits_ahead_let_a_battery_wait_for_noon():
    """Nothing in the price makes it wait. With 400 kWh free at noon, it saves 400 kWh."""
    battery = {"energy_kwh": 400, "power_kw": 400, "soc_initial": 0}
    sunny = park(list(1400 * SUN))
    without, stored = (run(site, steps=12, policy="active") for site in (sunny, sunny | {"battery": battery}))
    lost_kwh = [result.microgrids.curtailed_kw.sum() for result in (without, stored)]
    assert lost_kwh[0] - lost_kwh[1] == pytest.approx(400, abs=1)
    assert without.summary["needed_curtailed_kwh"] == pytest.approx(lost_kwh[0], rel=1e-4)


@pytest.mark.parametrize("policy", BY_NEED)
def test_cars_are_charged_in_turn_through_a_line_that_cannot_carry_them_all(policy):
    car = {"energy_kwh": 200, "power_kw": 100, "arrival": "00:00:00", "departure": "08:00:00", "soc_arrival": 0.25}
    homes = [{"load_kw": 5, "ev": [car], "tariff": {"buy_per_kwh": list(np.linspace(0.3, 0.1, 9))}}] * 4
    line = {"line": [{"buses": [17, 18], "rating_a": 7}]}
    unlimited, result = (run(*homes, steps=9, feeder=line, policy=name) for name in ("none", policy))
    assert unlimited.summary["new_violation_steps"] > 0 == result.summary["violation_steps"]
    assert sum(site["ev_short_kwh"] for site in result.summary["microgrids"].values()) < 0.01


@pytest.mark.parametrize("trouble", [{"ignores_limits": True}, {"link_lost": [{"hours": [0, 24]}]}])
def test_under_active_the_others_make_up_for_a_site_that_no_limit_reaches(trouble):
    result = run(park(600, fallback_export_kw=600, **trouble), park(bus=17), policy="active")
    assert exports_kw(result)[0, 0] == pytest.approx(600)
    assert highest_pu(result) == pytest.approx(1.05, abs=3e-5)


def test_a_site_that_ignores_active_limits_is_blamed_when_the_others_cannot_make_up():
    result = run(park(2000, ignores_limits=True), park(300, bus=17), policy="active")
    assert result.summary["violation_causes"] == {"breach": 1}
    assert exports_kw(result)[0] == pytest.approx([2000, 0])


def test_the_breach_is_blamed_although_another_line_is_overloaded_today():
    lines = {"line": [{"index": 17, "rating_a": 10}, {"index": 21, "rating_a": 1.75}]}
    result = run({"pv_kw": 700, "ignores_limits": True}, steps=2, load_scale=0.4, feeder=lines)
    assert result.summary["loading_max_pct"] == pytest.approx(298, abs=1)
    assert result.summary["violation_causes"] == {"breach": 2}
    assert [bound["bound"] for bound in result.summary["standing_bounds"]] == ["line 21 (21-22)"]


@pytest.mark.parametrize("policy", BY_NEED)
def test_a_future_that_the_dms_is_not_shown_changes_no_present_limit(policy):
    now, limits = 16, []
    for later in (1.0, 0.3):
        scale = np.where(np.arange(24) > now, later, 1.0)
        sites = [
            park(
                list(1500 * np.tile(SUN, 2) * scale),
                bus=bus,
                load_kw=list(50 / scale),
                forecast={"pv": "persistence", "load": "persistence"},
            )
            | {"battery": {"energy_kwh": 500, "power_kw": 200}}
            for bus in (14, 18)
        ]
        sites[0]["pv_kw"][0] = sites[1]["pv_kw"][0] = 1500  # what is installed is known, and is the same
        time = {"start": "2024-01-01", "steps": 24, "step_minutes": 120}
        dms = {"policy": policy, "site_forecast": "persistence"}
        result = testbed.run(scenario(*sites, time=time, dms=dms, load_scale=0.3))
        limits.append(result.microgrids[["p_min_kw", "p_max_kw", "grid_kw"]])
    pd.testing.assert_frame_equal(*(table.iloc[: 2 * (now + 1)] for table in limits))
    assert limits[0].p_min_kw.iloc[2 * now] > -1000 and not limits[0].equals(limits[1])


def test_a_violation_outside_the_margin_is_the_forecasts():
    """The depot may charge at noon because its neighbour is sure to export. On the second day it is overcast."""
    load_kw = list(np.tile(SUN == 1, 2) * 900.0)
    sites = park(list(np.append(900 * SUN, 0 * SUN))), {"bus": 17, "load_kw": load_kw, "on_shortfall": "shed"}
    time = {"start": "2024-01-01", "steps": 24, "step_minutes": 120}
    for kind, causes in (("perfect", set()), ("persistence", {"forecast"})):
        result = testbed.run(
            scenario(*sites, time=time, dms={"policy": "forecast", "site_forecast": kind}, load_scale=0.3)
        )
        assert set(result.feeder.violation_cause.iloc[12:].dropna()) == causes


@pytest.mark.parametrize("policy", ["joint", "static", "independent", *BY_NEED])
def test_a_promise_is_never_cut_and_what_it_breaks_is_its_own(policy):
    kept = run(park(promised_export_kw=800), park(bus=17), policy=policy)
    assert exports_kw(kept)[0, 0] >= 800
    assert kept.summary["violation_steps"] == (policy == "independent")
    broken = run(park(2000, promised_export_kw=1500), park(bus=17), policy=policy)
    assert exports_kw(broken)[0, 0] == pytest.approx(1500)
    assert broken.summary["violation_causes"] == {"promise": 1}


@pytest.mark.parametrize("policy", ["joint", *BY_NEED])
def test_a_promised_import_is_on_top_of_the_load(policy):
    result = run({"load_kw": [300, 900], "promised_import_kw": 42}, steps=2, policy=policy)
    assert (result.microgrids.p_max_kw.fillna(np.inf) >= [342, 942]).all()
    assert list(result.feeder.violation_cause.fillna("")) == ["", "promise"]


@pytest.mark.parametrize("policy", BY_NEED)
def test_a_customer_may_draw_todays_load_through_a_line_that_it_overloads(policy):
    car = {"energy_kwh": 400, "power_kw": 100, "arrival": "00:00:00", "departure": "01:00:00", "soc_arrival": 0.1}
    site = {"replaces_load": True, "load_kw": 90, "load_kvar": 40, "ev": [car]}
    result = run(site, load_scale=1, feeder={"v_min_pu": 0.9, "line": [{"index": 17, "rating_a": 4}]}, policy=policy)
    row = result.microgrids.iloc[0]
    assert (row.limit_exceeded_kw, row.shed_kw) == (0, 0)
    assert 90 <= row.grid_kw < 92.5  # the tolerance is 2% of the rating
    assert result.summary["violation_causes"] == {"feeder": 1}


THREE_HOUSES = """New Circuit.c basekv=0.4 pu=1 mvasc3=1e4 mvasc1=1e4
New Line.street bus1=sourcebus bus2=b r1=0.2 x1=0.02 r0=0.8 x0=0.08 c1=0 c0=0
New Load.one phases=1 bus1=b.1 kv=0.23 kw=10 pf=1 vminpu=0.5
New Load.two phases=1 bus1=b.2 kv=0.23 kw=10 pf=1 vminpu=0.5
New Load.three phases=1 bus1=b.3 kv=0.23 kw=10 pf=1 vminpu=0.5
Set voltagebases=[0.4]
Calcv
"""


@pytest.mark.parametrize("policy", BY_NEED)
def test_limits_are_not_blamed_for_a_load_that_loses_the_balance_of_its_neighbours(policy):
    """Its 43 A meet 0.2 ohm beside the other two, which is 4%; and 0.4 ohm alone, which is 8%."""
    houses = [{"at_load": name, "pv_kw": pv_kw} for name, pv_kw in (("one", 0), ("two", 10), ("three", 10))]
    feeder = {"source": str(written(THREE_HOUSES)), "load_scale": 1}
    time = {"start": "2016-06-09", "steps": 1, "step_minutes": 60}
    sites = [{"name": house["at_load"], "tariff": TARIFF, **house} for house in houses]
    result = testbed.run({"time": time, "feeder": feeder, "microgrid": sites, "dms": {"policy": policy}})
    assert result.feeder.v_min_pu.iloc[0] == pytest.approx(0.918, abs=2e-3)
    assert result.summary["violation_causes"] == {"own_load": 1}


@pytest.mark.parametrize("policy", ["joint", *BY_NEED])
def test_the_last_in_of_those_that_affect_a_bound_is_first_out(policy):
    sites = park(700, queue=2), park(700, bus=17, queue=3), park(700, bus=16, queue=1), park(700, bus=2, queue=9)
    first_kw = exports_kw(run(*sites, policy=policy, share="lifo"))[0]
    assert first_kw[[1, 2, 3]] == pytest.approx([0, 700, 700]) and 100 < first_kw[0] < 700
    in_file_order = exports_kw(run(*(site | {"queue": None} for site in sites), policy=policy, share="lifo"))[0]
    assert in_file_order[[0, 2, 3]] == pytest.approx([700, 0, 700])


def test_pro_rata_cuts_the_same_share_of_what_each_wants():
    result = run(park(1200), park(400, bus=16), policy="active", share="proportional")
    kept = exports_kw(result)[0] / [1200, 400]
    assert kept[0] == pytest.approx(kept[1]) and kept[0] < 0.8
    assert highest_pu(result) == pytest.approx(1.05, abs=3e-5)


@pytest.mark.parametrize(("existing", "added_pu"), [("hold", 0), ("tolerate", 0.005)])
def test_a_standing_bound_moves_out_by_the_tolerance_and_still_binds(existing, added_pu):
    """At its nominal load the feeder reaches 0.91309 pu at bus 18."""
    result = run({"load_kw": 0}, load_scale=1, existing_violations=existing)
    standing = result.summary["standing_bounds"][0]
    assert (standing["bound"], standing["worst"]) == ("bus 18 v_min", pytest.approx(0.91309, abs=1e-5))
    v_min = Referee(network("ieee33"), [18]).extremes(1.0, result.microgrids.p_max_kw)[0]
    assert v_min == pytest.approx(0.91309 - added_pu, abs=3e-5)


def test_a_bound_that_holds_today_gets_no_tolerance():
    result = run({"load_kw": 0}, load_scale=1, feeder={"v_min_pu": 0.9135}, existing_violations="tolerate")
    assert [bound["bound"] for bound in result.summary["standing_bounds"]] == ["bus 18 v_min"]
    assert result.microgrids.p_max_binding.iloc[0] == "bus 17 v_min"


@pytest.mark.parametrize("policy", BY_NEED)
def test_a_new_load_that_fits_comes_before_its_neighbours_battery(policy):
    battery = {"energy_kwh": 4000, "power_kw": 2000, "soc_initial": 0}
    trader = {
        "bus": 17,
        "load_kw": 0,
        "battery": battery,
        "tariff": {"buy_per_kwh": [0.1, 1], "sell_per_kwh": [0, 0.9]},
    }
    result = run({"load_kw": 200}, trader, steps=2, policy=policy)
    assert result.microgrids.limit_exceeded_kw.sum() == 0 == result.summary["violation_steps"]
    assert 0 < -exports_kw(result)[0, 1] < 1000


@pytest.mark.parametrize("passes", [16, 0])
def test_a_car_is_cut_so_that_a_ganged_regulator_does_not_raise_another_phase_too_far(passes, monkeypatch):
    """The regulator watches phase 1. With no passes on the slopes, the last resort must do it alone."""
    monkeypatch.setattr("dms.sizing.trimming._PASSES", passes)
    script = circuit(
        "New Line.weak bus1=a bus2=c r1=3 x1=1 r0=3 x0=1 length=1 units=km\n"
        "New Transformer.reg buses=[c r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01 %loadloss=0.001\n"
        "New RegControl.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60\n"
        "New Load.l bus1=r kv=12.47 kw=100"
    )
    car = {"energy_kwh": 3000, "power_kw": 1000, "soc_arrival": 0.1, "arrival": "01:00", "departure": "03:00"}
    site = {"bus": "r", "phases": [1], "ev": [car], "control": "self_consumption"}
    unlimited, result = (
        testbed.run(scenario(site, dms={"policy": policy}, source=str(written(script)), v_min_pu=0.9))
        for policy in ("none", "active")
    )
    assert unlimited.summary["v_max_pu"] > 1.06 and result.summary["violation_steps"] == 0
    assert result.microgrids.grid_kw.iloc[1] >= 200 and "v_max" in result.microgrids.p_max_binding.iloc[1]
