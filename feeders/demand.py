"""What a feeder carries at each step, and how that sets its elements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from feeders.errors import FeederError
from feeders.service import Service

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_Columns = dict[str, tuple[str, ...]]
_PHASES: _Columns = {"p": ("p_a_mw", "p_b_mw", "p_c_mw"), "q": ("q_a_mvar", "q_b_mvar", "q_c_mvar")}
_BALANCED: _Columns = {"p": ("p_mw",), "q": ("q_mvar",)}
POWER_COLUMNS: dict[str, _Columns] = {
    "load": _BALANCED,
    "asymmetric_load": _PHASES,
    "motor": {"p": ("pn_mech_mw",), "q": ()},
    "sgen": _BALANCED,
    "asymmetric_sgen": _PHASES,
    "storage": _BALANCED,
    "gen": {"p": ("p_mw",), "q": ()},
}
LOAD_TABLES = ("load", "asymmetric_load", "motor")
FIXED = "fixed"  # an optional column of the loads: the quantities, of "pq", that follow no scale and no profile
MEASURED = "measured"  # likewise: whether a load draws its power at any voltage, as its meter has read it
LOAD_EXPONENT = "load_exponent"  # the table of a group of loads whose scale, less 1, adds to their voltage exponent


@dataclass(frozen=True)
class ElementGroup:
    """Elements of one pandapower table whose power follows one profile."""

    table: str
    index: tuple[int, ...]
    quantity: Literal["p", "q", "pq"] = "pq"


@dataclass(frozen=True)
class Demand:
    """The power drawn from a feeder, one row a step. Make one with `Demand.of`.

    Attributes
    ----------
    load_scale : (steps,)
        Multiplies P and Q of the feeder's own loads.
    buses : (n,)
        Where further power is drawn. A bus may appear more than once.
    p_kw, q_kvar : (steps, n)
        That power; negative is export.
    group_scale : (steps, groups)
        Multiplies the elements of each of the feeder's `ElementGroup`.
    services
        How the power is wired at each of `buses`; by default to all phases, with no inverter.
    source_scale : (steps,)
        Multiplies the sources' voltage.
    generation_kw, inverter_share : (steps, n)
        For services with an inverter: the part of the export that it may curtail, by default none; and the share
        of its rating that is connected, by default all.
    """

    load_scale: np.ndarray
    buses: tuple[int, ...]
    p_kw: np.ndarray
    q_kvar: np.ndarray
    group_scale: np.ndarray
    services: tuple[Service, ...] | None = None
    source_scale: np.ndarray | None = None
    generation_kw: np.ndarray | None = None
    inverter_share: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        load_scale: ArrayLike = 1.0,
        buses: Sequence[int] = (),
        p_kw: ArrayLike = 0.0,
        q_kvar: ArrayLike = 0.0,
        group_scale: ArrayLike = (),
        services: Sequence[Service] | None = None,
    ) -> Demand:
        """A demand from values that broadcast: what has one row holds at every step."""
        scale = np.asarray(load_scale, dtype=float).reshape(-1, 1)
        tables = [scale, *(np.atleast_2d(np.asarray(a, dtype=float)) for a in (p_kw, q_kvar, group_scale))]
        steps = max(len(table) for table in tables)
        widths = (1, len(buses), len(buses), tables[3].shape[1])
        try:
            scale, p, q, groups = (
                np.broadcast_to(table, (steps, width)) for table, width in zip(tables, widths, strict=True)
            )
        except ValueError:
            raise FeederError(
                f"a demand needs one row a step and one column for each of its {len(buses)} buses; "
                f"got load_scale {np.shape(load_scale)}, p_kw {np.shape(p_kw)}, q_kvar {np.shape(q_kvar)}"
            ) from None
        return cls(scale[:, 0], tuple(buses), p, q, groups, None if services is None else tuple(services))

    def __len__(self) -> int:
        return len(self.load_scale)

    def __getitem__(self, steps: slice | np.ndarray) -> Demand:
        return Demand(buses=self.buses, services=self.services, **{name: rows[steps] for name, rows in self._rows()})

    def with_p_kw(self, p_kw: ArrayLike) -> Demand:
        """The same demand with other active power at `buses`."""
        p_kw = np.asarray(p_kw, dtype=float)
        if p_kw.shape != self.p_kw.shape:
            p_kw = np.broadcast_to(p_kw, self.p_kw.shape)
        return replace(self, p_kw=p_kw)

    def generating(self, generation_kw: np.ndarray) -> Demand:
        """The same demand with this generation behind the services' inverters, if there are any."""
        has_inverters = any(service.inverter for service in self.services or ())
        return replace(self, generation_kw=generation_kw) if has_inverters else self

    def distinct(self) -> tuple[Demand, np.ndarray]:
        """The steps that differ, and for each step its row among them."""
        rows = np.ascontiguousarray(np.column_stack([rows for _, rows in self._rows()]))
        keys = rows.view(np.dtype((np.void, rows.itemsize * rows.shape[1]))).ravel()
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        return self[first], inverse

    def without_sites(self) -> Demand:
        """The feeder's own demand."""
        return replace(Demand.of(self.load_scale, group_scale=self.group_scale), source_scale=self.source_scale)

    def joined(self, other: Demand) -> Demand:
        """This demand with the further power of `other` too, which has the same steps."""
        services = tuple(s for part in (self, other) for s in part.services or [Service()] * len(part.buses))

        def both(name: str, default: float = 0.0) -> np.ndarray:
            parts = [(getattr(part, name), part.p_kw.shape) for part in (self, other)]
            return np.hstack([np.full(shape, default) if rows is None else rows for rows, shape in parts])

        joined = replace(self, buses=self.buses + other.buses, p_kw=both("p_kw"), q_kvar=both("q_kvar"))
        if self.services is None and other.services is None:
            return joined
        inverters = {"generation_kw": both("generation_kw"), "inverter_share": both("inverter_share", 1.0)}
        return replace(joined, services=services, **inverters)  # type: ignore[arg-type]

    def _rows(self) -> list[tuple[str, Any]]:
        return [(name, rows) for name, rows in vars(self).items() if isinstance(rows, np.ndarray)]


