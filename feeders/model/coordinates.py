"""Where a network's buses are drawn."""

from __future__ import annotations

import json
from contextlib import suppress
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def coordinates(net: pandapowerNet) -> pd.DataFrame:
    """`x` and `y` of the buses that have a point; no columns if none has."""
    points = {}
    for bus, geo in net.bus.get("geo", pd.Series()).dropna().items():
        with suppress(ValueError, KeyError, TypeError):  # a busbar may be drawn as a line
            x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
            points[bus] = float(x), float(y)
    return pd.DataFrame.from_dict(points, orient="index", columns=["x", "y"]) if points else pd.DataFrame()
