"""Islands, lost links and rules that cover only part of a step. Expected values are arithmetic."""

import numpy as np
import pytest

import testbed
from tests.scenarios import scenario

TWENTY_MINUTES = [{"start": "2024-01-01T00:50", "end": "2024-01-01T01:10"}]
EMPTY = {"energy_kwh": 100, "power_kw": 100, "soc_initial": 0}
CAR = {"energy_kwh": 60, "power_kw": 12, "arrival": "00:00", "departure": "02:00", "soc_arrival": 0.1}


def run(sites, hours=2, step_minutes=60):
    time = {"start": "2024-01-01", "steps": hours * 60 // step_minutes, "step_minutes": step_minutes}
    named = ({"name": name, "bus": 1, **site} for name, site in sites.items())
    return testbed.run(scenario(*named, time=time, dms={"policy": "none"}))


@pytest.fixture(scope="module")
def islands():
    priced = {"islanded": TWENTY_MINUTES, "tariff": {"buy_per_kwh": 0.1}}
    sites = {
        "bare": {"load_kw": 100},
        "shedding": {"load_kw": 100, "import_max_kw": 70, "on_shortfall": "shed"},
        "battery": {"load_kw": 60, "battery": EMPTY},
        "lossy": {"load_kw": 60, "battery": {**EMPTY, "charge_efficiency": 0.9, "discharge_efficiency": 0.9}},
        "weak": {"load_kw": 100, "battery": {"energy_kwh": 500, "power_kw": 40}},
        "generator": {"load_kw": 60, "generator": {"power_kw": 100, "cost_per_kwh": 0.5}},
        "pv": {"pv_kw": 90},
        "car": {"ev": [CAR]},
    }
    return run({name: {**site, **priced} for name, site in sites.items()}).summary["microgrids"]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("bare", {"unserved_kwh": 100 / 3, "import_kwh": 500 / 3, "limit_exceeded_kwh": 0}),
        ("shedding", {"unserved_kwh": 100 / 3, "shed_kwh": 100 / 3 + 50}),
        ("battery", {"unserved_kwh": 0, "import_kwh": 120}),
        ("lossy", {"unserved_kwh": 0, "import_kwh": 100 + 20 / 0.81}),
        ("weak", {"unserved_kwh": 20}),
        ("generator", {"unserved_kwh": 0, "generator_kwh": 20}),
        ("pv", {"curtailed_kwh": 30, "export_kwh": 150}),
        ("car", {"import_kwh": 20, "ev_short_kwh": 34}),
    ],
)
def test_an_island_of_twenty_minutes_lasts_twenty_minutes(islands, name, expected):
    assert {key: islands[name][key] for key in expected} == pytest.approx(expected, abs=1e-4)


def test_where_nothing_is_optimised_halving_the_step_changes_no_energy_and_no_bill():
    rng = np.random.default_rng(0)

    def windows(unit_hours):
        edges = (unit_hours * rng.choice(int(6 / unit_hours), 2, replace=False) for _ in range(rng.integers(3)))
        return [{"hours": hours.tolist()} for hours in edges]

    def site(number):
        # A step holds a series' mean, so only a site whose exchange is steady has prices that change within one.
        steady = number % 4 == 0
        periods = [{"value": rng.uniform(0.1, 0.4), **window} for window in [{}, *windows(0.25 if steady else 1)]]
        plain = {
            "load_kw": {"daily": rng.uniform(0, 20, 24).tolist()},
            "pv_kw": {"daily": rng.uniform(0, 20, 24).tolist()},
            "tariff": {"buy_per_kwh": {"periods": periods}},
            "control": "idle",
        }
        interrupted = {"islanded": windows(0.25), "link_lost": windows(0.25), "fallback_import_kw": 2}
        limited = {"import_max_kw": 9, "export_max_kw": 7, "on_shortfall": ("shed", "exceed")[number % 2]}
        assets = [
            {},
            {"generator": {"power_kw": 8, "power_min_kw": 3, "cost_per_kwh": 0.5}},
            {"battery": {"energy_kwh": 400, "power_kw": 6, "charge_efficiency": 0.9}, "control": "self_consumption"},
            {"ignores_limits": True},
        ]
        return plain if steady else plain | interrupted | limited | assets[rng.integers(4)]

    sites = {f"site {number}": site(number) for number in range(40)}
    hourly, halved = (run(sites, 6, minutes).summary["microgrids"] for minutes in (60, 30))
    for name, figures in hourly.items():
        keys = [key for key in figures if key.endswith("_kwh") or key in ("cost", "soc_end")]
        keys.remove("feeder_curtailed_kwh")  # a cause is given to a step as a whole
        assert {key: figures[key] for key in keys} == pytest.approx({key: halved[name][key] for key in keys}), name
    assert sum(figures["unserved_kwh"] > 0 for figures in hourly.values()) > 10


