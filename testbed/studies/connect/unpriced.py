"""The catalogue of a request whose scenario gives no prices. Its costs only rank works: by length, and by kVA."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from feeders import Feeder, edits
from feeders.model.wiring import ROOT_3
from feeders.network.model import Row
from testbed.studies.works.catalogue import Catalogue, Size, Wire

# The usual sizes of distribution and power transformers.
_SIZES_KVA = (
    *(10, 15, 25, 37.5, 50, 75, 100, 160, 250, 400, 630, 800, 1000, 1250, 1600, 2000, 2500, 3150, 4000, 5000),
    *(6300, 8000, 10_000, 12_500, 16_000, 20_000, 25_000, 31_500, 40_000, 50_000, 63_000, 80_000, 100_000),
)
_PER_KM = 1000.0  # a km of line weighs as much as 1,000 kVA of transformer
_SETTING, _REGULATOR = 1.0, 5000.0
_LONGEST_DEVICE_KM = 0.002  # fuses and reclosers are often modelled as short lines of a type of their own


def unpriced_catalogue(feeder: Feeder, conductor: str | None) -> Catalogue:
    """Each line may get the type `conductor`; by default, the heaviest of its kind that the feeder has in use."""
    lines_by_type = defaultdict(list)
    for line, name in _new_types(feeder, conductor):
        lines_by_type[name].append(line)
    return Catalogue(
        wires=[_wire(feeder, name, lines) for name, lines in lines_by_type.items()],
        sizes=[Size(phases, kva, cost=kva) for phases in (1, 3) for kva in _SIZES_KVA],
        setting_cost=_SETTING,
        source_voltage_cost=_SETTING,
        regulator_cost=_REGULATOR,
        circuit_cost_per_km=_PER_KM,
    )


def _new_types(feeder: Feeder, conductor: str | None) -> Iterator[tuple[int, str]]:
    """Cable for cable and overhead line for overhead line, at the same voltage."""
    network = feeder.network
    lines, types = network.tables.line, network.line_kinds
    lines = lines[lines.index.isin(feeder.branches.element[feeder.branches.table == "line"])]
    vn_kv, kind = lines.from_bus.map(network.tables.bus.vn_kv), lines.type.astype(object).fillna("")
    for _, alike in lines.groupby([vn_kv, kind]):
        in_use = set(alike.std_type[alike.length_km > _LONGEST_DEVICE_KM].dropna()) & types.keys()
        heaviest_first = [conductor] if conductor else sorted(in_use, key=lambda one: (types[one].r_ohm_per_km, one))
        for line in alike.index.tolist():
            fitting = (name for name in heaviest_first if network.takes(Row("line", line), types[name]))
            if name := next(fitting, None):
                yield line, name


def _wire(feeder: Feeder, name: str, lines: list[int]) -> Wire:
    """Its values are read off a line that is given it, so that they are those of a run."""
    network = feeder.network
    edit = edits.LineType(network.names("line")[lines[0]], name)
    row = network.edited([edit]).tables.line.loc[lines[0]]
    rating_a = 1000 * row.max_i_ka * row.df * (ROOT_3 if feeder.is_dc else 1)
    return Wire(name, complex(row.r_ohm_per_km, row.x_ohm_per_km), rating_a, _PER_KM, lines=frozenset(lines))
