"""Power drawn between pairs of nodes, as OpenDSS loads."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from feeders.demand import Demand
from feeders.feeder import Feeder
from feeders.flow import PowerFlow
from feeders.model.laws import CONSTANT_POWER, Law
from feeders.model.rows import GROUND
from feeders.service import Service

AT_ANY_VOLTAGE = "vminpu=0.01 vmaxpu=10 vlowpu=0.001 status=fixed"


def between(
    feeder: Feeder, name: str, pairs: list[tuple[int, int]], kva: complex, kv: float, law: Law = CONSTANT_POWER
) -> Iterator[str]:
    """`kva` at `kv`, in equal parts. Of `law`, only its shares at normal voltage are written."""
    nodes, part_kva = feeder.circuit.node_names or [], kva / len(pairs)
    shares = " ".join(f"{share:.12g}" for side in (law.active, law.reactive) for share in reversed(side[2]))
    model = "model=1" if law == CONSTANT_POWER else f"model=8 zipv=[{shares} 0]"
    power = f"kv={kv:.12g} kw={part_kva.real:.12g} kvar={part_kva.imag:.12g}"
    for part, (first, second) in enumerate(pairs, 1):
        other = "0" if second == GROUND else nodes[second].rpartition(".")[2]
        yield f'new load.{name}_{part} bus1="{nodes[first]}.{other}" phases=1 {power} {model} {AT_ANY_VOLTAGE}'


def of_sites(feeder: Feeder, flow: PowerFlow, demand: Demand, names: Sequence[str]) -> Iterator[str]:
    services = demand.services or [Service()] * len(names)
    inverter_kva = iter(flow.inverter_kva[0, len(feeder.circuit.inverters) :])
    for number, (name, bus, service) in enumerate(zip(names, demand.buses, services, strict=True)):
        kva = complex(demand.p_kw[0, number], demand.q_kvar[0, number])
        if service.inverter:
            kva += next(inverter_kva)
        label = f"site{number + 1}_{re.sub(r'[^A-Za-z0-9]+', '_', name)}"
        yield from between(feeder, label, feeder.pairs_of(bus, service), kva, feeder.net.bus.vn_kv[bus])
