"""The `active` and `forecast` policies on random streets, with plain OpenDSS as the referee."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

import testbed
from tests.circuits import REGULATED, OpenDss, circuit, written
from tests.scenarios import scenario

BAND, AMPS, BUSES, SITES, MARGIN = (0.94, 1.08), 90, 8, 6, 0.2
VOLT_VAR, KVA = ([0.92, 0.98, 1.02, 1.08], [-0.44, 0, 0, 0.44]), 30
SUN = np.array([0, 0.5, 1.0])


class Street:
    """A random tree of cables behind a transformer, and behind regulators if `taps`. Its sites are single-phase."""

    def __init__(self, seed, taps=False, inverters=False, batteries=True):
        rng = np.random.default_rng(seed)
        r, x, feed = rng.uniform(0.3, 0.6), rng.uniform(0.08, 0.3), "b" if taps else "a"
        lines = [
            REGULATED.format("") * taps,
            f"New Transformer.t buses=[{feed} n0] conns=[delta wye] kvs=[12.47 .4] kvas=[400 400] xhl=4",
            f"New Linecode.lv r1={r} x1={x} r0={3 * r} x0={2 * x} units=km normamps={AMPS}",
        ]
        for k in range(1, BUSES):
            ends = f"bus1=n{rng.integers(max(k - 2, 0), k)} bus2=n{k}"
            lines += [f"New Line.l{k} {ends} linecode=lv length={rng.uniform(0.04, 0.1)} units=km"]
            lines += [f"New Load.l{k} bus1=n{k}.{rng.integers(1, 4)} phases=1 kv=0.23 kw={rng.uniform(0, 1.5)}"]
        self.script, self.has_inverter = circuit("\n".join(lines)), inverters & (np.arange(SITES) % 2 == 0)
        self.nodes = [f"n{rng.integers(2, BUSES)}.{rng.integers(1, 4)}" for _ in range(SITES)]
        self.load_kw, self.pv_kw = rng.uniform(0.3, 2, SITES), rng.uniform(12, 25, SITES)
        self.battery_kw = 8.0 * (rng.random(SITES) < 0.5) * batteries

    def run(self, **dms):
        sites = []
        for k, node in enumerate(self.nodes):
            bus, phase = node.split(".")
            site = {"bus": bus, "phases": [int(phase)], "load_kw": self.load_kw[k], "pv_kw": list(SUN * self.pv_kw[k])}
            site["tariff"] = {"buy_per_kwh": [0.05, 0.3, 0.3], "sell_per_kwh": [0.04, 0.2, 0.1]}
            if self.battery_kw[k]:
                site["battery"] = {"energy_kwh": 20, "power_kw": self.battery_kw[k]}
            if self.has_inverter[k]:
                site["inverter"] = {"kva": KVA, "mode": "volt_var", "curve": "ieee1547-b"}
            sites.append(site)
        band = dict(zip(("v_min_pu", "v_max_pu"), BAND, strict=True))
        result = testbed.run(scenario(*sites, dms=dms, source=str(written(self.script)), load_scale=0.6, **band))
        assert result.summary["standing_bounds"] == []
        self.referee = OpenDss(self.script, self.nodes)
        return result

    def room(self, p_kw, q_kvar=0.0):
        """To every bound, in pu; 1% of a rating counts as 0.0005 pu."""
        referee = self.referee.solve(0.6, p_kw, q_kvar)
        v = np.abs(list(referee.phasors().values()))
        loading = np.ravel([referee.amps(f"line.l{k}")[0] for k in range(1, BUSES)]) / AMPS
        return np.concatenate([v - BAND[0], BAND[1] - v, 0.05 * (1 - loading)])

    def room_with_volt_var(self, p_kw):
        q_kvar = np.zeros(SITES)
        for _ in range(200):
            room = self.room(p_kw, q_kvar)
            change = self.has_inverter * KVA * np.interp(self.referee.vm_pu(self.nodes), *VOLT_VAR) - q_kvar
            if np.abs(change).max() < 1e-4:
                return room
            q_kvar += 0.3 * change
        raise AssertionError("the referee's inverters did not settle")


def by_step(result, column):
    return result.microgrids[column].to_numpy().reshape(len(SUN), SITES)


def curtailed_kwh(result):
    return result.microgrids.curtailed_kw.sum()


@pytest.mark.parametrize("seed", range(8))
def test_the_exchange_under_active_holds_and_only_what_is_needed_is_cut(seed):
    street = Street(seed, taps=seed % 2 == 1, inverters=seed % 4 >= 2)
    result = street.run(policy="active", share=["impact", "lifo", "proportional"][seed % 3])
    assert result.summary["violation_steps"] == 0 == result.microgrids.limit_exceeded_kw.sum()
    street.referee("set controlmode=off")
    q_kvar = by_step(result, "grid_kvar") if street.has_inverter.any() else np.zeros(len(SUN))
    is_cut = (by_step(result, "curtailed_kw") > 1e-3).any(axis=1)
    assert is_cut.any()
    for step, p_kw in enumerate(by_step(result, "grid_kw")):
        if result.devices is not None:
            street.referee.place(dict(result.devices.loc[result.feeder.index[step], ["device", "position"]].to_numpy()))
        room = street.room(p_kw, q_kvar[step]).min()
        assert room > -1e-6
        assert room < (0.007 if seed % 2 else 1e-3) or not is_cut[step]  # a tap is 0.00625 pu


@pytest.mark.parametrize("seed", range(8))
def test_the_limits_of_forecast_hold_at_every_corner_of_the_ranges(seed):
    street, rng = Street(seed, taps=seed % 2 == 1, inverters=seed % 4 >= 2), np.random.default_rng(seed)
    result = street.run(policy="forecast", margin=MARGIN)
    assert result.summary["violation_steps"] == 0
    low_kw, high_kw = by_step(result, "p_min_kw"), by_step(result, "p_max_kw")
    for step, sun in enumerate(SUN):
        lowest_kw = -street.battery_kw - street.pv_kw * (sun > 0)
        highest_kw = (1 + MARGIN) * street.load_kw - (1 - MARGIN) * sun * street.pv_kw + street.battery_kw
        ends = np.fmin(np.fmax([lowest_kw, highest_kw], low_kw[step]), high_kw[step])
        rooms = []
        for p_kw in itertools.product(*ends.T):
            if result.devices is not None:
                street.referee.place({name: 1 + rng.integers(-16, 17) / 160 for name in result.devices.device.unique()})
            rooms.append(street.room_with_volt_var(p_kw).min())
        assert min(rooms) > -2e-6
        assert min(rooms) < (0.007 if seed % 2 else 1e-3) or not sun


@pytest.mark.parametrize("seed", range(4))
def test_active_with_max_total_curtails_the_least_that_an_optimiser_finds(seed):
    street = Street(seed, batteries=False)
    result, least_kwh = street.run(policy="active", share="max_total"), 0.0
    for sun in SUN[1:]:
        wanted_kw = street.load_kw - sun * street.pv_kw
        found = minimize(
            np.sum,
            np.zeros(SITES),
            jac=np.ones_like,
            bounds=[(kw, 0) for kw in wanted_kw],
            constraints={"type": "ineq", "fun": lambda p_kw: 1000 * street.room(p_kw)},
            method="SLSQP",
            options={"eps": 1e-3, "ftol": 1e-4},
        )
        assert found.success
        least_kwh += (found.x - wanted_kw).sum()
    assert least_kwh > 5
    assert curtailed_kwh(result) == pytest.approx(least_kwh, rel=0.01)
    assert result.summary["needed_curtailed_kwh"] == pytest.approx(least_kwh, rel=0.01)
