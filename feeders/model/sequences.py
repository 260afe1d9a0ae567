"""A pandapower network as its zero-, positive- and negative-sequence networks.

The positive sequence is the network of `runpp`, so that a balanced load has the same answer in either model. Its nodes,
here called *points*, are those of all three.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from feeders.errors import FeederError
from feeders.model import balanced, zero_sequence
from feeders.model.circuit import Ends

if TYPE_CHECKING:
    from pandapower import pandapowerNet

ZERO, POSITIVE, NEGATIVE = range(3)
TO_PHASES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))  # (phases, sequences)

# An ideal source is this many times stiffer than its fault level, short of where rounding would show in its import.
_STIFFNESS, _STIFFEST_MVA = 1e6, 1e9


@dataclass(frozen=True)
class Sequences:
    """Admittances are in per unit of the network's `sn_mva`, and their last axis is the sequence.

    Attributes
    ----------
    point_of_bus
        Of the supplied buses, in rising order. Buses that closed switches join share a point.
    ends
        Of the positive sequence: the from ends, the to ends, and then a shunt at each point.
    owners
        For each branch, its row of the feeder's branch table.
    series : (branches, 2, 2, 3)
    tap : (branches,)
        The complex ratio at the from end.
    shunt, source : (points, 3)
        A source's admittance is zero where there is none.
    held_pu : (points,)
        The voltage of a source, or the magnitude that a generator holds; else zero.
    earthed : (points,)
        Whether a source or a star point gives zero-sequence current a way back.
    """

    point_of_bus: dict[int, int]
    base_kv: np.ndarray
    ends: Ends
    owners: pd.DataFrame
    series: np.ndarray
    tap: np.ndarray
    shunt: np.ndarray
    source: np.ndarray
    held_pu: np.ndarray
    earthed: np.ndarray

    @property
    def pairs(self) -> np.ndarray:
        """(branches, [from, to])."""
        return self.ends.node[: 2 * len(self.series)].reshape(2, -1).T

    @property
    def source_points(self) -> np.ndarray:
        return np.flatnonzero(self.source[:, POSITIVE])

    @property
    def generator_points(self) -> np.ndarray:
        return np.setdiff1d(np.flatnonzero(self.held_pu), self.source_points)


def in_phases(by_sequence: np.ndarray) -> np.ndarray:
    """(..., sequences) to (..., phases, phases)."""
    return (TO_PHASES * by_sequence[..., None, :]) @ TO_PHASES.conj().T / 3


def sequences_of(net: pandapowerNet, branches: pd.DataFrame) -> Sequences:
    """Raises one `FeederError` for all that `net` lacks."""
    from pandapower.pypower import idx_brch, idx_bus, idx_gen

    net = copy.deepcopy(net)
    ppc, ppci = balanced.convert(net)
    bus, gen, branch = ppci["bus"], ppci["gen"], ppci["branch"]
    points, lookup = len(bus), net._pd2ppc_lookups["bus"]
    point_of_bus = {int(b): int(lookup[b]) for b in sorted(net.bus.index) if 0 <= lookup[b] < points}
    _refuse_unmodelled(net, point_of_bus)
    ends = balanced.branch_ends(net, ppc, ppci, branches, np.zeros(points, bool))
    owners = branches.iloc[ends.branch[: len(branch)]].reset_index(drop=True)
    grids = net.ext_grid[net.ext_grid.in_service.astype(bool) & net.ext_grid.bus.isin(point_of_bus)]
    _check_data(net, owners, grids)

    mirrored = branch.copy()
    mirrored[:, idx_brch.SHIFT] *= -1
    positive, shunt = _admittances(net.sn_mva, bus, branch)
    ratio, shift_deg = branch[:, [idx_brch.TAP, idx_brch.SHIFT]].real.T
    zero, stars = _zero_sequence(net, owners, positive, ratio, shift_deg)
    series = np.stack([zero, positive, _admittances(net.sn_mva, bus, mirrored)[0]], axis=-1)

    source, held_pu = np.zeros((points, 3), complex), np.zeros(points, complex)
    y_zero, y_negative = zero_sequence.of_sources(grids, net.sn_mva)
    stiffness = np.clip(_STIFFEST_MVA / net.sn_mva / np.abs(y_negative), 1, _STIFFNESS)
    fed = lookup[grids.bus.to_numpy(int)]
    np.add.at(source, fed, np.column_stack([y_zero, stiffness * y_negative, y_negative]))
    held_pu[gen[:, idx_gen.GEN_BUS].astype(int)] = gen[:, idx_gen.VG]
    held_pu[fed] *= np.exp(1j * np.deg2rad(bus[fed, idx_bus.VA]))

    pairs = balanced.end_nodes(points, branch)[: len(branch)]
    zone = _zones(points, pairs[zero[:, 0, 1] != 0])
    earthed = np.isin(zone, zone[np.concatenate([fed, pairs[stars, 1]])])
    shunts = np.repeat(shunt[:, None], 3, axis=1)
    # Nothing drives a zero sequence in an unearthed zone, so an earth at one point only keeps it from floating.
    first = np.unique(zone, return_index=True)[1]
    anchors = first[~earthed[first]]
    shunts[anchors, ZERO] += np.bincount(pairs.ravel(), np.abs(positive[:, 0, 1]).repeat(2), points)[anchors]

    tap = ratio * np.exp(1j * np.deg2rad(shift_deg))
    return Sequences(point_of_bus, bus[:, idx_bus.BASE_KV], ends, owners, series, tap, shunts, source, held_pu, earthed)


def _refuse_unmodelled(net: pandapowerNet, supplied: dict[int, int]) -> None:
    for table, elements, remedy in (
        ("trafo3w", net.trafo3w, "two-winding transformers"),
        ("xward", net.xward, "a ward"),
        ("slack gen", net.gen[net.gen.slack.astype(bool)], "an ext_grid"),
    ):
        is_supplied = elements.filter(regex="bus$").isin(list(supplied)).any(axis=1)
        if (used := elements.in_service.astype(bool) & is_supplied).any():
            raise FeederError(
                f'{table} {used.idxmax()} has no model by phases; replace it with {remedy}, or use model = "balanced"'
            )


def _check_data(net: pandapowerNet, owners: pd.DataFrame, grids: pd.DataFrame) -> None:
    faults = list(zero_sequence.faults("ext_grid", grids))
    for table in ("line", "trafo", "impedance"):
        faults += zero_sequence.faults(table, _owned(net, owners, table)[1])
    if faults:
        heading = 'model = "unbalanced" needs zero-sequence data. Add them to the network, or use model = "balanced":'
        raise FeederError("\n  ".join([heading, *faults]))


def _owned(net: pandapowerNet, owners: pd.DataFrame, table: str) -> tuple[np.ndarray, pd.DataFrame]:
    """The branches that are elements of `table`, and those elements."""
    rows = np.flatnonzero(owners.table == table)
    return rows, net[table].loc[owners.element[rows]]


def _admittances(sn_mva: float, bus: np.ndarray, branch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(branches, 2, 2), and the points' shunts."""
    from_end, to_end, shunt = np.split(balanced.end_admittance(sn_mva, bus, branch), [len(branch), 2 * len(branch)])
    return np.stack([from_end, to_end[:, ::-1]], axis=1), shunt[:, 0]


