"""Buses and branches with their results, as GeoJSON (RFC 7946)."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from testbed.errors import InputError, listed
from testbed.results.data import ResultData
from testbed.results.output import new_file
from testbed.results.wgs84 import to_wgs84

_DECIMALS = 8  # of a degree: about a millimetre

Places = Mapping[int, list[float]]


def write_geojson(results: Iterable[tuple[str, ResultData]], path: Path, crs: str | None) -> Path:
    """One layer for all `results`, each with its feeder's name. It warns of what has no coordinates."""
    unplaced_feeders, unplaced_buses, separator = [], 0, ""
    with new_file(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.write('{"type": "FeatureCollection", "features": [\n')
        for name, result in results:
            try:
                places = _places(result.buses, crs)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
            if not places:
                unplaced_feeders.append(name)
                continue
            unplaced_buses += len(result.buses) - len(places)
            for feature in _features(name, result, places):
                file.write(separator + json.dumps(feature, ensure_ascii=False, allow_nan=False))
                separator = ",\n"
        file.write("\n]}\n")
        if not separator:
            raise InputError(
                f"no bus of {listed(unplaced_feeders, 5) or 'any feeder'} has coordinates; add them to the network, "
                "with Buscoords in OpenDSS or bus.geo in pandapower, and run it again"
            )
    if unplaced_feeders:
        warnings.warn(
            f"these feeders have no coordinates, and are left out: {listed(unplaced_feeders, 8)}", stacklevel=2
        )
    if unplaced_buses:
        remark = "They and their branches are in the file, with no geometry"
        warnings.warn(f"buses with no coordinates: {unplaced_buses:,}. {remark}", stacklevel=2)
    return path


def _places(buses: pd.DataFrame, crs: str | None) -> Places:
    points = buses.reindex(columns=["x", "y"]).dropna()
    points = points[(points != 0).any(axis=1)]  # exporters write 0, 0 for a bus that has no place
    if points.empty:
        return {}
    degrees = np.round(to_wgs84(points.to_numpy(float), crs), _DECIMALS)
    return dict(zip(points.index, degrees.tolist(), strict=True))


def _features(feeder: str, result: ResultData, places: Places) -> Iterator[dict[str, Any]]:
    branches = result.branches.assign(open=False)
    if opened := result.summary.get("open_branches"):
        ties = pd.DataFrame(opened).set_index("branch").assign(open=True)
        branches = ties.combine_first(branches)[branches.columns].astype({"from_bus": int, "to_bus": int, "open": bool})
    for branch in _records(branches):
        yield _feature([branch["from_bus"], branch["to_bus"]], places, {"feeder": feeder, "feature": "branch"} | branch)
    for bus in _records(result.buses):
        yield _feature([bus["bus"]], places, {"feeder": feeder, "feature": "bus"} | bus)


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """In JSON's own types, with null for what is absent."""
    return json.loads(table.reset_index().to_json(orient="records", double_precision=9))


def _feature(buses: list[int], places: Places, properties: dict[str, Any]) -> dict[str, Any]:
    """A branch whose ends are in one place, as a transformer's often are, is a point."""
    geometry = None
    if all(bus in places for bus in buses):
        first, last = places[buses[0]], places[buses[-1]]
        geometry = {"type": "Point", "coordinates": first}
        if first != last:
            geometry = {"type": "LineString", "coordinates": [first, last]}
    return {"type": "Feature", "geometry": geometry, "properties": properties}
