"""A pandapower network as a circuit of three phases, with earth as the return, as in `runpp_3ph`.

Each point and each end of the sequence networks becomes three, in the order of the phases. After them come three held
nodes and three ends for each source. A phase's base power is a third of the network's, which keeps the admittances'
per-unit values.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from feeders.demand import POWER_COLUMNS, ElementScaling
from feeders.errors import FeederError
from feeders.inverter import Inverter
from feeders.model.balanced import INVERTER, load_laws
from feeders.model.circuit import NO_BRANCH, Circuit, Ends, TerminalList
from feeders.model.controllers import controlled_ends
from feeders.model.devices import holding_generator
from feeders.model.laws import CONSTANT_POWER, Law
from feeders.model.rows import GROUND, Rows
from feeders.model.sequences import POSITIVE, TO_PHASES, Sequences, in_phases, sequences_of
from feeders.model.wiring import ROOT_3, Wiring
from feeders.service import Service

if TYPE_CHECKING:
    from pandapower import pandapowerNet

PHASES = (1, 2, 3)


class Draw(NamedTuple):
    """An element, or one phase of an asymmetric one. Its power is a row of `powers_mva`, shared among its `pairs`."""

    name: str
    bus: int
    row: int
    pairs: list[tuple[int, int]]
    law: Law
    inverter: Inverter | None


def build_circuit(net: pandapowerNet, branches: pd.DataFrame, scaling: ElementScaling) -> tuple[Circuit, list[str]]:
    """Also returns the controllers that are not in the circuit."""
    sequences = sequences_of(net, branches)
    points, fed = len(sequences.base_kv), sequences.source_points
    nodes = 3 * (points + len(fed))
    wiring = {bus: _wiring(sequences, point, str(bus)) for bus, point in sequences.point_of_bus.items()}
    wiring |= {bus: _with_delta(wiring[bus]) for bus in _delta_buses(net) & wiring.keys()}
    ends = _ends(sequences)
    shunt_end = 6 * len(sequences.series) + np.arange(3 * points)
    controlled = controlled_ends(
        net, branches, wiring, ends, shunt_end, lambda moved: _currents(sequences_of(moved, branches))
    )

    terminals, generators = TerminalList(), []
    for number, point in enumerate(sequences.generator_points.tolist(), len(controlled.devices)):
        pairs = _wiring(sequences, point).pairs(Service())
        terminals.add(-1, pairs, control=number)
        generators.append(holding_generator(np.array(pairs), nodes, abs(sequences.held_pu[point]) * rated_pu(pairs)))
    power_mva, draws = draws_of(net, scaling, wiring)
    for draw in draws:
        terminals.add(draw.row, draw.pairs, draw.law, rated_pu(draw.pairs), draw.inverter)

    source_voltage = np.zeros(nodes, complex)
    source_voltage[3 * points :] = np.kron(sequences.held_pu[fed], TO_PHASES[:, POSITIVE])
    first_bus = {point: bus for bus, point in reversed(sequences.point_of_bus.items())}
    circuit = Circuit(
        base_kva=1000 * net.sn_mva / 3,
        held=np.arange(nodes) >= 3 * points,
        source_voltage=source_voltage,
        wiring=wiring,
        ends=replace(ends, current=controlled.rows(len(generators))),
        terminals=terminals.finished(power_mva * (3 / net.sn_mva)),
        devices=(*controlled.devices, *generators),
        inverters=tuple(terminals.inverters),
        node_names=[f"{first_bus[p]}.{k}" if p in first_bus else "" for p in range(nodes // 3) for k in PHASES],
    )
    return circuit, controlled.unmodelled


def is_delta(kind: object) -> bool:
    """Whether an element's `type` says so. Any other, such as "PV" or none, is wye."""
    return str(kind).strip().lower() == "delta"


def rated_pu(pairs: list[tuple[int, int]]) -> float:
    """The nominal voltage across an element's terminals."""
    return 1.0 if pairs[0][1] == GROUND else ROOT_3


