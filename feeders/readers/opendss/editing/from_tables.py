"""A changed copy of a circuit's tables, as edits. A change that no edit makes is an error."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from feeders import edits
from feeders.demand import FIXED
from feeders.errors import FeederError
from feeders.model.balanced import INVERTER
from feeders.readers.opendss.circuit import POWER_TABLES
from feeders.readers.opendss.inventory import LABEL

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_CONDUCTOR = ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "length_km")
_EDITED = {
    "line": (*_CONDUCTOR, "parallel", "in_service"),
    "trafo": ("sn_mva", "parallel", "tap_pos", "in_service"),
    "impedance": ("in_service",),
    "switch": ("closed",),
    "shunt": ("in_service",),
    "ext_grid": ("vm_pu",),
}
# The circuit reads these from the tables, or they have no bearing on a power flow.
_TAKEN = {
    *("max_i_ka", "df", "in_ka", "rating_mva", "max_loading_percent", "min_vm_pu", "max_vm_pu"),
    *("geo", "zone", "type", "std_type", "controllable"),
}
_OF_A_CUSTOMER = {"p_mw", "q_mvar", "scaling", "in_service", "name", "sn_mva", FIXED, INVERTER}
_NO_ELEMENTS = ("controller", "measurement", "poly_cost", "pwl_cost", "group")
_REMEDY = "change it in the script, or by Feeder.edited"


def edits_between(before: pandapowerNet, after: pandapowerNet) -> list[edits.Edit]:
    for table, old in before.items():
        if isinstance(old, pd.DataFrame) and not table.startswith(("_", "res_")) and table not in _NO_ELEMENTS:
            _check(table, old, after[table])
    found = [edit for table in _EDITED for edit in _edits_of(table, before[table], after[table])]
    for controller in after.controller.object[after.controller.in_service.astype(bool)]:
        found += _regulating(controller, after)
    return found


def _check(table: str, old: pd.DataFrame, new: pd.DataFrame) -> None:
    if old.empty and new.empty:
        return
    if table not in POWER_TABLES and not old.index.equals(new.index):
        raise FeederError(f"a {table} cannot be added to the tables of an OpenDSS circuit, or taken out; {_REMEDY}")
    added, kept = new.index.difference(old.index), old.index.intersection(new.index)
    if new.loc[added].filter(regex="^const_").fillna(0).to_numpy().any():
        raise FeederError(f"a {table} that is added to an OpenDSS circuit draws constant power; {_REMEDY}")
    free = {*_TAKEN, *_EDITED.get(table, ()), *(_OF_A_CUSTOMER if table in POWER_TABLES else ())}
    fixed = [column for column in old if column not in free]
    differs = _differs(old.loc[kept, fixed], new.reindex(kept, columns=fixed))
    if differs.to_numpy().any():
        number, column = differs.stack().idxmax()
        raise FeederError(f"{column} of {table} {number} cannot change in the tables of an OpenDSS circuit; {_REMEDY}")


def _differs(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    before, after = (part.to_numpy(object, na_value=None) for part in (old, new))
    return pd.DataFrame(before != after, old.index, old.columns)


def _edits_of(table: str, old: pd.DataFrame, new: pd.DataFrame) -> Iterator[edits.Edit]:
    differs = _differs(old[list(_EDITED[table])], new[list(_EDITED[table])])
    for number, changed in differs[differs.any(axis=1)].iterrows():
        name, row = old.at[number, LABEL], new.loc[number]
        if not name:
            raise FeederError(f"{table} {number} stands for a transformer's third winding; change that transformer")
        if conductor := {column: row[column] for column in _CONDUCTOR if changed.get(column)}:
            yield edits.Conductor(name, **conductor)
        for column, edit in _ONE_FOR_ONE.items():
            if changed.get(column):
                yield edit(name, row[column])


_ONE_FOR_ONE: dict[str, Any] = {
    "parallel": edits.Parallel,
    "sn_mva": lambda name, mva: edits.TransformerSize(name, 1000 * mva),
    "tap_pos": edits.Tap,
    "in_service": lambda name, flag: edits.Switch(name, bool(flag)),
    "closed": lambda name, flag: edits.Switch(name, bool(flag)),
    "vm_pu": edits.SourceVoltage,
}


def _regulating(controller: Any, net: pandapowerNet) -> Iterator[edits.Edit]:
    if type(controller).__name__ != "DiscreteTapControl":
        raise FeederError("an OpenDSS circuit takes no pandapower controller but DiscreteTapControl; remove the others")
    low_pu, high_pu = controller.vm_lower_pu, controller.vm_upper_pu
    for name in net.trafo.loc[np.atleast_1d(controller.element_index), LABEL]:
        yield edits.Regulate(name, (low_pu + high_pu) / 2, high_pu - low_pu, controller.side)
