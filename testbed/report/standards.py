"""Voltage statistics against ANSI C84.1's service ranges and EN 50160's weekly rule."""

from __future__ import annotations

import numpy as np
import pandas as pd

from testbed.results.data import OUT_OF_BAND_PU, ResultData

# Service voltage in pu: the floor up to 600 V, the floor above 600 V, and the ceiling.
_ANSI = {"A": (0.95, 0.975, 1.05), "B": (110 / 120, 0.95, 127 / 120)}
_EN_BAND_PU, _EN_SHARE = (0.9, 1.1), 0.95


def standards(result: ResultData) -> pd.DataFrame:
    """One row a test, over the steps that have a power flow. Empty if none has."""
    solved = result.feeder.converged.to_numpy()
    if not solved.any():
        return pd.DataFrame()
    week = min(max(round(168 / result.summary["step_hours"]), 1), len(solved))
    # The last week ends with the study, so that a few days left over are not judged as if they were a week.
    weeks = [min(first, len(solved) - week) for first in range(0, len(solved), week)]
    ansi_out: dict[str, np.ndarray | int] = dict.fromkeys(_ANSI, 0)
    en_out: dict[int, np.ndarray | int] = dict.fromkeys(weeks, 0)
    for start, piece in result.voltage_stretches():
        buses, vm_pu = result.buses.loc[piece.columns], piece.to_numpy()
        floors = {name: np.where(buses.vn_kv > 0.6, medium, low) for name, (low, medium, _) in _ANSI.items()}
        for name, floor in floors.items():
            ansi_out[name] += _outside(vm_pu, floor, _ANSI[name][2])
        for first in weeks:
            en_out[first] += _outside(vm_pu[max(first - start, 0) : max(first + week - start, 0)], *_EN_BAND_PU)

    def row(test: str, band: str, share_out: np.ndarray, allowed: float, period: str, met: str) -> tuple[str, ...]:
        failing, worst = int((share_out > allowed + 1e-12).sum()), share_out.argmax()
        inside = np.floor(1e4 * (1 - share_out[worst]) + 1e-6) / 100  # never rounded up to a pass
        return (
            test,
            band,
            f"Not met at {failing:,} of {len(buses):,} buses" if failing else met,
            f"Bus {buses.index[worst]}: inside for {inside:g}% of {period}" if share_out.any() else "Always inside",
        )

    rows, met = [], "Met" if solved.all() else "Met in the solved steps"
    for name, floor in floors.items():
        share, ceiling = np.divide(ansi_out[name], solved.sum()), _ANSI[name][2]
        band = f"{' or '.join(f'{pu:.3g}' for pu in np.unique(floor))} to {ceiling:.4g}"
        rows.append(row(f"ANSI C84.1 range {name}", band, share, 0.0, "the time", met))
    shares = [out / max(solved[first : first + week].sum(), 1) for first, out in en_out.items()]
    period, met = ("the study", f"{met}, on under a week") if _under_a_week(result) else ("its worst week", met)
    rows.append(row("EN 50160, 95% of each week", "0.9 to 1.1", np.max(shares, axis=0), 1 - _EN_SHARE, period, met))
    return pd.DataFrame(rows, columns=["Test", "Range (pu)", "Outcome", "Worst bus"])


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
    return [
        *found,
        "Dips, flicker, harmonics and unbalance are not modelled. Both standards are for AC supply points; here they "
        "are applied to every bus. ANSI's floor is higher above 600 V, and EN 50160 asks for 99% at medium voltage.",
    ]


def _outside(vm_pu: np.ndarray, floor: np.ndarray | float, ceiling: float) -> np.ndarray:
    return ((vm_pu < floor - OUT_OF_BAND_PU) | (vm_pu > ceiling + OUT_OF_BAND_PU)).sum(axis=0)


def _under_a_week(result: ResultData) -> bool:
    return result.summary["steps"] * result.summary["step_hours"] < 167  # a clock change takes an hour
