"""EPW and TMY3 weather, whose first lines state the clock by position and not by name."""

from __future__ import annotations

import re

from testbed.profiles.formats.rows import Row

SAMPLED_AT = "Irradiance Time Offset (h)"  # after the start of each row's interval, as PVGIS's tables state it

_EPW_TITLES = 8
_EPW_COLUMNS = {"Month": 1, "Day": 2, "Hour": 3, "Temperature": 6, "GHI": 13, "DNI": 14, "DHI": 15, "Wind Speed": 21}
_PVGIS_SOURCE = ("unknown", "-", "unknown", "ECMWF/ERA")


def labelled(rows: list[Row]) -> list[Row]:
    """The rows with plain titles and a header, on the same lines. Any other file's are left as they are."""
    if len(rows) > _EPW_TITLES and rows[0][:1] == ("LOCATION",) and len(rows[0]) > 8:
        return _epw(rows) if rows[_EPW_TITLES - 1][:1] == ("DATA PERIODS",) else rows
    if len(rows) > 2 and len(rows[0]) > 6 and rows[1][:3] == ("Date (MM/DD/YYYY)", "Time (HH:MM)", "ETR (W/m^2)"):
        return [("Time zone", rows[0][3]), *rows[1:]]
    return rows


def _epw(rows: list[Row]) -> list[Row]:
    comments = " ".join(cell for row in rows[1:_EPW_TITLES] for cell in row)
    offset = re.search(rf"(?i){re.escape(SAMPLED_AT)}: *([-+]?[0-9]*\.?[0-9]+)", comments)
    # PVGIS states the local zone, but writes its rows in UTC.
    titles: list[Row] = [("Time zone", "UTC" if offset or rows[0][1:5] == _PVGIS_SOURCE else rows[0][8])]
    if offset:  # an EPW row is stamped at the end of its hour
        titles.append((SAMPLED_AT, f"{1 + float(offset[1]):.4f}"))
    titles += [()] * (_EPW_TITLES - 1 - len(titles))
    body = [tuple(row[i] for i in _EPW_COLUMNS.values() if i < len(row)) for row in rows[_EPW_TITLES:]]
    return [*titles, tuple(_EPW_COLUMNS), *body]
