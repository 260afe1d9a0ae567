"""A battery that the utility runs, against arithmetic, OpenDSS and the same study without it."""

import numpy as np
import pytest

import testbed
from testbed.report.verdict import closing_summary
from tests.circuits import OpenDss, circuit, written
from tests.scenarios import scenario

KVA, V_MAX_PU, EFFICIENCY = 50, 1.05, 0.95
STREET = circuit(
    f"New Transformer.t buses=[a n0] conns=[delta wye] kvs=[12.47 .4] kvas=[{KVA} {KVA}] xhl=4 normhkva={KVA}\n"
    "New Line.l1 bus1=n0 bus2=n1 r1=0.3 x1=0.2 r0=0.9 x0=0.4 length=0.5 units=km normamps=400\n"
    "New Line.l2 bus1=n1 bus2=n2 r1=0.3 x1=0.2 r0=0.9 x0=0.4 length=0.3 units=km normamps=400\n"
    "New Load.l bus1=n1 kv=0.4 kw=1 pf=1"
)
TARIFF = {"buy_per_kwh": 0.24, "sell_per_kwh": 0.08}
SUN = np.array([0, 0, 0.5, 1, 1, 0.5, 0, 0])
PV = [{"bus": "n2", "phases": [k], "load_kw": 0, "pv_kw": list(kw * SUN)} for k, kw in ((1, 15), (2, 14), (3, 15))]
CAR = {"energy_kwh": 60, "power_kw": 15, "soc_arrival": 0.5, "arrival": "04:00", "departure": "06:00"}
HOMES = [{"bus": "n0", "load_kw": 4, "ev": [CAR]}] * 4  # 77 kW for two hours


def battery(energy_kwh=100, soc_initial=0, bus="n2", **site):
    efficiencies = {"charge_efficiency": EFFICIENCY, "discharge_efficiency": EFFICIENCY}
    store = {"energy_kwh": energy_kwh, "power_kw": 40, "soc_initial": soc_initial, **efficiencies}
    return {"name": "Store", "bus": bus, "role": "support", "battery": store, **site}


def study(*sites, **dms):
    sites = [{"tariff": TARIFF, **site} for site in sites]
    dms = {"policy": "active", "share": "max_total", **dms}
    return scenario(*sites, steps=len(SUN), dms=dms, source=str(written(STREET)), v_min_pu=0.9, v_max_pu=V_MAX_PU)


def run(*sites, **dms):
    return testbed.run(study(*sites, **dms))


def total(result, key):
    return sum(site[key] for site in result.summary["microgrids"].values())


def highest_pu(result):
    """By OpenDSS, which takes the battery as three equal loads."""
    p_kw = result.microgrids.grid_kw.to_numpy().reshape(len(SUN), -1)
    q_kvar = np.reshape(result.microgrids.get("grid_kvar", 0 * p_kw), p_kw.shape)
    referee, spread = OpenDss(STREET, ["n2.1", "n2.2", "n2.3"]), np.vstack([np.eye(3), np.full(3, 1 / 3)])
    nodes = [f"n{bus}.{k}" for bus in range(3) for k in (1, 2, 3)]
    return max(referee.solve(1, p @ spread, q @ spread).vm_pu(nodes).max() for p, q in zip(p_kw, q_kvar, strict=True))


@pytest.fixture(scope="module")
def unsupported():
    return run(*PV)


@pytest.mark.parametrize("policy", ["active", "forecast"])
def test_the_battery_takes_what_would_be_curtailed(policy):
    result, without = run(*PV, battery(), policy=policy), run(*PV, policy=policy)
    assert result.summary["violation_steps"] == 0 and highest_pu(result) < V_MAX_PU + 1e-6
    assert total(result, "curtailed_kwh") < 0.25 * total(without, "curtailed_kwh")
    at_rest = result.summary["support"]["without"]
    assert at_rest["curtailed_kwh"] == pytest.approx(total(without, "curtailed_kwh"), rel=1e-3)

    own, others = result.read_microgrids("Store"), result.microgrids.query("microgrid != 'Store'")
    assert own.p_min_kw.max() > 0 and np.allclose(own.grid_kw, own.p_min_kw, atol=1e-6)
    assert not (others.p_min_kw > 0).any() and not (others.p_max_kw < 0).any()
    assert "Store" not in result.limits.index and "firm" not in " ".join(result.summary["notes"])


def test_a_full_battery_makes_room_before_the_sun(unsupported):
    result = run(*PV, battery(energy_kwh=10, soc_initial=1))
    assert result.read_microgrids("Store").soc.iloc[:3].min() == pytest.approx(0, abs=1e-6)
    saved_kwh = total(unsupported, "curtailed_kwh") - total(result, "curtailed_kwh")
    assert saved_kwh == pytest.approx(10 / EFFICIENCY, rel=0.03)  # it stands beside the PV


