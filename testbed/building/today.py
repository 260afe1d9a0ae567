"""Today's feeder, against which a study measures harm: every customer with its own load, and no sites."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dms import Bounds, today
from dms.constraints import Constraint, constraints_of
from dms.sizing.boxes import at_both_ends
from feeders import Demand, Feeder
from testbed.scenario.schema import DmsTable


@dataclass(frozen=True)
class Today:
    """Nothing is solved until it is asked for. Arrays are in the order of the study's feeder's constraints.

    Attributes
    ----------
    bare, own
        The feeder as given, and its demand over the study.
    feeder, expected, stated
        The study's feeder, its demand with every site at zero as the DMS expects it, and its bounds.
    """

    bare: Feeder
    own: Demand
    feeder: Feeder
    expected: Demand
    stated: Bounds
    table: DmsTable

    @cached_property
    def baseline(self) -> today.Baseline:
        return today.Baseline.of(self.bare, self.own, self.table.tolerance_pu, self.table.tolerance_pct)

    @cached_property
    def bounds(self) -> Bounds:
        """What breaks these is a new violation."""
        bounds = self.baseline.bounds(self.feeder, self.stated)
        return today.exempting(bounds, self._is_exempt) if self.table.existing_violations == "exempt" else bounds

    @cached_property
    def dms_bounds(self) -> Bounds:
        """What the limits keep."""
        match self.table.existing_violations:
            case "tolerate":
                return self.bounds
            case "exempt":
                return today.exempting(self.stated, self._is_exempt)
        return self.stated

    @property
    def standing(self) -> list[tuple[Constraint, float]]:
        return self.baseline.standing(self.feeder, self.stated)

    @property
    def exempt(self) -> list[Constraint]:
        if self.table.existing_violations != "exempt":
            return []
        constraints = constraints_of(self.feeder, self.stated)
        return [constraints[k] for k in np.flatnonzero(self._is_exempt)]

    @cached_property
    def _is_exempt(self) -> np.ndarray:
        """Besides the standing bounds, those that would leave the limits no room at some step."""
        at_zero = today.worst_values(self.feeder, at_both_ends(self.expected, self.table.load_band))
        return today.standing(self.stated, np.maximum(self.baseline.values(self.feeder), at_zero))
