"""Voltage statistics against ANSI C84.1's service ranges and EN 50160's limits on voltage and unbalance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from testbed.report.bands import most_unbalanced
from testbed.report.names import Names, capital
from testbed.results.data import OUT_OF_BAND_PU, UNBALANCE_LIMIT_PCT, ResultData

_ANSI_LOW_VOLTAGE_KV, _EN_LOW_VOLTAGE_KV = 0.6, 1.0
_WEEK_HOURS = 168
_UNBALANCED_SHARE = 0.05  # of each week


@dataclass(frozen=True)
class Clause:
    """One condition of a standard: some `buses` may leave a band for a share of the study, or of each week."""

    buses: np.ndarray
    floor_pu: float
    ceiling_pu: float
    allowed_share: float = 0.0

    @property
    def band(self) -> str:
        if self.floor_pu == -np.inf:
            return f"under {self.ceiling_pu:.4g}"
        return (
            f"over {self.floor_pu:.3g}"
            if self.ceiling_pu == np.inf
            else f"{self.floor_pu:.3g} to {self.ceiling_pu:.4g}"
        )


def _clauses(vn_kv: np.ndarray) -> dict[str, list[Clause]]:
    """Each standard's conditions, for the voltage levels that the feeder has. It is met only if all of them are."""
    ansi_low, en_low = vn_kv <= _ANSI_LOW_VOLTAGE_KV, vn_kv <= _EN_LOW_VOLTAGE_KV
    tests = {
        "ANSI C84.1 range A": [Clause(ansi_low, 0.95, 1.05), Clause(~ansi_low, 0.975, 1.05)],
        "ANSI C84.1 range B": [Clause(ansi_low, 110 / 120, 127 / 120), Clause(~ansi_low, 0.95, 127 / 120)],
        "EN 50160, voltage variations": [
            Clause(en_low, 0.9, 1.1, allowed_share=0.05),
            Clause(en_low, 0.85, 1.1),
            Clause(~en_low, 0.9, np.inf, allowed_share=0.01),
            Clause(~en_low, -np.inf, 1.1, allowed_share=0.01),
            Clause(~en_low, 0.85, 1.15),
        ],
    }
    return {test: [clause for clause in clauses if clause.buses.any()] for test, clauses in tests.items()}


def standards(result: ResultData) -> pd.DataFrame:
    """One row a standard, over the steps that have a power flow. Empty if none has."""
    if not result.feeder.converged.any():
        return pd.DataFrame()
    buses = result.buses.loc[next(iter(result.voltage_stretches()))[1].columns]
    tests = _clauses(buses.vn_kv.to_numpy())
    shares = iter(_shares_outside(result, [clause for clauses in tests.values() for clause in clauses]))
    rows, names = [], Names(result)
    for test, clauses in tests.items():
        outside = np.array([next(shares) for _ in clauses])
        if result.summary.get("model") == "unbalanced":
            outside = np.maximum(outside, [_by_any_phase(clause, buses) / len(result.feeder) for clause in clauses])
        allowed = np.array([[clause.allowed_share] for clause in clauses])
        failing = int((outside > allowed + 1e-12).any(axis=0).sum())
        outcome = (
            f"Not met at {failing:,} of {len(buses):,} buses" if failing else _met(result, weekly=bool(allowed.any()))
        )

        worst = "Always inside"
        if outside.any():
            excess = np.where(outside > 0, outside - allowed, -np.inf)
            place, bus = np.unravel_index(excess.argmax(), excess.shape)
            inside_pct = _inside_pct(outside[place, bus])
            period = "its worst week" if clauses[place].allowed_share and not _under_a_week(result) else "the study"
            worst = f"{capital(names.bus(buses.index[bus]))}: {clauses[place].band} for {inside_pct:g}% of {period}"
        rows.append((test, _ranges(clauses, buses.vn_kv.to_numpy()), outcome, worst))
    if "unbalance_max_pct" in result.feeder:
        rows.append(_unbalance(result))
    return pd.DataFrame(rows, columns=["Test", "Range (pu)", "Outcome", "Worst bus"])


def _by_any_phase(clause: Clause, buses: pd.DataFrame) -> np.ndarray:
    """Whether each bus is ever outside. The table of voltages holds one phase a step, which may be another."""
    low, high = buses.v_min_pu < clause.floor_pu - OUT_OF_BAND_PU, buses.v_max_pu > clause.ceiling_pu + OUT_OF_BAND_PU
    return clause.buses & (low | high).to_numpy()


