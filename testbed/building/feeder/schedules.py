"""The profiles that a network holds in its own controllers, laid on the study's steps."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from feeders import ElementGroup
from feeders.demand import POWER_COLUMNS
from feeders.readers.network import Schedule
from testbed.building.inputs import Inputs
from testbed.errors import InputError
from testbed.profiles.clock import Clock

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_QUANTITIES: tuple[Literal["p", "q"], ...] = ("p", "q")


def scheduled(
    net: pandapowerNet, schedules: Sequence[Schedule], taken: Sequence[ElementGroup], inputs: Inputs
) -> list[tuple[ElementGroup, np.ndarray]]:
    """A group and its scale for each power that has a schedule, and is in none of the groups `taken`."""
    if not schedules:
        return []
    overridden = {
        (group.table, index, quantity) for group in taken for index in group.index for quantity in group.quantity
    }
    by_element: dict[tuple[str, int], dict[str, Schedule]] = defaultdict(dict)
    for schedule in schedules:
        by_element[schedule.table, schedule.element][schedule.column] = schedule

    followers = []
    followed: list[Schedule] = []
    for (table, index), own in by_element.items():
        for quantity in _QUANTITIES:
            columns = POWER_COLUMNS[table][quantity]
            used = {column: own[column] for column in (*columns, "scaling") if column in own}
            if columns and used and (table, index, quantity) not in overridden:
                values = {column: _at_steps(schedule, inputs.clock) for column, schedule in used.items()}
                followers.append((ElementGroup(table, (index,), quantity), _scale(net[table], index, values)))
                followed += used.values()
    if followed:
        rows = followed[0].values
        how = (
            "by their times"
            if isinstance(rows.index, pd.DatetimeIndex)
            else f"a row a step, from the first of {len(rows):,}"
        )
        inputs.notes.append(
            f"The network's ConstControl profiles are followed, {how}. A [[feeder.profile]] takes their place."
        )
    return followers


def _scale(elements: pd.DataFrame, index: int, values: dict[str, np.ndarray]) -> np.ndarray:
    """The product of each scheduled column over its nominal value. A nominal 0 is first given a value to scale."""
    shares = []
    for column, series in values.items():
        if elements.at[index, column] == 0:
            elements.at[index, column] = series[np.abs(series).argmax()]
        shares.append(series / (elements.at[index, column] or 1.0))
    return np.prod(shares, axis=0)


def _at_steps(schedule: Schedule, clock: Clock) -> np.ndarray:
    rows = schedule.values
    if isinstance(rows.index, pd.DatetimeIndex):
        edges = clock.edges[: clock.reach + 1]
        if rows.index.tz is None or edges.tz is None:
            rows, edges = rows.tz_localize(None), edges.tz_localize(None)
        rows = rows[(rows.index >= edges[0]) & (rows.index < edges[-1])]
        fits = len(rows) == clock.reach and (rows.index == edges[:-1]).all()
    else:
        rows = rows.iloc[: clock.reach]
        fits = len(rows) == clock.reach and rows.index.dtype.kind in "iu" and (np.diff(rows.index) == 1).all()
    if not fits or not np.isfinite(rows).all():
        raise InputError(
            f"the ConstControl of {schedule.table} {schedule.element} has {len(schedule.values):,} rows, which do not "
            f"give its {schedule.column} at each of the study's {clock.reach:,} steps; fit [time] to them, or give the "
            f"{schedule.table} a [[feeder.profile]]"
        )
    return rows.to_numpy()
