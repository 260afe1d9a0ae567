"""Voltage statistics against ANSI C84.1's service ranges and EN 50160's limits on voltage and unbalance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from testbed.report.bands import bus_bands, most_unbalanced
from testbed.report.names import Names, capital
from testbed.report.sections.clauses import Clause, Standard, standards_for
from testbed.report.words import joined
from testbed.results.data import OUT_OF_BAND_PU, UNBALANCE_LIMIT_PCT, ResultData, cuts_off_load

_ROUNDING = 1e-12
_WEEK_HOURS = 168
_UNBALANCED_SHARE = 0.05  # of each week


class _Bounds(NamedTuple):
    """A clause by bus, in pu of each bus's own base. A bus that the clause leaves alone has infinite bounds."""

    floor_pu: np.ndarray
    ceiling_pu: np.ndarray
    allowed_share: float

    def outside(self, low_pu: np.ndarray, high_pu: np.ndarray) -> np.ndarray:
        return (low_pu < self.floor_pu - OUT_OF_BAND_PU) | (high_pu > self.ceiling_pu + OUT_OF_BAND_PU)


def standards(result: ResultData) -> pd.DataFrame:
    """One row a standard, over the steps that have a power flow. Empty if none has."""
    if not result.feeder.converged.any():
        return pd.DataFrame()
    buses = result.buses.loc[next(iter(result.voltage_stretches()))[1].columns]
    tests = standards_for(buses.vn_kv.to_numpy())
    bounds = [_bounds(standard, clause) for standard in tests for clause in standard.clauses]
    least, most = _least_and_most_outside(result, buses, bounds)
    splits = np.cumsum([len(standard.clauses) for standard in tests])[:-1]
    rows = [
        (standard.name, _ranges(standard, buses), *_judged(result, buses, standard, *shares))
        for standard, *shares in zip(tests, np.split(least, splits), np.split(most, splits), strict=True)
    ]
    if "unbalance_max_pct" in result.feeder:
        rows.append(_unbalance(result))
    return pd.DataFrame(rows, columns=["Test", "Range (pu)", "Outcome", "Worst bus"])


def _bounds(standard: Standard, clause: Clause) -> _Bounds:
    floor_pu = np.where(clause.buses, clause.floor_pu * standard.nominal_pu, -np.inf)
    ceiling_pu = np.where(clause.buses, clause.ceiling_pu * standard.nominal_pu, np.inf)
    return _Bounds(floor_pu, ceiling_pu, clause.allowed_share)


def _least_and_most_outside(
    result: ResultData, buses: pd.DataFrame, bounds: list[_Bounds]
) -> tuple[np.ndarray, np.ndarray]:
    """(clauses, buses): the share of the time outside, at least and at most.

    The two differ in an unbalanced study. Its table of voltages holds, at each step, only the phase that is furthest
    from the middle of the study's band, and that may hide another on the opposite side.
    """
    if result.summary.get("model") != "unbalanced":
        shares = _shares_outside(result, bounds)
        return shares, shares
    low_pu, high_pu = buses.v_min_pu.to_numpy(), buses.v_max_pu.to_numpy()
    middle_pu = bus_bands(result).loc[buses.index].mean(axis=1).to_numpy()

    def mirrored(own: _Bounds) -> _Bounds:
        floor_pu = np.where(high_pu > own.ceiling_pu, 2 * middle_pu - own.ceiling_pu, -np.inf)
        ceiling_pu = np.where(low_pu < own.floor_pu, 2 * middle_pu - own.floor_pu, np.inf)
        return _Bounds(np.maximum(own.floor_pu, floor_pu), np.minimum(own.ceiling_pu, ceiling_pu), own.allowed_share)

    seen, possible = np.split(_shares_outside(result, [*bounds, *map(mirrored, bounds)]), 2)
    one_step = np.array([own.outside(low_pu, high_pu) for own in bounds]) / len(result.feeder)
    return np.maximum(seen, one_step), possible