def _unbalance(result: ResultData) -> tuple[str, str, str, str]:
    """A step counts against the feeder if any three-phase bus is over the limit."""
    feeder = result.feeder
    over, solved = (feeder.unbalance_max_pct > UNBALANCE_LIMIT_PCT).to_numpy(), feeder.converged.to_numpy()
    share = max(over[first:][:length].sum() / max(solved[first:][:length].sum(), 1) for first, length in _weeks(result))
    bus = Names(result).bus(most_unbalanced(result))
    worst = f"{capital(bus)}: up to {feeder.unbalance_max_pct.max():.2f}%"
    if share:
        period = "the study" if _under_a_week(result) else "the worst week"
        worst += f". All are inside for {_inside_pct(share):g}% of {period}"
    outcome = "Not met" if share > _UNBALANCED_SHARE + 1e-12 else _met(result, weekly=True)
    limit = f"negative sequence under {UNBALANCE_LIMIT_PCT:g}% for {1 - _UNBALANCED_SHARE:.0%}"
    return "EN 50160, unbalance", limit, outcome, worst


def _inside_pct(outside: float) -> float:
    """Never rounded up to a pass."""
    return np.floor(1e4 * (1 - outside) + 1e-6) / 100


def _weeks(result: ResultData) -> list[tuple[int, int]]:
    """First steps and lengths. The last ends with the study, so that a few days left over are not judged as a week."""
    steps = len(result.feeder)
    week = min(max(round(_WEEK_HOURS / result.summary["step_hours"]), 1), steps)
    return [(min(first, steps - week), week) for first in range(0, steps, week)]


def _shares_outside(result: ResultData, clauses: list[Clause]) -> np.ndarray:
    """(clauses, buses): the share of the solved steps outside the band; of the worst week, if some are allowed."""
    solved = result.feeder.converged.to_numpy()
    weeks = _weeks(result)
    periods = [weeks if clause.allowed_share else [(0, len(solved))] for clause in clauses]
    counts = [np.zeros((len(own), len(clause.buses))) for clause, own in zip(clauses, periods, strict=True)]
    for start, piece in result.voltage_stretches():
        vm_pu = piece.to_numpy()
        for clause, own, count in zip(clauses, periods, counts, strict=True):
            outside = (vm_pu < clause.floor_pu - OUT_OF_BAND_PU) | (vm_pu > clause.ceiling_pu + OUT_OF_BAND_PU)
            for row, (first, length) in enumerate(own):
                count[row] += clause.buses * outside[max(first - start, 0) : max(first + length - start, 0)].sum(axis=0)
    judged = [[[max(solved[first : first + length].sum(), 1)] for first, length in own] for own in periods]
    return np.array([(count / steps).max(axis=0) for count, steps in zip(counts, judged, strict=True)])


def _met(result: ResultData, weekly: bool) -> str:
    """A pass names whatever was left out of its test."""
    outcome = "Met"
    if result.summary["unsupplied_buses"]:
        outcome += " at the supplied buses"
    if not result.feeder.converged.all():
        outcome += " in the solved steps"
    return f"{outcome}, on under a week" if weekly and _under_a_week(result) else outcome


def _ranges(clauses: list[Clause], vn_kv: np.ndarray) -> str:
    levels: dict[str, list[str]] = {}
    for clause in clauses:
        kv = " to ".join(f"{kv:.4g}" for kv in np.unique([vn_kv[clause.buses].min(), vn_kv[clause.buses].max()]))
        share = f" for {1 - clause.allowed_share:.0%}" if clause.allowed_share else ""
        levels.setdefault(kv, []).append(clause.band + share)
    return "; ".join(", ".join(bands) + f" at {kv} kV" * (len(levels) > 1) for kv, bands in levels.items())


def caveats(result: ResultData) -> list[str]:
    """What the study cannot show."""
    minutes = 60 * result.summary["step_hours"]
    step = f"EN 50160 judges 10-minute means, and this study judges {minutes:g}-minute steps"
    found = []
    if minutes > 10.001:
        found.append(f"{step}: shorter excursions are averaged away, so a pass here may fail on a meter.")
    elif minutes < 9.999:
        found.append(f"{step} as they are, with no averaging.")
    if _under_a_week(result):
        found.append("The study is shorter than the week that the rule needs.")
    if result.summary["failed_steps"]:
        found.append("Steps with no power-flow solution are left out, and are probably the worst.")
    if result.summary.get("model") == "unbalanced":
        found.append("A bus's time inside a range is that of its phase furthest from the middle of the study's band.")
    unjudged = "flicker and harmonics" if "unbalance_max_pct" in result.feeder else "flicker, harmonics and unbalance"
    return [
        *found,
        f"Frequency, dips, {unjudged} are not judged. Both standards are for AC supply points; "
        "here they are applied to every supplied bus, and EN 50160's rule for medium voltage to all above 1 kV.",
    ]


def _under_a_week(result: ResultData) -> bool:
    return result.summary["steps"] * result.summary["step_hours"] < 167  # a clock change takes an hour