def test_reactive_power_wins_more(unsupported):
    small = battery(energy_kwh=1)
    result = run(*PV, small | {"inverter": {"kva": 10}})
    own = result.read_microgrids("Store")
    assert result.summary["violation_steps"] == 0 and highest_pu(result) == pytest.approx(V_MAX_PU, abs=2e-4)
    assert own.grid_kvar.max() > 5 and np.hypot(own.grid_kw, own.grid_kvar).max() < 10 + 1e-6
    assert total(result, "curtailed_kwh") < total(run(*PV, small), "curtailed_kwh") - 5


def test_with_nothing_to_relieve_it_runs_for_its_tariff():
    prices = [0.1, 0.1, 0.1, 0.1, 0.3, 0.3, 0.3, 0.3]
    result = run(battery(energy_kwh=19, bus="n0", tariff={"buy_per_kwh": prices}))
    assert result.summary["total_cost"] == pytest.approx(0.1 * 19 / EFFICIENCY - 0.3 * 19 * EFFICIENCY)
    assert result.summary["support"]["sites"]["Store"]["cycles"] == pytest.approx(1)
    assert "this study does not need it" in closing_summary(result)


def test_it_holds_charge_for_cars_that_would_overload_the_transformer():
    heedless = [home | {"ignores_limits": True} for home in HOMES]
    result = run(*heedless, battery(bus="n0"))
    assert result.summary["support"]["without"]["violation_steps"] == 2
    assert result.summary["violation_steps"] == 0 == total(result, "ev_short_kwh")
    assert "violations from 2 to 0 steps" in closing_summary(result)
    referee = OpenDss(STREET, ["n0.1", "n0.2", "n0.3"])
    for drawn_kw in result.microgrids.grid_kw.to_numpy().reshape(len(SUN), -1).sum(axis=1):
        assert referee.solve(1, np.full(3, drawn_kw / 3)).amps("transformer.t")[1][:3].max() < KVA / 0.4 / 3**0.5


def test_a_wrong_forecast_does_less_and_breaks_nothing():
    evening = [home | {"load_kw": [1, 1, 1, 1, 8, 8, 1, 1]} for home in HOMES]
    foreseen, wrong = (run(*evening, battery(bus="n0"), site_forecast=kind) for kind in ("perfect", "persistence"))
    alone = run(*evening, site_forecast="persistence")
    assert alone.summary["violation_steps"] == 0 == wrong.summary["violation_steps"]
    assert total(foreseen, "ev_short_kwh") + 1 < total(wrong, "ev_short_kwh") < total(alone, "ev_short_kwh") - 1


@pytest.mark.parametrize("policy", ["active", "forecast"])
def test_it_rests_while_its_link_is_lost(policy):
    lost = [{"start": "2024-01-01T03:00", "end": "2024-01-01T04:00"}]
    result = run(*PV, battery(link_lost=lost), policy=policy)
    drawn_kw = result.read_microgrids("Store").grid_kw
    assert result.summary["violation_steps"] == 0 == drawn_kw.iloc[3] and drawn_kw.iloc[4] > 1


@pytest.mark.parametrize("policy", ["active", "forecast"])
def test_stepping_gives_the_same(policy):
    case = study(*PV, battery(energy_kwh=20), policy=policy)
    simulation = testbed.Simulation(case)
    for _ in SUN:
        simulation.step()
    assert np.allclose(simulation.result().microgrids.grid_kw, testbed.run(case).microgrids.grid_kw)


def test_under_another_policy_the_verdict_says_what_it_needs():
    result = run(*PV, battery(), policy="joint")
    assert 'role = "support" needs dms.policy = "active" or "forecast"' in closing_summary(result)
    assert "support" not in result.summary


@pytest.mark.parametrize(
    ("site", "words"), [({"battery": None}, "needs a battery"), ({"pv_kw": 5}, "cannot have pv_kw")]
)
def test_a_support_site_is_a_battery_alone(site, words):
    with pytest.raises(testbed.InputError, match=words):
        run({key: value for key, value in (battery() | site).items() if value})


def test_trading_on_a_wrong_forecast_costs_the_neighbours_nothing():
    """The price is best at noon, and the DMS expects no sun before it comes."""
    noon = {"buy_per_kwh": list(0.1 + 0.3 * SUN)}
    result = run(*PV, battery(soc_initial=1, tariff=noon), site_forecast="persistence")
    curtailed_kw = result.microgrids.curtailed_kw.groupby("time").sum()
    assert (
        curtailed_kw <= run(*PV, site_forecast="persistence").microgrids.curtailed_kw.groupby("time").sum() + 0.01
    ).all()