def test_a_battery_that_runs_out_before_the_island_begins_cannot_serve_it():
    site = {"load_kw": 10, "battery": {"energy_kwh": 10, "power_kw": 10}, "control": "self_consumption"}
    sites = {
        name: {**site, "islanded": [{"hours": hours}]} for name, hours in [("early", [0, 0.5]), ("late", [0.5, 1])]
    }
    assert [site["unserved_kwh"] for site in run(sites).summary["microgrids"].values()] == pytest.approx([0, 5])


def test_a_link_lost_for_a_quarter_of_a_step_holds_its_fallback_for_that_long():
    site = {"pv_kw": 100, "export_max_kw": 200, "fallback_export_kw": 20, "link_lost": [{"hours": [0.25, 0.5]}]}
    steps = run({"site": site}).microgrids
    assert steps.curtailed_kw.tolist() == pytest.approx([20, 0])
    assert steps.p_min_kw.tolist() == pytest.approx([-155, -200])


def rule(kind, begin, end, **keys):
    return {"kind": kind, "hours": [begin, end], **keys}


# Rules, the battery's power and what it holds, its mean power in the first hour, and the energy missed by each rule.
RULES = {
    "charge": ([rule("charge", 0.5, 1, power_kw=8)], 30, 50, 4, [0]),
    "both ways": ([rule("charge", 0, 0.25, power_kw=8), rule("discharge", 0.25, 1, power_kw=4)], 30, 50, -1, [0, 0]),
    "net zero": ([rule("net_zero", 0, 0.5)], 30, 50, -10, [0]),
    "too weak": ([rule("net_zero", 0, 0.5)], 12, 50, -6, [4]),
    "two peaks": ([rule("peak", 0, 0.5, power_kw=12), rule("peak", 0.5, 1, power_kw=16)], 30, 50, -6, [0, 0]),
    "empty": ([rule("peak", 0, 0.5, power_kw=12), rule("peak", 0.5, 1, power_kw=16)], 30, 0, 0, [4, 2]),
    "too much response": ([rule("demand_response", 0, 0.5, energy_kwh=9)], 12, 50, -12, [3]),
}


@pytest.fixture(scope="module")
def ruled():
    """A load of 20 kW, and a battery whose wear keeps it at rest."""
    sites = {
        name: {
            "load_kw": 20,
            "battery": {"energy_kwh": 100, "power_kw": power_kw, "soc_initial": held_kwh / 100, "wear_per_kwh": 1},
            "control": {"rules": rules},
        }
        for name, (rules, power_kw, held_kwh, _, _) in RULES.items()
    }
    return run(sites, hours=1)


@pytest.mark.parametrize("name", RULES)
def test_a_rule_holds_for_the_part_of_a_step_that_it_covers(ruled, name):
    *_, battery_kw, missed_kwh = RULES[name]
    assert ruled.microgrids.set_index("microgrid").battery_kw[name] == pytest.approx(battery_kw, abs=1e-5)
    missed = [one["missed_kwh"] for one in ruled.summary["microgrids"][name]["rules"]]
    assert missed == pytest.approx(missed_kwh, abs=1e-5)
