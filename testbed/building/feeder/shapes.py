"""An OpenDSS circuit's own shapes, laid on the study's steps."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from feeders import Demand, ElementGroup, Feeder
from feeders.readers.opendss.checks.in_use import over_time, telling_steps
from feeders.readers.opendss.checks.snapshot import MOST_BALANCED_GAP_PU
from feeders.readers.opendss.circuit import ORIGIN
from feeders.readers.opendss.inventory import LABEL
from feeders.readers.opendss.network import OpenDssNetwork, balanced_tables
from feeders.readers.opendss.over_time.shapes import Course, course_of, has_shapes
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

    by_phase = net if ORIGIN in net else copy.deepcopy(network.tables)  # OpenDSS is compared with this one
    for tables in (net, by_phase):
        course.prepare(tables)
    demand = course.demand(lambda cycle: cycle.means(starts_h, step_h), len(starts_h))
    studied = demand[: inputs.clock.steps]
    agreement = over_time(by_phase, course, studied, starts_h + step_h)
    if by_phase is not net:
        agreement += f" That is the phase-by-phase model. {_about_equivalent(by_phase, course, studied)}"
    inputs.notes += [agreement, *course.notes]
    labels = {label for kind in ("load", "sgen") for label in by_phase[kind].get(LABEL, [])}
    if flat := len(labels - course.shaped):
        inputs.notes.append(
            f"{flat:,} loads and generators follow no {table.shapes} shape, and keep their stated power."
        )
    if course.source and table.source_pu is not None:
        inputs.notes.append(f"feeder.source_pu takes the place of the source's {table.shapes} shape.")
    return list(zip(course.groups, demand.group_scale.T, strict=True)), demand.source_scale


def _about_equivalent(by_phase: pandapowerNet, course: Course, demand: Demand) -> str:
    """It was accepted at the circuit's own load, where an element may be idle and no tap has to move."""
    demand = demand[telling_steps(by_phase, course, demand)]
    exact, balanced = Feeder(by_phase, course.groups), Feeder(balanced_tables(by_phase), course.groups)
    balanced_pu = pd.DataFrame(balanced.solve(demand).vm_pu, columns=balanced.buses).reindex(columns=exact.judged)
    gap_pu = np.nan_to_num(np.abs(balanced_pu.to_numpy() - exact.solve(demand).judged_pu), nan=np.inf).max()
    if gap_pu <= MOST_BALANCED_GAP_PU:
        return f"The balanced equivalent, which this study solves, is within {gap_pu:.1g} pu of it there."
    return (
        f"Take care: the balanced equivalent, which this study solves, is up to {gap_pu:.2g} pu from it there; "
        'set feeder.model = "unbalanced".'
    )