class ElementScaling:
    """Ties each element's power to one weight: 0 is constant, 1 is `load_scale`, then one a group."""

    def __init__(self, net: pandapowerNet, groups: Sequence[ElementGroup]) -> None:
        self.size = 2 + len(groups)
        self._group_is_load = np.array([group.table in LOAD_TABLES for group in groups], dtype=bool)
        self._exponents = {
            (index, group.quantity): 2 + number
            for number, group in enumerate(groups)
            if group.table == LOAD_EXPONENT
            for index in group.index
        }
        self._columns = []
        self._weight: dict[tuple[str, str], np.ndarray] = {}
        for table, quantities in POWER_COLUMNS.items():
            if net[table].empty:
                continue
            for quantity, columns in quantities.items():
                followed = {
                    index: number
                    for number, group in enumerate(groups, 2)
                    if group.table == table and quantity in group.quantity
                    for index in group.index
                }
                usual = int(table in LOAD_TABLES)  # weight 1 is the load scale, and weight 0 is constant
                weight = np.array([followed.get(index, usual) for index in net[table].index.tolist()])
                if FIXED in net[table]:
                    weight[net[table][FIXED].astype(str).str.fullmatch(f"p?{quantity}q?")] = 0
                self._weight[table, quantity] = weight
                self._columns += [(table, c, net[table][c].to_numpy(float, copy=True), weight) for c in columns]

    def weights(self, demand: Demand) -> np.ndarray:
        """The weights at each step: (steps, size)."""
        if demand.group_scale.shape[1] != self.size - 2:
            raise FeederError(
                f"group_scale has {demand.group_scale.shape[1]} columns, "
                f"but the feeder has {self.size - 2} element groups"
            )
        weights = np.empty((len(demand), self.size))
        weights[:, 0], weights[:, 1] = 1.0, demand.load_scale
        if self.size > 2:
            weights[:, 2:] = demand.group_scale * np.where(self._group_is_load, demand.load_scale[:, None], 1.0)
        return weights

    def exponent_weights(self, load: int) -> tuple[int, int]:
        """The weights that a load's exponents of P and of Q follow."""
        return self._exponents.get((load, "p"), 0), self._exponents.get((load, "q"), 0)

    def power_mva(self, net: pandapowerNet, table: str, phase: int = 0) -> sp.csr_array:
        """(elements, weights): the power that each element of `table` draws. `phase` picks among its columns."""
        elements = net[table]
        power = sp.csr_array((len(elements), self.size), dtype=complex)
        if elements.empty:
            return power
        sign = 1 if table in (*LOAD_TABLES, "storage") else -1
        scale = sign * (elements.scaling * elements.in_service).to_numpy(float)
        if table == "motor":  # its power is stated at the shaft
            motors = elements[["loading_percent", "efficiency_percent", "cos_phi"]].astype(float)
            per_shaft = motors.loading_percent / motors.efficiency_percent
            scale = scale * (per_shaft * (1 + 1j * np.tan(np.arccos(motors.cos_phi)))).to_numpy()
        for quantity, unit in (("p", 1), ("q", 1j)):
            for column in POWER_COLUMNS[table][quantity][phase : phase + 1]:
                values = unit * scale * elements[column].fillna(0.0).to_numpy(float)
                power += sp.csr_array((values, (np.arange(len(values)), self._weight[table, quantity])), power.shape)
        return power

    def total_mva(self, net: pandapowerNet, table: str) -> sp.csr_array:
        """`power_mva` of all phases together."""
        first, *others = (self.power_mva(net, table, phase) for phase in range(len(POWER_COLUMNS[table]["p"])))
        return sum(others, first)

    def apply(self, net: pandapowerNet, weights: np.ndarray) -> None:
        """Write one step's weights into `net`. Rows added after the original ones are left alone."""
        for table, column, nominal, weight in self._columns:
            values = net[table][column].to_numpy(float, copy=True)
            values[: len(nominal)] = nominal * weights[weight]
            net[table][column] = values
