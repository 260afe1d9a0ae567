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
_UNRATED_FROM_KA = 1e3  # pandapower's test cases write 99999 kA for "no rating"


def branch_table(net: pandapowerNet) -> pd.DataFrame:
    """One row for each in-service element that can lose power, under a label such as "line 5 (5-6)".

    `from_ka` and `to_ka` are the currents that load each end to 100%, or inf.
    """
    parts = []
    for table, winding, start, end in _KINDS:
        elements = net[table]
        if table == "switch":
            used = (elements.et == "b") & elements.closed & (elements.z_ohm > 0)
        else:
            used = elements.in_service
        ratings_ka = np.array(_ratings_ka(elements, table, winding))
        from_ka, to_ka = np.where((ratings_ka > 0) & (ratings_ka < _UNRATED_FROM_KA), ratings_ka, np.inf)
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
    labels = [f"{b.table} {b.element} ({b.winding or f'{b.from_bus}-{b.to_bus}'})" for b in branches.itertuples()]
    return branches.set_axis(pd.Index(labels, name="branch"))


def _ratings_ka(elements: pd.DataFrame, table: str, winding: str) -> list[np.ndarray]:
    """The two ends' rated currents, as pandapower reckons `loading_percent`."""
    missing = np.full(len(elements), np.nan)

    def column(name: str) -> np.ndarray:
        return elements[name].to_numpy(float) if name in elements else missing

    if table == "line":
        return [column("max_i_ka") * column("df") * column("parallel")] * 2
    if table == "trafo":
        sn_mva = column("sn_mva") * column("df") * column("parallel")
        return [sn_mva / (np.sqrt(3) * column(f"vn_{side}_kv")) for side in ("hv", "lv")]
    if table == "trafo3w":  # the other end is the star point
        outer_ka = column(f"sn_{winding}_mva") / (np.sqrt(3) * column(f"vn_{winding}_kv"))
        return [outer_ka, missing] if winding == "hv" else [missing, outer_ka]
    return [column("in_ka")] * 2
