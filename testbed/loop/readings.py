"""What sites that are driven from outside report, and the record of when they did not.

The scenario's model of such a site runs alongside it, and each reading overwrites the model's step. So the model
is ready to stand in, from the last reported state of charge.
"""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from microgrids import Operation
from microgrids.operation.plant import BATTERY, CURTAILED, GRID, SHED, STORED
from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed.building.study import Study

Reading = Mapping[str, float]

REPORTED = "reported"
_COLUMNS = {"grid_kw": GRID, "battery_kw": BATTERY, "curtailed_kw": CURTAILED, "shed_kw": SHED, "soc": STORED}
_MOST_KW = 1e9
_RANGES = {"curtailed_kw": (0.0, _MOST_KW), "shed_kw": (0.0, _MOST_KW), "soc": (0.0, 1.0)}
_ROUNDING = 1e-9


def checked(given: object) -> Reading:
    """An exchange in kW, or a mapping with `grid_kw`, as a reading. Raises `InputError` for anything else."""
    values: Mapping[str, Any] = given if isinstance(given, Mapping) else {"grid_kw": given}
    if "grid_kw" not in values:
        raise InputError("grid_kw is missing")
    for key, value in values.items():
        if key not in _COLUMNS:
            raise InputError(f"{reprlib.repr(key)} is not one of {', '.join(_COLUMNS)}")
        low, high = _RANGES.get(key, (-_MOST_KW, _MOST_KW))
        if isinstance(value, bool) or not isinstance(value, Real) or not low - _ROUNDING <= value <= high + _ROUNDING:  # type: ignore[operator]
            raise InputError(f"{key} should be a number from {low:g} to {high:g}, not {reprlib.repr(value)}")
    return {key: float(value) for key, value in values.items()}


def reading_of(operation: Operation) -> Reading:
    """The last step of a site. One with no battery has no `soc`."""
    reading = {key: float(operation.last_row[column]) for key, column in _COLUMNS.items()}
    stored_kwh, energy_kwh = reading.pop("soc"), operation.site.battery.energy_kwh
    return {**reading, "soc": stored_kwh / energy_kwh} if energy_kwh else reading


class Readings:
    """Sites are given by their number."""

    def __init__(self, study: Study, operations: Sequence[Operation]) -> None:
        self._study, self._operations = study, operations
        self._sources: dict[int, np.ndarray] = {}
        self._unexplained_kw: dict[int, np.ndarray] = {}
        self._first_misses: dict[tuple[int, str], tuple[int, str]] = {}

    @property
    def sites(self) -> tuple[int, ...]:
        return tuple(self._sources)

    def take(self, number: int, reading: Reading) -> None:
        """Put a reading in place of the step that the site's model has just run."""
        operation = self._operations[number]
        row, before_kw = operation.last_row, _imbalance_kw(operation.last_row)
        for key, value in reading.items():
            row[_COLUMNS[key]] = value * operation.site.battery.energy_kwh if key == "soc" else value
        self._mark(number, operation.step - 1, REPORTED)
        self._unexplained_kw[number][operation.step - 1] = _imbalance_kw(row) - before_kw

    def miss(self, number: int, step: int, cause: str, detail: str) -> None:
        self._mark(number, step, cause)
        self._first_misses.setdefault((number, cause), (step, detail))

    def columns(self, steps: slice) -> dict[str, np.ndarray]:
        """Each as (steps, sites); none, if no site is driven from outside."""
        if not self._sources:
            return {}
        shape = steps.stop - steps.start, len(self._operations)
        source, unexplained_kw = np.full(shape, None, object), np.zeros(shape)
        for number, sources in self._sources.items():
            source[:, number], unexplained_kw[:, number] = sources[steps], self._unexplained_kw[number][steps]
        return {"source": source, "unexplained_kw": unexplained_kw}

    def notes(self) -> list[str]:
        names, times = [site.name for site in self._study.sites], self._study.clock.times
        misses = [
            f'"{names[number]}" was on its fallback limits in {np.sum(self._sources[number] == cause):,} of the steps, '
            f"first at step {step} ({times[step]:%Y-%m-%d %H:%M}): {detail}. "
            "Its exchange there is that of the scenario's model of it."
            for (number, cause), (step, detail) in self._first_misses.items()
        ]
        return misses + [
            f'"{names[number]}" is driven from outside, and reported {np.sum(sources == REPORTED):,} of '
            f"{self._operations[number].step:,} steps."
            for number, sources in self._sources.items()
        ]

    def _mark(self, number: int, step: int, source: str) -> None:
        if number not in self._sources:
            self._sources[number] = np.full(self._study.clock.steps, None, object)
            self._unexplained_kw[number] = np.zeros(self._study.clock.steps)
        self._sources[number][step] = source


def _imbalance_kw(row: np.ndarray) -> float:
    return row[GRID] - row[BATTERY] - row[CURTAILED] + row[SHED]
