"""An OpenDSS circuit's own shapes, laid on the study's steps."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from feeders import ElementGroup
from feeders.readers.opendss.checks.in_use import over_time
from feeders.readers.opendss.circuit import ORIGIN
from feeders.readers.opendss.inventory import LABEL
from feeders.readers.opendss.network import OpenDssNetwork
from feeders.readers.opendss.over_time.shapes import course_of, has_shapes
from testbed.building.inputs import Inputs
from testbed.errors import InputError
from testbed.scenario.feeder_table import FeederTable

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def follow_shapes(
    network: OpenDssNetwork, net: pandapowerNet, table: FeederTable, inputs: Inputs
) -> tuple[list[tuple[ElementGroup, np.ndarray]], np.ndarray | None]:
    """Groups of `net` with their scales, and the scale of the sources' voltage. The notes say how they were checked.

    A yearly shape starts on 1 January, and a daily one at the study's first midnight. Both then repeat.
    """
    origin = network.tables[ORIGIN]
    if table.shapes == "none":
        if has_shapes(origin.found):
            inputs.notes.append(
                'The circuit\'s own load shapes are not followed; feeder.shapes = "yearly" or "daily" does.'
            )
        return [], None
    starts, step_h = inputs.clock.edges[:-1].tz_localize(None), inputs.clock.step_hours
    hour_zero = starts[0].normalize() if table.shapes == "daily" else pd.Timestamp(starts[0].year, 1, 1)
    starts_h = ((starts - hour_zero) / pd.Timedelta(hours=1)).to_numpy()
    course = course_of(origin, table.shapes, starts_h.min(), starts_h.max() + step_h)
    if not (course.shaped or has_shapes(origin.found, table.shapes)):
        raise InputError(f'no load or generator of the circuit has a {table.shapes} shape; try the other, or "none"')

    by_phase = net if ORIGIN in net else copy.deepcopy(network.tables)  # a balanced equivalent has its own check
    for tables in (net, by_phase):
        course.prepare(tables)
    demand = course.demand(lambda cycle: cycle.means(starts_h, step_h), len(starts_h))
    inputs.notes += [over_time(by_phase, course, demand[: inputs.clock.steps], starts_h + step_h), *course.notes]
    labels = {label for kind in ("load", "sgen") for label in by_phase[kind].get(LABEL, [])}
    if flat := len(labels - course.shaped):
        inputs.notes.append(
            f"{flat:,} loads and generators follow no {table.shapes} shape, and keep their stated power."
        )
    if course.source and table.source_pu is not None:
        inputs.notes.append(f"feeder.source_pu takes the place of the source's {table.shapes} shape.")
    return list(zip(course.groups, demand.group_scale.T, strict=True)), demand.source_scale
