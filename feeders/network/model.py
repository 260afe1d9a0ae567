"""What every network offers, whichever tool it came from."""

from __future__ import annotations

import copy
import difflib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from feeders.demand import FIXED, MEASURED, POWER_COLUMNS, ElementScaling
from feeders.edits import Edit, LineRegulator
from feeders.errors import FeederError
from feeders.model.branches import branch_table
from feeders.model.circuit import Circuit
from feeders.model.topology import source_buses
from feeders.network.links import Conductors, Link, Supply, links_of
from feeders.service import Service

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# What the elements of each table are called.
KINDS = {
    "line": "line",
    "trafo": "transformer",
    "trafo3w": "transformer3w",
    "impedance": "impedance",
    "switch": "switch",
    "dcline": "dcline",
    "shunt": "capacitor",
    "ext_grid": "source",
    **{table: table for table in POWER_COLUMNS},
}
VIEW_OF = "opendss"  # in tables that only list a network: the network itself
CONDUCTOR_COLUMNS = ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka")
_UNSTATED_MW = 0.001  # given to a measured load whose nominal P is zero
_TRACE = 0.001  # of its P: given to one whose nominal Q is zero
_MOST_KV: dict[str | None, float] = {"LV": 1.0, "MV": 52.0}  # by pandapower's voltage_rating


class Row(NamedTuple):
    """Where the tables list an element."""

    table: str
    number: int


class LineKind(NamedTuple):
    """What a `LineType` gives a line. `wires` is None where it fits any number."""

    r_ohm_per_km: float
    most_kv: float = np.inf
    wires: int | None = None


