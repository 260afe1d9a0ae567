"""A study's series: each is read, checked, and remembered for `testbed check`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from microgrids.series import Scaled
from testbed.building.measured import Measured
from testbed.errors import Faults, InputError
from testbed.fields import SeriesTable
from testbed.profiles import SeriesReader
from testbed.profiles.clock import Clock

Quantity = Literal["kw", "kvar", "per_kwh", "ratio"]
SeriesValue = float | list[float] | SeriesTable


@dataclass(frozen=True)
class Input:
    field: str
    series: SeriesValue
    quantity: Quantity
    values: np.ndarray | Scaled


class Inputs:
    """Notes each fault against its field. A faulty series reads as zeros, so that the search for faults goes on."""

    def __init__(self, clock: Clock, faults: Faults) -> None:
        self.clock, self.faults, self.reader = clock, faults, SeriesReader(clock)
        self.read_so_far: list[Input] = []
        self.constants: list[Input] = []  # but for zeros, which most keys are by default
        self.notes: list[str] = []
        self.measured = Measured()
        self.earlier: dict[int, SeriesReader] = {}  # for the steps before the study, by their number
        self._bases: dict[str, np.ndarray] = {}

    def read(self, field: str, series: SeriesValue, quantity: Quantity = "ratio", signed: bool = True) -> np.ndarray:
        return np.asarray(self.shared(field, series, quantity, signed))

    def shared(
        self, field: str, series: SeriesValue, quantity: Quantity = "ratio", signed: bool = True
    ) -> np.ndarray | Scaled:
        """As `read`, but series that differ only in their scale hold their values once."""
        if isinstance(series, np.ndarray):  # the profile of a load whose place a site has taken
            return series
        if isinstance(series, float) and (signed or series >= 0):
            constant = np.broadcast_to(series, self.clock.reach)
            self.constants += [Input(field, series, quantity, constant)] * (series != 0)
            return constant
        with self.faults.at(field):
            values = self._values(series, quantity)
            if not signed:
                self.refuse_below(0.0, np.asarray(values))
            self.read_so_far.append(Input(field, series, quantity, values))
            return values
        return np.zeros(self.clock.reach)

    def _values(self, series: SeriesValue, quantity: Quantity) -> np.ndarray | Scaled:
        if not isinstance(series, SeriesTable):
            return self.reader.read(series, quantity)
        # A file's scale bears on how its unit is read, so it stays with the file.
        base = series if series.file is not None else series.model_copy(update={"scale": 1.0})
        if (key := repr((base, quantity))) not in self._bases:
            self._bases[key] = self.reader.read(base, quantity)
        return Scaled(self._bases[key], 1.0 if base is series else series.scale)

    def refuse_below(self, least: float, values: np.ndarray) -> None:
        if values.min() < least:
            raise InputError(
                f"is {values.min():g} at {self.clock.edges[values.argmin()]}, but cannot be negative; "
                "if the source counts the other way round, add scale = -1"
            )
