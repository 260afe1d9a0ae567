"""From solved states to the voltages, loadings and losses of a `PowerFlow`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feeders._jit import inlined, jit
from feeders.engines.grid import Grid
from feeders.engines.lanes import LANES, dot, lane_of, load, spread, sqrt, store, where_at_most, write_column
from feeders.engines.sums import Sums, records, value_of
from feeders.model.circuit import NO_BRANCH
from feeders.model.rows import GROUND

_END = np.dtype([("node", np.int64), ("loading_squared", float), ("imports", float)])
_GAUGE = np.dtype([("first", np.int64), ("second", np.int64), ("scale", float)])


class Layout(NamedTuple):
    """Ends are in the order of their branches; those of no branch come last, and only if they import."""

    base_kva: float
    voltages: Sums  # of every node, and then of ground
    currents: Sums
    ends: np.ndarray
    branch_start: np.ndarray
    unrated: np.ndarray  # NaN for a branch with no rating, else 0
    importing: np.ndarray
    gauges: np.ndarray

    @classmethod
    def of(cls, grid: Grid, rated: np.ndarray) -> Layout:
        circuit, nodes = grid.circuit, grid.circuit.nodes
        ends, gauges = circuit.ends, circuit.gauges
        branch = np.where(ends.branch == NO_BRANCH, len(rated), ends.branch)
        order = np.argsort(branch, kind="stable")
        order = order[(ends.branch[order] != NO_BRANCH) | (ends.imports[order] != 0)]
        to_ground = np.column_stack([[*range(nodes), GROUND], np.full(nodes + 1, GROUND)])
        first, second = (gauges.nodes % (nodes + 1)).T
        return cls(
            base_kva=float(circuit.base_kva),
            voltages=grid.sums(circuit.voltages(to_ground)),
            currents=grid.sums(ends.current[order]),
            ends=records(
                _END,
                node=ends.node[order] % (nodes + 1),
                loading_squared=ends.loading[order] ** 2,
                imports=ends.imports[order],
            ),
            branch_start=np.searchsorted(branch[order], np.arange(len(rated) + 1)),
            unrated=np.where(rated, 0.0, np.nan),
            importing=np.flatnonzero(ends.imports[order]),
            gauges=records(_GAUGE, first=first, second=second, scale=gauges.scale),
        )


class Outputs(NamedTuple):
    """One row a step."""

    voltage_parts: np.ndarray
    judged_pu: np.ndarray
    loading_pct: np.ndarray
    loss_kw: np.ndarray
    import_kw: np.ndarray


@jit
def write(layout: Layout, states: np.ndarray, voltages: np.ndarray, outputs: Outputs) -> None:
    """`voltages` is a table to work in."""
    for group in range(len(states)):
        steps = slice(group * LANES, (group + 1) * LANES)
        _write_voltages(layout, states[group], voltages, outputs.voltage_parts[steps], outputs.judged_pu[steps])
        _write_branches(layout, states[group], voltages, outputs.loading_pct[steps], outputs.loss_kw[steps])
        _write_import(layout, states[group], voltages, outputs.import_kw[steps])


@inlined
def _write_voltages(
    layout: Layout, state: np.ndarray, voltages: np.ndarray, parts: np.ndarray, judged_pu: np.ndarray
) -> None:
    nodes = len(layout.voltages.start) - 2
    for node in range(nodes + 1):
        re, im = value_of(layout.voltages, node, state)
        store(voltages, node, (re, im))
        if node < nodes:
            write_column(parts, 2 * node, re)
            write_column(parts, 2 * node + 1, im)
    for k in range(len(layout.gauges)):
        first, second = load(voltages, layout.gauges[k]["first"]), load(voltages, layout.gauges[k]["second"])
        across = first[0] - second[0], first[1] - second[1]
        write_column(judged_pu, k, sqrt(dot(across, across)) * layout.gauges[k]["scale"])


@inlined
def _write_branches(
    layout: Layout, state: np.ndarray, voltages: np.ndarray, loading_pct: np.ndarray, loss_kw: np.ndarray
) -> None:
    for branch in range(len(layout.unrated)):
        loss = worst = spread(0.0)
        for k in range(layout.branch_start[branch], layout.branch_start[branch + 1]):
            current = value_of(layout.currents, k, state)
            loss = loss + dot(load(voltages, layout.ends[k]["node"]), current)
            squared = dot(current, current) * layout.ends[k]["loading_squared"]
            worst = where_at_most(squared, worst, worst, squared)
        write_column(loading_pct, branch, sqrt(worst) + layout.unrated[branch])
        write_column(loss_kw, branch, loss * layout.base_kva)


@inlined
def _write_import(layout: Layout, state: np.ndarray, voltages: np.ndarray, import_kw: np.ndarray) -> None:
    total = spread(0.0)
    for k in layout.importing:
        power = dot(load(voltages, layout.ends[k]["node"]), value_of(layout.currents, k, state))
        total = total + power * layout.ends[k]["imports"]
    for lane in range(len(import_kw)):
        import_kw[lane] = lane_of(total, lane) * layout.base_kva
