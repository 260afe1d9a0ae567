"""A network whose elements are pandapower's. Its tables are the model, so `runpp` solves the same network."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from feeders.demand import POWER_COLUMNS, ElementScaling
from feeders.edits import Edit
from feeders.engines.runpp import needs_pandapower
from feeders.errors import FeederError
from feeders.model import balanced, three_phase
from feeders.model.circuit import Circuit
from feeders.model.controllers import acting_controllers
from feeders.network.links import THREE_PHASE, Conductors
from feeders.network.model import KINDS, VIEW_OF, NetworkModel, Row
from feeders.network.table_edits import TableEditor, moves
from feeders.service import Service

if TYPE_CHECKING:
    from pandapower import pandapowerNet


@dataclass(frozen=True, eq=False)
class PandapowerModel(NetworkModel):
    tables: pandapowerNet
    by_phase: bool = False
    knows_phase_shifts: bool = True

    @property
    def has_length(self) -> pd.Series:
        """False for all lines if most are exactly 1 km long, as in a network that gives only impedances."""
        length_km = self.tables.line.length_km
        return pd.Series((length_km != 1).mean() > 0.5, length_km.index)

    def conductors(self, name: str, from_bus: int, to_bus: int) -> Conductors:
        return THREE_PHASE

    def service_of(self, row: Row, circuit: Circuit) -> Service:
        if not self.by_phase:
            return Service()
        load, columns = self.tables[row.table].loc[row.number], POWER_COLUMNS[row.table]
        phases: tuple[int, ...] = ()
        if len(columns["p"]) > 1 and load.scaling:
            by_phase = zip(three_phase.PHASES, columns["p"], columns["q"], strict=True)
            phases = tuple(phase for phase, p, q in by_phase if load[p] or load[q])
        if not three_phase.is_delta(load["type"]):
            return Service(phases or None)
        return Service((phases[0], phases[0] % 3 + 1) if len(phases) == 1 else None, "delta")

    def set_point_pu(self, trafo: Row) -> float | None:
        for one in acting_controllers(self.tables).object:
            if not moves(one, trafo):
                continue
            if type(one).__name__ == "ContinuousTapControl":
                return float(np.mean(one.vm_set_pu))
            return float(np.mean([one.vm_lower_pu, one.vm_upper_pu]))
        return None

    def with_tables(self, tables: pandapowerNet) -> Self:
        return self._with(copy.deepcopy(tables))

    def compiled(self, scaling: ElementScaling) -> tuple[Circuit, list[str]]:
        builder = three_phase if self.by_phase else balanced
        circuit, controllers = builder.build_circuit(self.tables, self.branches, scaling)
        unmodelled = list(dict.fromkeys([*controllers, *needs_pandapower(self.tables)]))
        if unmodelled and self.by_phase:
            raise FeederError(
                f"{self.name} has what only runpp solves, and so only balanced: {'; '.join(unmodelled)}. "
                'Remove that, or use model = "balanced"'
            )
        return circuit, unmodelled

    def _edited(self, edits: list[tuple[Edit, Row]]) -> Self:
        editor = TableEditor(self)
        for edit, row in edits:
            editor.make(edit, row)
        return self._with(editor.tables)

    def _with(self, tables: pandapowerNet) -> Self:
        return replace(self, tables=tables)

    def _names_in(self, table: str) -> pd.Series:
        """An element goes by its number, unless it has a name that is its alone and is no number."""
        elements = self.tables[table]
        given = elements["name"].astype(object).where(elements["name"].notna(), "").astype(str).str.strip()
        is_usable = (given != "") & ~given.duplicated(keep=False) & ~given.str.isdecimal()
        return f"{KINDS[table]}." + given.where(is_usable, elements.index.astype(str))


def model_of(tables: pandapowerNet, model: str | None) -> NetworkModel:
    """The network that some tables hold or list. `model` is "balanced", "unbalanced", or None for its own."""
    if (listed := tables.get(VIEW_OF)) is None:
        return PandapowerModel(copy.deepcopy(tables), by_phase=model == "unbalanced")
    if model == "balanced":
        raise FeederError("these tables list an OpenDSS circuit; for its balanced equivalent, take its .net")
    return listed.with_tables(tables)
