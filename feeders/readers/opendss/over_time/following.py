"""A circuit's own shapes, laid on a study's steps and checked there."""

from __future__ import annotations

import numpy as np
import pandas as pd

from feeders.demand import Demand, ElementScaling
from feeders.engines.fast import Engines
from feeders.errors import FeederError
from feeders.network.from_pandapower import PandapowerModel
from feeders.network.model import NetworkModel
from feeders.notes import TAKE_CARE
from feeders.readers.network import ShapeChoice, Shapes
from feeders.readers.opendss.checks.in_use import over_time, telling_steps
from feeders.readers.opendss.checks.snapshot import MOST_BALANCED_GAP_PU
from feeders.readers.opendss.inventory import balanced_tables
from feeders.readers.opendss.model import OpenDssModel
from feeders.readers.opendss.over_time.shapes import Course, course_of, has_shapes


def followed(
    network: OpenDssModel, kind: ShapeChoice, by_phase: bool, starts_h: np.ndarray, step_h: float, checked: int
) -> Shapes:
    """As `Network.shapes`. The hours count from the start of a shape, which then repeats."""
    if kind == "none":
        unused = 'The circuit\'s own load shapes are not followed; feeder.shapes = "yearly" or "daily" does.'
        return Shapes(notes=[unused] if has_shapes(network.found) else [])
    course = course_of(network, kind, starts_h.min(), starts_h.max() + step_h)
    if not (course.shaped or has_shapes(network.found, kind)):
        raise FeederError(f'no load or generator of the circuit has a {kind} shape; try the other, or "none"')

    network = network.with_values(course.traces_mw)
    demand = course.demand(lambda cycle: cycle.means(starts_h, step_h), len(starts_h))
    agreement = over_time(network, course, demand[:checked], starts_h + step_h)
    if not by_phase:
        agreement += f" That is the phase-by-phase model. {_about_equivalent(network, course, demand[:checked])}"
    notes = [agreement, *course.notes]
    if flat := len({*network.names("load"), *network.names("sgen")} - course.shaped):
        notes.append(f"{flat:,} loads and generators follow no {kind} shape, and keep their stated power.")
    followers = list(zip(course.groups, demand.group_scale.T, strict=True))
    return Shapes(followers, demand.source_scale, course.traces_mw, notes)


def _about_equivalent(network: OpenDssModel, course: Course, demand: Demand) -> str:
    """It was accepted at the circuit's own load, where an element may be idle and no tap has to move."""
    demand = demand[telling_steps(network.tables, course, demand)]
    equivalent = PandapowerModel(balanced_tables(network.tables))
    exact_pu, balanced_pu = (_judged_pu(one, course, demand) for one in (network, equivalent))
    gaps_pu = balanced_pu.reindex(columns=exact_pu.columns).to_numpy() - exact_pu.to_numpy()
    gap_pu = np.nan_to_num(np.abs(gaps_pu), nan=np.inf).max()
    if gap_pu <= MOST_BALANCED_GAP_PU:
        return f"The balanced equivalent, which this study solves, is within {gap_pu:.1g} pu of it there."
    return (
        f"{TAKE_CARE}: the balanced equivalent, which this study solves, is up to {gap_pu:.2g} pu from it there; "
        'set feeder.model = "unbalanced".'
    )


def _judged_pu(network: NetworkModel, course: Course, demand: Demand) -> pd.DataFrame:
    """One row a step, and the columns by bus."""
    scaling = ElementScaling(network.tables, course.groups)
    circuit = network.compiled(scaling)[0]
    engine = Engines(circuit, network.branches.rated.to_numpy(), scaling).get((), list)
    return pd.DataFrame(engine.solve(demand, None, retry=True).judged_pu, columns=circuit.gauges.bus)