def _judged(
    result: ResultData, buses: pd.DataFrame, standard: Standard, least: np.ndarray, most: np.ndarray
) -> tuple[str, str]:
    """The outcome, and the worst bus in words."""
    allowed = np.array([clause.allowed_share for clause in standard.clauses])[:, None]
    failing, doubtful = (int((shares > allowed + _ROUNDING).any(axis=0).sum()) for shares in (least, most))
    outcome = _met(result, weekly=bool(allowed.any()))
    if failing:
        outcome = f"Not met at {failing:,} of {len(buses):,} buses"
    elif doubtful:
        outcome = f"Not shown at {doubtful:,} of {len(buses):,} buses: one phase may hide how long another is outside"
    elif len(foreign_kv := np.unique(buses.vn_kv[np.isnan(standard.nominal_pu)])):
        levels = joined([f"{kv:.4g}" for kv in foreign_kv])
        elsewhere = f". Elsewhere: {outcome.lower()}" if standard.clauses else ""
        outcome = f"Not judged at {levels} kV, where the standard has no nominal voltage{elsewhere}"
    if not least.any():
        return outcome, "Always inside" if standard.clauses else ""

    excess = np.where(least > 0, least - allowed, -np.inf)
    place, bus = np.unravel_index(excess.argmax(), excess.shape)
    clause, name = standard.clauses[place], capital(Names(result).bus(buses.index[bus]))
    period = "its worst week" if clause.allowed_share and not _under_a_week(result) else "the study"
    share = f"{_inside_pct(least[place, bus]):g}%"
    if most[place, bus] > least[place, bus] + _ROUNDING:  # one phase may hide how long another is outside
        share = f"at most {share}"
    return outcome, f"{name}: {clause.band} for {share} of {period}"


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
    outcome = "Not met" if share > _UNBALANCED_SHARE + _ROUNDING else _met(result, weekly=True)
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


def _shares_outside(result: ResultData, bounds: list[_Bounds]) -> np.ndarray:
    """(clauses, buses): the share of the solved steps outside the band; of the worst week, if some are allowed."""
    solved = result.feeder.converged.to_numpy()
    weeks = _weeks(result)
    periods = [weeks if clause.allowed_share else [(0, len(solved))] for clause in bounds]
    counts = [np.zeros((len(own), len(clause.floor_pu))) for clause, own in zip(bounds, periods, strict=True)]
    for start, piece in result.voltage_stretches():
        vm_pu = piece.to_numpy()
        for clause, own, count in zip(bounds, periods, counts, strict=True):
            outside = clause.outside(vm_pu, vm_pu)
            for row, (first, length) in enumerate(own):
                count[row] += outside[max(first - start, 0) : max(first + length - start, 0)].sum(axis=0)
    shares = []
    for own, count in zip(periods, counts, strict=True):
        solved_steps = np.array([max(solved[first : first + length].sum(), 1) for first, length in own])
        shares.append((count / solved_steps[:, None]).max(axis=0))
    return np.array(shares)


def _met(result: ResultData, weekly: bool) -> str:
    """A pass names whatever was left out of its test."""
    outcome = "Met"
    if result.summary["unsupplied_buses"]:
        outcome += " at the supplied buses"
    elif cuts_off_load(result.summary):
        outcome += " on the supplied phases"
    if not result.feeder.converged.all():
        outcome += " in the solved steps"
    return f"{outcome}, on under a week" if weekly and _under_a_week(result) else outcome


def _ranges(standard: Standard, buses: pd.DataFrame) -> str:
    vn_kv = buses.vn_kv.to_numpy()
    levels: dict[tuple[str, str], list[str]] = {}
    for clause in standard.clauses:
        nominal = " or ".join(np.unique(standard.nominals[clause.buses]))
        kv = " to ".join(f"{kv:.4g}" for kv in np.unique([vn_kv[clause.buses].min(), vn_kv[clause.buses].max()]))
        share = f" for {1 - clause.allowed_share:.0%}" if clause.allowed_share else ""
        levels.setdefault((kv, nominal), []).append(clause.band + share)
    parts = []
    for (kv, nominal), bands in levels.items():
        text = ", ".join(bands)
        if len(levels) > 1:
            text += f" at {kv} kV"
        if nominal:
            text += f", where 1 pu is {nominal}"
        parts.append(text)
    return "; ".join(parts)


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
        "here they are applied to every supplied bus, and EN 50160's rule for medium voltage to all above 1 kV. "
        "At low voltage, 1 pu is here the standard's nominal voltage, and not the network's base.",
    ]


def _under_a_week(result: ResultData) -> bool:
    return result.summary["steps"] * result.summary["step_hours"] < 167  # a clock change takes an hour
