"""A pandapower network at one solved step, written anew in OpenDSS's language. Buses are named by their index."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from feeders.demand import Demand
from feeders.engines.settling import POSITION
from feeders.feeder import Feeder
from feeders.flow import PowerFlow
from feeders.model.sequences import NEGATIVE, POSITIVE, ZERO, Sequences, sequences_of
from feeders.model.three_phase import draws_of, rated_pu
from feeders.model.wiring import ROOT_3
from feeders.opendss_export import branches, loads

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_POSITION_COLUMNS = {"trafo": "tap_pos", "shunt": "step"}


def commands(feeder: Feeder, flow: PowerFlow, demand: Demand) -> Iterator[str]:
    net = _at_rest(feeder, flow)
    sequences, nodes = sequences_of(net, feeder.branches), feeder.circuit.node_names or []
    names = [nodes[3 * point].rpartition(".")[0] or f"inner{point}" for point in range(len(sequences.base_kv))]
    yield f"set defaultbasefrequency={net.f_hz:g}"
    yield from _sources(sequences, names, net.sn_mva, 1.0 if demand.source_scale is None else demand.source_scale[0])
    yield from branches.commands(net, sequences, names)

    base_kv = dict(zip(names, sequences.base_kv, strict=True))
    for bus, point in sequences.point_of_bus.items():
        if str(bus) != names[point]:  # its loads are at the bus that it is joined to
            base_kv[str(bus)] = sequences.base_kv[point]
            yield f"new line.joint{bus} bus1={names[point]} bus2={bus} switch=yes c1=0 c0=0"
    yield "makebuslist"
    yield from (f"setkvbase bus={name} kvll={kv:.12g}" for name, kv in base_kv.items())
    yield from _powers(feeder, flow, demand)


def _at_rest(feeder: Feeder, flow: PowerFlow) -> pandapowerNet:
    """The network with its taps and shunts where the step has them."""
    net = feeder.network.view()
    for name, position in feeder.positions(flow).iloc[0].items():
        table, index = str(name).split()
        column = _POSITION_COLUMNS[table]
        net[table][column] = net[table][column].astype(float)
        net[table].loc[int(index), column] = position
    return net


def _sources(sequences: Sequences, names: list[str], sn_mva: float, scale: float) -> Iterator[str]:
    for number, point in enumerate(sequences.source_points):
        kv, held_pu = sequences.base_kv[point], scale * sequences.held_pu[point]
        ohms = kv**2 / sn_mva / sequences.source[point]
        impedances = " ".join(f"z{k}=[{ohms[k].real:.12g} {ohms[k].imag:.12g}]" for k in (POSITIVE, NEGATIVE, ZERO))
        voltage = f"basekv={kv:.12g} pu={abs(held_pu):.12g} angle={np.angle(held_pu, deg=True):.12g}"
        element = f"vsource.source{number + 1}" if number else "circuit.feeder"
        yield f"new {element} bus1={names[point]} {voltage} {impedances}"


def _powers(feeder: Feeder, flow: PowerFlow, demand: Demand) -> Iterator[str]:
    """Generation is a negative load."""
    circuit, scaling, bus_kv = feeder.circuit, feeder.scaling, feeder.net.bus.vn_kv
    power_mva, draws = draws_of(feeder.net, scaling, circuit.wiring)
    drawn_kva, inverter_kva = 1000 * power_mva @ scaling.weights(demand)[0], iter(flow.inverter_kva[0])
    for draw in draws:
        kva = drawn_kva[draw.row] + (next(inverter_kva) if draw.inverter else 0)
        rated_kv = bus_kv[draw.bus] / ROOT_3 * rated_pu(draw.pairs)
        yield from loads.between(feeder, draw.name, draw.pairs, kva, rated_kv, draw.law)

    bus_at = {node: bus for bus, node in circuit.node_of_bus.items()}
    for number in np.unique(circuit.terminals.device[circuit.terminals.device >= 0]):
        pairs = [(first, second) for first, second in circuit.terminals.nodes[circuit.terminals.device == number]]
        bus, kvar = bus_at[pairs[0][0]], circuit.base_kva * flow.settings[0, number, POSITION]
        yield from loads.between(feeder, f"gen_kvar_at{bus}", pairs, 1j * kvar, bus_kv[bus] / ROOT_3 * rated_pu(pairs))
