"""What a feeder carries at each step, and how that sets its elements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from feeders.errors import FeederError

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
    """

    load_scale: np.ndarray
    buses: tuple[int, ...]
    p_kw: np.ndarray
    q_kvar: np.ndarray
    group_scale: np.ndarray

    @classmethod
    def of(
        cls,
        load_scale: ArrayLike = 1.0,
        buses: Sequence[int] = (),
        p_kw: ArrayLike = 0.0,
        q_kvar: ArrayLike = 0.0,
        group_scale: ArrayLike = (),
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
        return cls(scale[:, 0], tuple(buses), p, q, groups)

    def __len__(self) -> int:
        return len(self.load_scale)

    def __getitem__(self, steps: slice | np.ndarray) -> Demand:
        return Demand(self.load_scale[steps], self.buses, self.p_kw[steps], self.q_kvar[steps], self.group_scale[steps])

    def with_p_kw(self, p_kw: ArrayLike) -> Demand:
        """The same demand with other active power at `buses`."""
        p_kw = np.asarray(p_kw, dtype=float)
        if p_kw.shape != self.p_kw.shape:
            p_kw = np.broadcast_to(p_kw, self.p_kw.shape)
        return Demand(self.load_scale, self.buses, p_kw, self.q_kvar, self.group_scale)

    def distinct(self) -> tuple[Demand, np.ndarray]:
        """The steps that differ, and for each step its row among them."""
        rows = np.column_stack([self.load_scale, self.p_kw, self.q_kvar, self.group_scale])
        keys = rows.view(np.dtype((np.void, rows.itemsize * rows.shape[1]))).ravel()
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        return self[first], inverse


class ElementScaling:
    """Ties each element's power to one weight: 0 is constant, 1 is `load_scale`, then one a group."""

    def __init__(self, net: pandapowerNet, groups: Sequence[ElementGroup]) -> None:
        self.size = 2 + len(groups)
        self._group_is_load = np.array([group.table in LOAD_TABLES for group in groups], dtype=bool)
        self._columns = []
        for table, quantities in POWER_COLUMNS.items():
            if net[table].empty:
                continue
            for quantity, columns in quantities.items():
                weight = np.full(len(net[table]), int(table in LOAD_TABLES))
                for number, group in enumerate(groups):
                    if group.table == table and quantity in group.quantity:
                        weight[net[table].index.isin(group.index)] = 2 + number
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

    def apply(self, net: pandapowerNet, weights: np.ndarray) -> None:
        """Write one step's weights into `net`. Rows added after the original ones are left alone."""
        for table, column, nominal, weight in self._columns:
            values = net[table][column].to_numpy(float, copy=True)
            values[: len(nominal)] = nominal * weights[weight]
            net[table][column] = values
