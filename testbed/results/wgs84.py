"""From a network's own coordinates to the longitude and latitude that GeoJSON holds. The system is never guessed."""

from __future__ import annotations

import numpy as np

from testbed.errors import InputError

_DEGREES = ("EPSG:4326", "4326", "WGS84", "WGS 84", "OGC:CRS84")
_SLACK_DEG = 3.0  # a utility may stretch a zone by half its width, to keep its whole area in one


def to_wgs84(points: np.ndarray, crs: str | None) -> np.ndarray:
    """`points` (n, 2) have the easting or the longitude first, whatever order their system defines."""
    x, y = np.median(points, axis=0)
    around = f"the coordinates lie around x = {x:.8g}, y = {y:.8g}"
    if not crs:
        raise InputError(
            f"{around}, and a network's file does not say in which system; give its code with --crs, such as "
            "EPSG:4326 for longitude and latitude, or EPSG:27700 for the British grid"
        )
    if crs.strip().upper() in _DEGREES:
        degrees, area = points, None
    else:
        degrees, area = _transformed(points, crs)
    if not (np.abs(degrees) <= (180, 90)).all():
        raise InputError(f"--crs {crs}: {around}, and not all have a place in that system; check it, and which is x")
    longitude, latitude = np.median(degrees, axis=0)
    if area and not _is_within(longitude, latitude, *area):
        raise InputError(
            f"--crs {crs}: {around}. That is longitude {longitude:.2f}, latitude {latitude:.2f}, outside the area that "
            "the system is for; check it, and which coordinate is x"
        )
    return degrees


def _transformed(points: np.ndarray, crs: str) -> tuple[np.ndarray, tuple[float, float, float, float] | None]:
    """Also gives the west, south, east and north ends of the system's area, if it has one."""
    try:
        import pyproj
    except ImportError:
        raise InputError(f'--crs {crs} needs pyproj; install it with: pip install -e ".[gis]" in the clone') from None
    try:
        system = pyproj.CRS.from_user_input(crs)
        transformer = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        system = None
    if system is None or not (system.is_projected or system.is_geographic):
        raise InputError(f"--crs {crs}: that is no known system of map coordinates; give a code such as EPSG:27700")
    if system.is_projected and (np.abs(points) <= (180, 90)).all():
        raise InputError(f"--crs {crs} is a grid, but every coordinate is as small as a degree; check the system")
    area = system.area_of_use
    return np.column_stack(transformer.transform(*points.T)), area.bounds if area else None


def _is_within(longitude: float, latitude: float, west: float, south: float, east: float, north: float) -> bool:
    width_deg = east - west if east > west else east - west + 360  # an area may cross the date line
    is_along = (longitude - west + _SLACK_DEG) % 360 <= width_deg + 2 * _SLACK_DEG
    return is_along and south - _SLACK_DEG <= latitude <= north + _SLACK_DEG
