"""What can be built, and at what price."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from feeders import FeederError
from feeders.readers.catalogue import read_conductors, read_transformers
from testbed.errors import Faults
from testbed.scenario.plan import PlanTable

_ABOVE_NOMINAL = 1.05  # a conductor for 12.47 kV serves at 12.66 kV


class Wire(NamedTuple):
    """A conductor. With `lines` it is a type of the network's own, made for the lines of those numbers."""

    name: str
    ohm_per_km: complex
    rating_a: float
    cost_per_km: float
    phases: float = math.nan
    max_kv: float = math.nan
    lines: frozenset[int] | None = None

    def fits(self, line: int, phases: int, vn_kv: float) -> bool:
        if self.lines is not None:
            return line in self.lines
        stress_kv = vn_kv / math.sqrt(3) if phases == 1 else vn_kv
        return (math.isnan(self.phases) or self.phases == phases) and not stress_kv > _ABOVE_NOMINAL * self.max_kv

    def keys(self, circuits: int) -> Mapping[str, Any]:
        """Those of `[[feeder.line]]`."""
        if self.lines is not None:
            return {"std_type": self.name}
        ohm = {"r_ohm_per_km": self.ohm_per_km.real, "x_ohm_per_km": self.ohm_per_km.imag}
        return ohm | {"rating_a": circuits * self.rating_a}


class Size(NamedTuple):
    """A transformer."""

    phases: int
    kva: float
    cost: float


@dataclass(frozen=True)
class Catalogue:
    """A work whose cost is None is not considered. By default a further circuit costs what a like conductor does."""

    wires: list[Wire] = field(default_factory=list)
    sizes: list[Size] = field(default_factory=list)
    setting_cost: float | None = None
    source_voltage_cost: float | None = None
    regulator_cost: float | None = None
    circuit_cost_per_km: float | None = None

    def left_out(self) -> Iterator[str]:
        """What has no price, and the key that would give it one."""
        has_price = {
            "conductors and parallel circuits (plan.conductors)": self.wires,
            "transformers (plan.transformers)": self.sizes,
            "taps and settings (plan.setting_cost)": self.setting_cost is not None,
            "the source's voltage (plan.source_voltage_cost)": self.source_voltage_cost is not None,
            "a new regulator (plan.regulator_cost)": self.regulator_cost is not None,
        }
        return (words for words, has in has_price.items() if not has)


def catalogue_of(plan: PlanTable, source: str) -> Catalogue:
    """Raises `InputError` for a fault in its files. `source` is the scenario's, for the message."""
    faults = Faults(source, FeederError, OSError)
    wires, sizes = [], []
    with faults.at("plan.conductors"):
        for row in read_conductors(Path(plan.conductors), priced=True).itertuples() if plan.conductors else ():
            ohm_per_km = complex(row.r_ohm_per_km, row.x_ohm_per_km)
            wires.append(Wire(row.Index, ohm_per_km, row.rating_a, row.cost_per_km, row.phases, row.max_kv))
    with faults.at("plan.transformers"):
        for row in read_transformers(Path(plan.transformers)).itertuples() if plan.transformers else ():
            sizes.append(Size(int(row.phases), row.kva, row.cost))
    faults.raise_any()
    return Catalogue(wires, sizes, plan.setting_cost, plan.source_voltage_cost, plan.regulator_cost)
