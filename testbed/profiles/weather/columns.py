"""A weather table's columns: their names, their units, and when their values were taken."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from testbed.errors import InputError
from testbed.profiles.formats.typical_years import SAMPLED_AT
from testbed.profiles.layout import Table

_NAMES = {
    "ghi": "GHI, G(h), global horizontal irradiance, shortwave radiation, shortwave radiation instant, "
    "ALLSKY_SFC_SW_DWN",
    "dni": "DNI, Gb(n), direct normal irradiance, direct normal irradiance instant",
    "dhi": "DHI, Gd(h), diffuse horizontal irradiance, diffuse radiation, diffuse radiation instant",
    "temp_air": "temp_air, temperature, T2m, dry-bulb, air temperature, ambient temperature, temperature_2m",
    "wind_speed": "wind speed, WS10m, Wspd, wind_speed_10m",
}
_PLAUSIBLE = {"ghi": (-50, 2000), "dni": (-50, 2000), "dhi": (-50, 2000), "temp_air": (-90, 60), "wind_speed": (0, 120)}
_REMEDY = "give weather in W/m2, °C and m/s"


@dataclass(frozen=True)
class Conversion:
    """To W/m², °C or m/s. Irradiation is an energy `per_interval`."""

    factor: float = 1.0
    zero: float = 0.0
    per_interval: bool = False


_LIGHT = {"w/m2": Conversion(), "wm-2": Conversion(), "kw/m2": Conversion(1e3)} | {
    f"{unit}/m2": Conversion(wh, per_interval=True)
    for unit, wh in {"wh": 1, "kwh": 1e3, "j": 1 / 3600, "kj": 1 / 3.6, "mj": 1e3 / 3.6}.items()
}
_WARMTH = dict.fromkeys(("c", "celsius"), Conversion()) | dict.fromkeys(("f", "fahrenheit"), Conversion(5 / 9, 32))
_SPEEDS_M_S = {"m/s": 1, "ms-1": 1, "km/h": 1 / 3.6, "mph": 0.44704, "mp/h": 0.44704, "kn": 1852 / 3600}
_UNITS = dict.fromkeys(("ghi", "dni", "dhi"), _LIGHT) | {
    "temp_air": _WARMTH | {"k": Conversion(1, 273.15)},
    "wind_speed": {unit: Conversion(factor) for unit, factor in _SPEEDS_M_S.items()},
}


def find(table: Table) -> dict[str, str]:
    """The table's name for each quantity that it has, by pvlib's name."""
    found = {key: [name for name in names.split(", ") if table.matches(name)] for key, names in _NAMES.items()}
    if not found["ghi"]:
        raise InputError("has no column of global horizontal irradiance; name it GHI, in W/m2")
    return {key: names[0] for key, names in found.items() if names}


def converted(table: Table, key: str, name: str, values: np.ndarray, step_s: float) -> np.ndarray:
    stated = _unit_of(table, name)
    spelling = re.sub(r"deg(rees?)?|[\s^°ºÂâ*_]", "", stated.lower()).replace("²", "2")
    if stated and spelling not in _UNITS[key]:
        raise InputError(f'column "{name}" is in "{stated}", which is not known; {_REMEDY}')
    unit = _UNITS[key].get(spelling, Conversion())
    values = (values - unit.zero) * unit.factor * (3600 / step_s if unit.per_interval else 1)
    low, high = _PLAUSIBLE[key]
    if not low <= values.min() <= values.max() <= high:
        raise InputError(f'column "{name}" leaves {low} to {high}; {_REMEDY}')
    return values


def sampled_at_s(table: Table, ghi: str) -> float | None:
    """How long after its stamp each irradiance was seen, if the file says that they are not means."""
    if re.fullmatch(r"[-+]?[0-9]?(\.[0-9]+|[0-9])", hours := table.stated(re.escape(SAMPLED_AT)).replace(",", ".")):
        return 3600 * float(hours)
    return 0.0 if ghi.endswith("instant") else None


def _unit_of(table: Table, name: str) -> str:
    """From the end of its heading, a row of units, or a legend."""
    last_bracket = r"[(\[]([^()\[\]]*)[)\]]$"
    first, *below = table.headings[table.find(name)]
    legends = [cell for row in table.margins for cell in row if re.match(rf"(?i){re.escape(name)}[: ]", cell)]
    places = [first[len(name) :] if name.endswith(")") else first, *below, *legends]
    bracketed = [found[1] for place in places if (found := re.search(last_bracket, place))]
    in_a_row = [cell for cell in below if re.search("[/°]", cell)]
    return next(iter([*bracketed, *in_a_row]), table.stated(f"{re.escape(name)} units?"))
