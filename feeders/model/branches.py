"""A feeder's branches: their names, ends and ratings."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# A three-winding transformer is three branches, since each winding has its own flow and rating.
_KINDS = (
    ("line", "", "from_bus", "to_bus"),
    ("trafo", "", "hv_bus", "lv_bus"),
    ("trafo3w", "hv", "hv_bus", "hv_bus"),
    ("trafo3w", "mv", "hv_bus", "mv_bus"),
    ("trafo3w", "lv", "hv_bus", "lv_bus"),
    ("impedance", "", "from_bus", "to_bus"),
    ("switch", "", "bus", "element"),
    ("dcline", "", "from_bus", "to_bus"),
)
_UNRATED_FROM_KA = 1e3
UNRATED_KA = 99999.0  # what pandapower's test cases write for "no rating"
UNRATED_FROM_MVA = 99999.0  # and its MATPOWER converter this, as a transformer's size
SWITCH_TYPES = {"line": "l", "trafo": "t", "trafo3w": "t3"}


def branch_table(net: pandapowerNet) -> pd.DataFrame:
    """One row for each in-service element that can lose power, under a label such as "line 5 (5-6)".

    `from_ka` and `to_ka` are the currents that load each end to 100%, or inf: the element's own rating, or that of
    its switch where that is lower.
    """
    parts = []
    for table, winding, start, end in _KINDS:
        elements = net[table]
        if table == "switch":
            used = (elements.et == "b") & elements.closed & (elements.z_ohm > 0)
        else:
            used = elements.in_service
        from_ka, to_ka = np.minimum(own_ratings_ka(net, table, winding), switch_ratings_ka(net, table, winding))
        part = pd.DataFrame(
            {
                "table": table,
                "element": elements.index.to_numpy(int),
                "winding": winding,
                "from_bus": elements[start].to_numpy(int),
                "to_bus": elements[end].to_numpy(int),
                "from_ka": from_ka,
                "to_ka": to_ka,
                "rated": np.isfinite(from_ka) | np.isfinite(to_ka),
            }
        )
        parts.append(part[used.to_numpy(bool)])
    branches = pd.concat(parts)
    rows = zip(*(branches[key].tolist() for key in ("table", "element", "winding", "from_bus", "to_bus")), strict=True)
    labels = [f"{table} {number} ({winding or f'{start}-{end}'})" for table, number, winding, start, end in rows]
    return branches.set_axis(pd.Index(labels, name="branch"))


def own_ratings_ka(net: pandapowerNet, table: str, winding: str = "") -> np.ndarray:
    """The rated currents of each element's two ends, as pandapower reckons `loading_percent`: (2, elements)."""
    elements = net[table]
    missing = np.full(len(elements), np.nan)

    def column(name: str) -> np.ndarray:
        return elements[name].to_numpy(float, na_value=np.nan) if name in elements else missing

    if table == "line":
        ends_ka = [column("max_i_ka") * column("df") * column("parallel")] * 2
    elif table == "trafo":
        sn_mva = column("sn_mva") * column("df") * column("parallel")
        sn_mva[sn_mva >= UNRATED_FROM_MVA] = np.nan
        ends_ka = [sn_mva / (np.sqrt(3) * column(f"vn_{side}_kv")) for side in ("hv", "lv")]
    elif table == "trafo3w":  # the other end is the star point
        outer_ka = column(f"sn_{winding}_mva") / (np.sqrt(3) * column(f"vn_{winding}_kv"))
        ends_ka = [outer_ka, missing] if winding == "hv" else [missing, outer_ka]
    elif table == "impedance":  # its sn_mva is only the base of its per-unit values, so the rating is our own column
        ends_kv = [net.bus.vn_kv.reindex(elements[end]).to_numpy(float) for end in ("from_bus", "to_bus")]
        ends_ka = [column("rating_mva") / (np.sqrt(3) * vn_kv) for vn_kv in ends_kv]
    else:
        ends_ka = [column("in_ka")] * 2
    return _or_unrated(np.array(ends_ka))


def switch_ratings_ka(net: pandapowerNet, table: str, winding: str = "") -> np.ndarray:
    """The lowest rating of the closed switches at each element's two ends: (2, elements)."""
    elements, switches = net[table], net.switch
    ends_ka = np.full((2, len(elements)), np.inf)
    if table not in SWITCH_TYPES or "in_ka" not in switches or switches.in_ka.isna().all():
        return ends_ka
    switches = switches[(switches.et == SWITCH_TYPES[table]) & switches.closed & switches.element.isin(elements.index)]
    rows, in_ka = elements.index.get_indexer(switches.element), _or_unrated(switches.in_ka.to_numpy(float))
    for end, side in enumerate(_sides(table, winding)):
        if side:
            # pandapower holds a line's switch against the larger of the line's two currents.
            here = (elements[f"{side}_bus"].to_numpy()[rows] == switches.bus.to_numpy()) | (table == "line")
            np.minimum.at(ends_ka[end], rows[here], in_ka[here])
    return ends_ka


def solved_loading_pct(net: pandapowerNet, branches: pd.DataFrame) -> np.ndarray:
    """Each branch's loading after `runpp`, or NaN where it has no rating."""
    by_power = net.user_pf_options.get("trafo_loading") == "power"
    loading = np.zeros(len(branches))
    for (table, winding), rows in branches.groupby(["table", "winding"]).indices.items():
        part = branches.iloc[rows]
        if not part.rated.any():
            continue
        result, places = net[f"res_{table}"].loc[part.element], net[table].index.get_indexer(part.element)
        for end, side in enumerate(_sides(table, winding)):
            if not side:
                continue
            i_ka = result["i_ka" if table == "switch" else f"i_{side}_ka"].to_numpy()
            if by_power and table in ("trafo", "trafo3w"):
                s_mva = np.hypot(result[f"p_{side}_mw"], result[f"q_{side}_mvar"]).to_numpy()
                rated_mva = (
                    np.sqrt(3) * net[table][f"vn_{side}_kv"].to_numpy() * own_ratings_ka(net, table, winding)[end]
                )
                share = np.fmax(s_mva / rated_mva[places], i_ka / switch_ratings_ka(net, table, winding)[end, places])
            else:
                share = i_ka / part[("from_ka", "to_ka")[end]].to_numpy()
            loading[rows] = np.fmax(loading[rows], share)
    return np.where(branches.rated, 100 * loading, np.nan)


def _sides(table: str, winding: str) -> tuple[str, str]:
    """What pandapower's columns call a branch's two ends. A star point has no name."""
    if table == "trafo3w":
        return (winding, "") if winding == "hv" else ("", winding)
    return ("hv", "lv") if table == "trafo" else ("from", "to")


def _or_unrated(ratings_ka: np.ndarray) -> np.ndarray:
    return np.where((ratings_ka > 0) & (ratings_ka < _UNRATED_FROM_KA), ratings_ka, np.inf)