def draws_of(net: pandapowerNet, scaling: ElementScaling, wiring: dict[int, Wiring]) -> tuple[sp.csr_array, list[Draw]]:
    """The powers in MVA (rows, weights), and what draws them at the supplied buses."""
    powers, draws, first = [sp.csr_array((0, scaling.size), dtype=complex)], [], 0
    for table, phase, power in _powers_mva(net, scaling):
        elements = net[table].reindex(columns=["bus", "in_service", "type", INVERTER])
        laws = load_laws(net) if table == "load" else [CONSTANT_POWER] * len(elements)
        drawing = abs(power).sum(axis=1) > 0
        for row, (index, bus, live, kind, inverter) in enumerate(elements.itertuples()):
            inverter = inverter if table == "sgen" and isinstance(inverter, Inverter) else None
            if not (live and bus in wiring and (drawing[row] or inverter)):
                continue
            if phase is not None and wiring[bus].three_wire and not is_delta(kind):
                raise FeederError(
                    f"{table} {index} is wye, but no earthed star point feeds bus {bus}; "
                    'set its type to "delta", or correct the vector_group of the transformer'
                )
            pairs = wiring[bus].pairs(Service(connection="delta" if is_delta(kind) else None))
            own = pairs if phase is None else [pairs[phase]]
            name = f"{table}{index}" if phase is None else f"{table}{index}{'abc'[phase]}"
            draws.append(Draw(name, bus, first + row, own, laws[row], inverter))
        powers.append(power)
        first += len(elements)
    return sp.vstack(powers, format="csr"), draws


def _powers_mva(net: pandapowerNet, scaling: ElementScaling) -> Iterator[tuple[str, int | None, sp.csr_array]]:
    """A table, a phase if it states them apart, and its elements' power (elements, weights)."""
    for table, columns in POWER_COLUMNS.items():
        if net[table].empty:
            continue
        if len(columns["p"]) > 1:
            yield from ((table, phase, scaling.power_mva(net, table, phase)) for phase in range(3))
        else:
            yield table, None, scaling.power_mva(net, table)
    constant = (net.ward.ps_mw + 1j * net.ward.qs_mvar).to_numpy(complex)
    yield "ward", None, sp.csr_array(np.outer(constant, np.arange(scaling.size) == 0))


def _wiring(sequences: Sequences, point: int, name: str = "") -> Wiring:
    live = {phase: 3 * point + phase - 1 for phase in PHASES}
    return Wiring(live, three_wire=not sequences.earthed[point], name=name)


def _delta_buses(net: pandapowerNet) -> set[int]:
    """Out of service too, so that a feeder is judged alike when a site has taken the place of a load."""
    elements = pd.concat([net[table].reindex(columns=["bus", "type"]).astype(object) for table in POWER_COLUMNS])
    return {int(bus) for bus, kind in elements.itertuples(index=False) if is_delta(kind)}


def _with_delta(wiring: Wiring) -> Wiring:
    return wiring.serving(wiring.pairs(Service(connection="delta")))


def _ends(sequences: Sequences) -> Ends:
    ends, fed = sequences.ends, sequences.source_points
    partner = np.concatenate([ends.partner, len(ends.node) + np.arange(len(fed))])
    windings = np.flatnonzero(np.tile(sequences.owners.table == "trafo", 2))
    partner[windings] = windings  # a phase on one side is not the same conductor on the other

    def with_sources(values: np.ndarray, at_sources: float) -> np.ndarray:
        return np.append(values, np.full(len(fed), at_sources)).repeat(3)

    return Ends(
        node=_by_phase(np.concatenate([ends.node, fed])).ravel(),
        current=Rows.of(_currents(sequences)),
        partner=_by_phase(partner).ravel(),
        branch=with_sources(ends.branch, NO_BRANCH),
        loading=with_sources(ends.loading, 0.0),
        imports=with_sources(np.zeros(len(ends.node)), -1.0),
    )


def _currents(sequences: Sequences) -> sp.csr_array:
    """(ends, nodes)."""
    count, points, fed = len(sequences.series), np.arange(len(sequences.base_kv)), sequences.source_points
    source_end, held = 2 * count + len(points) + np.arange(len(fed)), len(points) + np.arange(len(fed))
    parts = [
        *(
            (near * count + np.arange(count), sequences.pairs[:, far], sequences.series[:, near, far])
            for near, far in np.ndindex(2, 2)
        ),
        (2 * count + points, points, sequences.shunt),
        (source_end, fed, sequences.source[fed]),
        (source_end, held, -sequences.source[fed]),
    ]
    end, point, admittance = map(np.concatenate, zip(*parts, strict=True))
    rows, columns = np.broadcast_arrays(_by_phase(end)[:, :, None], _by_phase(point)[:, None, :])
    shape = 3 * (source_end[-1] + 1), 3 * (held[-1] + 1)
    currents = sp.csr_array((in_phases(admittance).ravel(), (rows.ravel(), columns.ravel())), shape)
    currents.eliminate_zeros()
    return currents


def _by_phase(numbers: np.ndarray) -> np.ndarray:
    return 3 * numbers[:, None] + np.arange(3)
