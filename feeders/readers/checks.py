"""Faults in a network that would otherwise show only as a power flow that fails."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from feeders.demand import POWER_COLUMNS
from feeders.errors import FeederError
from feeders.model.topology import source_buses
from feeders.readers.files import reading_as

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_POSITIVE = {
    "bus": ("vn_kv",),
    "line": ("length_km", "parallel"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df"),
    "trafo3w": ("sn_hv_mva", "sn_mv_mva", "sn_lv_mva", "vn_hv_kv", "vn_mv_kv", "vn_lv_kv"),
    "impedance": ("sn_mva",),
    "ext_grid": ("vm_pu",),
    "gen": ("vm_pu",),
}
_FINITE = {
    "line": ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"),
    "trafo": ("vk_percent", "vkr_percent", "pfe_kw", "i0_percent", "shift_degree"),
    "trafo3w": tuple(f"{kind}_{side}_percent" for kind in ("vk", "vkr") for side in ("hv", "mv", "lv")),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu"),
    "ext_grid": ("va_degree",),
    "shunt": ("p_mw", "q_mvar", "step"),
    "ward": ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"),
    "xward": ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"),
    **{table: (*columns["p"], *columns["q"], "scaling") for table, columns in POWER_COLUMNS.items()},
}
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_MAX_LISTED = 8


def check_network(net: pandapowerNet) -> None:
    """Raise one `FeederError` for all of the faults in `net`."""
    with reading_as("a network, since a table or column is missing or damaged; export it again"):
        faults = [fault for table in {**_POSITIVE, **_FINITE, "switch": ()} for fault in _faults(net, table)]
        faults += [f"{key} must be a number above 0" for key in ("sn_mva", "f_hz") if not 0 < net[key] < np.inf]
        if not faults and not source_buses(net):
            faults = ["there is no source; add an ext_grid, or a slack generator, on a bus that is in service"]
        if faults:
            more = [f"and {len(faults) - _MAX_LISTED} more"] if len(faults) > _MAX_LISTED else []
            raise FeederError("\n  ".join(faults[:_MAX_LISTED] + more))


def _faults(net: pandapowerNet, table: str) -> list[str]:
    elements, faults = net[table], []
    if elements.empty:
        return []

    def report(wrong: pd.Series | np.ndarray, column: str, remedy: str) -> None:
        if len(rows := np.flatnonzero(wrong)):
            others = f" (and {len(rows) - 1} more)" if len(rows) > 1 else ""
            value = elements[column].iloc[rows[0]] if column in elements else "repeated"
            faults.append(f"{table} {elements.index[rows[0]]}{others}: {column} is {value}; {remedy}")

    report(elements.index.duplicated(), "index", "give each its own number")
    for column in elements.columns.intersection(_BUS_COLUMNS):
        report(~elements[column].isin(net.bus.index), column, "there is no such bus, so add it or correct the number")
    if table == "switch":
        for kind, target in _SWITCHED.items():
            unknown = (elements.et == kind) & ~elements.element.isin(net[target].index)
            report(unknown, "element", f"there is no such {target}, so correct the number")
        return faults
    used = elements.in_service.astype(bool)
    for column in _FINITE.get(table, ()):
        report(used & ~np.isfinite(pd.to_numeric(elements[column], errors="coerce")), column, "give it a number")
    for column in _POSITIVE.get(table, ()):
        values = pd.to_numeric(elements[column], errors="coerce")
        report(used & ~(np.isfinite(values) & (values > 0)), column, "give it a number above 0")
    if table == "line":
        shorted = used & (elements.r_ohm_per_km == 0) & (elements.x_ohm_per_km == 0)
        report(shorted, "r_ohm_per_km", "with no reactance either, give it an impedance or merge its buses")
    if table == "trafo" and not faults:
        report(used & (elements.vk_percent.abs() < elements.vkr_percent), "vkr_percent", "keep it within vk_percent")
        report(used & (elements.vk_percent == 0), "vk_percent", "give it a number above 0")
    return faults
