"""A year of a strategy, run in full, and set against the same year with no limits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from testbed.api.running import run
from testbed.results.data import Summary
from testbed.scenario import Scenario

_NOTICEABLE_KWH = 1e-6


@dataclass(frozen=True)
class Proof:
    """Totals are over the scenario's own steps.

    Attributes
    ----------
    short_kwh
        What cars and loads went without.
    lost_income
        The rise in the sites' bills. Energy that they go without is no saving, but a loss at their buying price.
    held_back_kwh
        The curtailed and the short energy, by the constraint that took it.
    """

    curtailed_kwh: float
    short_kwh: float
    lost_income: float
    loss_kwh: float
    loss_cost: float
    violation_steps: int
    held_back_kwh: Mapping[str, float]

    @classmethod
    def of(cls, summary: Summary, unlimited: pd.DataFrame) -> Proof:
        """`unlimited` is a survey's `sites`."""
        keys = ["cost", "curtailed_kwh", "shed_kwh", "ev_short_kwh"]
        sites = pd.DataFrame.from_dict(summary["microgrids"], "index").reindex(unlimited.index, columns=keys)
        curtailed_kwh = _noticeable((sites.curtailed_kwh - unlimited.curtailed_kwh).sum())
        short = (sites.shed_kwh + sites.ev_short_kwh - unlimited.short_kwh).clip(lower=0.0)
        short_kwh = _noticeable(short.sum())
        lost_income = (sites.cost - unlimited.cost + 2 * short * unlimited.buy_per_kwh).sum()
        return cls(
            curtailed_kwh,
            short_kwh,
            _noticeable(lost_income),
            summary["loss_kwh"],
            summary["loss_cost"] or 0.0,
            summary["violation_steps"] + summary["failed_steps"],
            _by_constraint(summary, curtailed_kwh, short_kwh),
        )


def summary_of(scenario: Scenario) -> Summary:
    return run(scenario).summary


def _noticeable(value: float) -> float:
    return float(value) if value > _NOTICEABLE_KWH else 0.0


def _by_constraint(summary: Summary, curtailed_kwh: float, short_kwh: float) -> dict[str, float]:
    """A run does not say which limit left a car short, so that is shared by the hours in which each held sites back."""
    found: dict[str, float] = {}
    for direction, total_kwh in (("export", curtailed_kwh), ("import", short_kwh)):
        limits = [limit for limit in summary["binding_limits"] if limit["direction"] == direction]
        weights = [one["curtailed_kwh"] if direction == "export" else one["hours"] * one["sites"] for one in limits]
        for limit, weight in zip(limits, weights, strict=True):
            if weight * total_kwh > 0:
                found[limit["name"]] = found.get(limit["name"], 0.0) + total_kwh * weight / sum(weights)
    return found