class NetworkModel(ABC):
    """A network that never changes: `edited` gives another, which shares all that the edits leave alone.

    pandapower and OpenDSS each work out the admittances of their own elements, so each has a subclass.

    Attributes
    ----------
    tables
        The elements in pandapower's layout, only to read. They hold the buses, and the customers' nominal power.
    by_phase
        Whether it is solved phase by phase.
    buses_go_by_name
        Whether the planner knows the buses by their names, and their numbers are only ours.
    knows_phase_shifts
        Whether its transformers turn the voltages as the real ones do.
    has_equivalent
        Whether its balanced model is an equivalent, which is used only where it agrees with this one.
    """

    tables: pandapowerNet
    by_phase: bool
    buses_go_by_name = False
    knows_phase_shifts = True
    has_equivalent = False

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    @property
    def name(self) -> str:
        return str(self.tables.name or "the feeder")

    def edited(self, edits: Iterable[Edit]) -> NetworkModel:
        """With the edits made in order. Raises `FeederError` for the first that cannot be."""
        network = self
        for stage in _stages(edits):
            network = network._edited([(edit, network._target(edit)) for edit in stage])
        return network

    def with_powers(self, tables: pandapowerNet) -> Self:
        """With the loads' and generators' power, and their inverters, as in a changed copy of `tables`."""
        own = copy.copy(self.tables)
        own.update({table: tables[table].copy() for table in POWER_COLUMNS})
        return self._with(own)

    def with_values(self, values: Mapping[tuple[str, int, str], object]) -> Self:
        """With other values in the tables of loads and generators: by table, row and column."""
        network = self.with_powers(self.tables)
        for (table, number, column), value in values.items():
            network.tables[table].at[number, column] = value
        return network

    def with_measured_loads(self, active: Iterable[Row], reactive: Iterable[Row]) -> Self:
        """With loads that groups can set to measured powers, which hold at any voltage.

        A nominal power of zero cannot be scaled: P becomes 1 kW, and Q a trace on the phases that P is on.
        """
        network = self.with_powers(self.tables)
        active, reactive = list(active), list(reactive)
        for table in {row.table for row in active + reactive}:
            loads = network.tables[table]
            p, q = (list(POWER_COLUMNS[table][side]) for side in "pq")
            is_active = loads.index.isin([row.number for row in active if row.table == table])
            is_reactive = loads.index.isin([row.number for row in reactive if row.table == table])
            loads.loc[is_active & (loads.scaling == 0), "scaling"] = 1.0
            loads.loc[is_active & (loads[p].sum(axis=1) == 0), p] = _UNSTATED_MW / len(p)
            lacks_q = is_reactive & (loads[q].sum(axis=1) == 0)
            loads.loc[lacks_q, q] = _TRACE * loads.loc[lacks_q, p].to_numpy()
            loads.loc[is_active, [column for column in loads if column.startswith("const_")]] = 0.0
            if FIXED in loads:
                loads.loc[is_active, FIXED] = ""
            loads[MEASURED] = is_active | loads.get(MEASURED, False)
        return network

    def view(self) -> pandapowerNet:
        """A copy of the tables, to change and give to `with_tables`."""
        return copy.deepcopy(self.tables)

    def device_name(self, row: Row) -> str:
        """What a power flow's positions call a transformer or a capacitor."""
        return f"{row.table} {row.number}"

    def names(self, table: str) -> pd.Series:
        """The names of a table's elements, by their number. No edit changes them."""
        if table not in self._names:
            self._names[table] = self._names_in(table)
        return self._names[table]

    def own_names(self, table: str) -> dict[int, str]:
        """As the source's own tool shows them, for the elements that have one there. Several may share one."""
        names = self.tables[table]["name"].dropna().astype(str)
        return names[names != ""].to_dict()

    def row_of(self, name: str, tables: Sequence[str] = tuple(KINDS)) -> Row:
        """Raises `FeederError` if none of `tables` has an element of that name, in any letter case."""
        for wanted in (name, name.lower()):
            for table in tables:
                if (number := self._numbers(table).get(wanted)) is not None:
                    return Row(table, number)
        kinds = " or ".join(dict.fromkeys(KINDS[table] for table in tables))
        known = [known for table in tables for known in self._numbers(table)]
        raise FeederError(f'{self.name} has no {kinds} named "{name}"; {_nearest(name, known)}')

    def bus_label(self, bus: int) -> str | int:
        """What the planner calls a bus."""
        return self._bus_names[bus] if self.buses_go_by_name else bus

    def link_label(self, link: Link) -> str:
        """Such as "line 5 (5-6)"; or "line.l5 (b5-b6)" where buses go by name."""
        if self.buses_go_by_name and link.is_whole:
            return f"{', '.join(link.names)} ({self.bus_label(link.from_bus)}-{self.bus_label(link.to_bus)})"
        return f"{link.table} {link.elements[0]} ({link.from_bus}-{link.to_bus})"

    def is_a_bus_name(self, number: int) -> bool:
        """Whether the planner, in giving this number, may have meant a bus that has it as its name."""
        return self.buses_go_by_name and str(number) in self._bus_names.values()

    @cached_property
    def branches(self) -> pd.DataFrame:
        """As `branch_table` gives them, with each one's `name`."""
        branches = branch_table(self.tables)
        names = {table: self.names(table).to_dict() for table in set(branches.table)}
        rows = zip(branches.table, branches.element, branches.winding, strict=True)
        return branches.assign(name=[names[table][k] + f".{winding}" * bool(winding) for table, k, winding in rows])

    @cached_property
    def links(self) -> list[Link]:
        """All that joins two buses in service, open or closed."""
        return links_of(self.tables, self.names, self.conductors)

    @cached_property
    def line_kinds(self) -> dict[str, LineKind]:
        """By the names that `LineType` takes."""
        return {
            name: LineKind(values.get("r_ohm_per_km", np.nan), _MOST_KV.get(values.get("voltage_rating"), np.inf))
            for name, values in self._standard_types.items()
        }

    def takes(self, line: Row, kind: LineKind) -> bool:
        """Whether a type is made for a line: for its voltage and its number of wires, where the type says."""
        return bool(self.tables.bus.vn_kv[self.tables.line.from_bus[line.number]] <= kind.most_kv)

    def standard_type(self, name: str) -> dict[str, Any]:
        """The values of one of pandapower's types of line, or of the network's own."""
        if (values := self._standard_types.get(name)) is None:
            raise FeederError(f'std_type "{name}" is not known; {_nearest(name, list(self.line_kinds))}')
        if missing := [column for column in CONDUCTOR_COLUMNS if pd.isna(values.get(column))]:
            raise FeederError(f'std_type "{name}" states no {missing[0]}; give r_ohm_per_km, x_ohm_per_km and rating_a')
        return values

    def feeding_bus(self, line: Row) -> int:
        """The end of a line that is nearer the source. Raises `FeederError` unless it alone feeds the other."""
        buses, links = self.tables.bus.index, self.links
        ends = buses.get_indexer([bus for link in links for bus in (link.from_bus, link.to_bus)]).reshape(-1, 2)
        supply = Supply(len(buses), buses.get_indexer(source_buses(self.tables)), ends, links)
        is_own = np.array([link.table == line.table and line.number in link.elements for link in links], bool)
        is_closed = np.array([link.closed for link in links], bool)
        own = ends[is_own & is_closed].ravel()
        is_fed_without_it = supply.buses(is_closed & ~is_own)
        fed = own[is_fed_without_it[own]]
        if len(fed) != 1:
            name = self.names(line.table)[line.number]
            raise FeederError(f"{name} is open, cut off or on a loop; choose a line that alone feeds its far end")
        return int(buses[fed[0]])

    @property
    def current_sources(self) -> list[str]:
        """The names of the elements that inject a fixed current."""
        return []

    def dead_shares(self, circuit: Circuit) -> pd.Series:
        """For each row of the load table: the share of it that no source reaches."""
        return 1.0 - self.tables.load.bus.isin(circuit.wiring.keys())

    @property
    @abstractmethod
    def has_length(self) -> pd.Series:
        """Flags the lines whose `length_km` is a real length."""

    @abstractmethod
    def conductors(self, name: str, from_bus: int, to_bus: int) -> Conductors:
        """The phases that a branch or a switch joins."""

    @abstractmethod
    def service_of(self, row: Row, circuit: Circuit) -> Service:
        """How a load is wired. Raises `FeederError` if it is on a conductor that has no supply."""

    @abstractmethod
    def set_point_pu(self, trafo: Row) -> float | None:
        """The voltage that a transformer's regulator holds, if it has one that acts."""

    @abstractmethod
    def with_tables(self, tables: pandapowerNet) -> NetworkModel:
        """As a changed copy of `tables` has it. Raises `FeederError` for a change that it cannot follow."""

    @abstractmethod
    def compiled(self, scaling: ElementScaling) -> tuple[Circuit, list[str]]:
        """The circuit, and what only `runpp` can solve."""

    @abstractmethod
    def _edited(self, edits: list[tuple[Edit, Row]]) -> NetworkModel: ...

    @abstractmethod
    def _with(self, tables: pandapowerNet) -> Self: ...

    @abstractmethod
    def _names_in(self, table: str) -> pd.Series: ...

    def _target(self, edit: Edit) -> Row:
        if not isinstance(edit, Edit) or not edit.tables:
            raise FeederError(f"{edit!r} is no edit; make one with a class of feeders.edits")
        return self.row_of(edit.element, edit.tables)

    def _numbers(self, table: str) -> dict[str, int]:
        if table not in self._rows:
            self._rows[table] = {name: int(number) for number, name in self.names(table).items() if name}
        return self._rows[table]

    @cached_property
    def _names(self) -> dict[str, pd.Series]:
        return {}

    @cached_property
    def _rows(self) -> dict[str, dict[str, int]]:
        return {}

    @cached_property
    def _bus_names(self) -> dict[int, str]:
        return self.tables.bus.name.to_dict()

    @cached_property
    def _standard_types(self) -> dict[str, dict[str, Any]]:
        from pandapower.std_types import basic_line_std_types

        return {**basic_line_std_types(), **self.tables.std_types.get("line", {})}


def _stages(edits: Iterable[Edit]) -> list[list[Edit]]:
    """Runs of edits that can be made together. One that rewires stands alone, as it looks at what is there by then."""
    stages: list[list[Edit]] = [[]]
    for edit in edits:
        if isinstance(edit, LineRegulator):
            stages += [[edit], []]
        else:
            stages[-1].append(edit)
    return [stage for stage in stages if stage]


def _nearest(name: str, known: list[str]) -> str:
    if near := difflib.get_close_matches(name, known, 1):
        return f'did you mean "{near[0]}"?'
    return f'choose one such as "{known[0]}"' if known else "it has none at all"