def _zero_sequence(
    net: pandapowerNet, owners: pd.DataFrame, positive: np.ndarray, ratio: np.ndarray, shift_deg: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(branches, 2, 2), and the branches that have an earthed star at their to end."""
    from pandapower.build_branch import _calc_tap_from_dataframe, _end_temperature_correction_factor

    zero = positive.copy()  # as a switch has it
    rows, lines = _owned(net, owners, "line")
    warming: Any = _end_temperature_correction_factor(net) if net._options["consider_line_temperature"] else 1.0
    zero[rows] = zero_sequence.of_lines(net, lines, pd.Series(warming, net.line.index).loc[lines.index].to_numpy())
    rows, impedances = _owned(net, owners, "impedance")
    zero[rows] = zero_sequence.of_impedances(net, impedances)

    rows, trafos = _owned(net, owners, "trafo")
    zero[rows] = 0
    has_star = zero_sequence.vector_groups(trafos).isin(zero_sequence.EARTHED_GROUPS).to_numpy()
    stars, trafos = rows[has_star], trafos[has_star]
    if len(stars):
        tapped_lv_kv = _calc_tap_from_dataframe(net, trafos)[1]
        zero[stars] = zero_sequence.of_trafos(net, trafos, tapped_lv_kv, ratio[stars], shift_deg[stars])
    return zero, stars


def _zones(points: int, links: np.ndarray) -> np.ndarray:
    graph = sp.csr_array((np.ones(len(links)), tuple(links.T)), (points, points))
    return connected_components(graph, directed=False)[1]
