"""Numbers that state no unit. At steps other than an hour, power and energy differ by a whole factor."""

from __future__ import annotations

import re

import numpy as np

from testbed.errors import InputError
from testbed.profiles.clock import Clock
from testbed.profiles.layout import Table
from testbed.profiles.units.stated import OWN_UNITS
from testbed.profiles.values import Values

_ENERGY_WORDS = "(?i)consum(?!er)|usage|energ|verbrauch|verbruik"
_ROUNDED = 0.005  # a shape's peak may miss 1 by this


def notes(
    table: Table, values: Values, laid: tuple[np.ndarray, np.ndarray], scale: float, quantity: str, clock: Clock
) -> list[str]:
    """What the user should be told. The values are `laid` on the study's steps as powers, and as energies."""
    power = OWN_UNITS[quantity]
    subject = f'"{values.name}" ' if values.name else ""
    taken = f"{subject}states no unit and is taken as {power}"
    is_ambiguous = not np.allclose(*laid)
    if is_ambiguous and quantity == "kw":
        _refuse_energy(table, values.name)
    if not is_ambiguous or _is_shape(values.numbers, scale):
        return [f"{taken}; set unit if that is wrong"] if scale == 1 else []

    as_power, as_energy = (_total(clock.step_hours * rates[: clock.steps].sum(), f"{power}h") for rates in laid)
    unscaled = "" if scale == 1 else " before scale"
    return [
        f"{taken}, which makes {as_power} in the study{unscaled}. If each value is the {power}h "
        f'of its interval, the right total is {as_energy}; set unit = "{power}h" or unit = "{power}"'
    ]


def _refuse_energy(table: Table, name: str) -> None:
    """Power is a poor guess where the column's name, or its rows' label, speaks of energy."""
    remedy = 'set unit = "kWh" or unit = "kW"'
    if re.search(_ENERGY_WORDS, name):
        raise InputError(f'column "{name}" states no unit, and may be energy or power; {remedy}')
    for index, labels in table.labels.items():
        if label := next((label for label in labels if re.search(_ENERGY_WORDS, label)), None):
            raise InputError(f'states no unit, and "{label}" in column "{table.names[index]}" may be energy; {remedy}')


def _is_shape(numbers: np.ndarray, scale: float) -> bool:
    """Numbers that peak at 1 and take their size from `scale` need no unit."""
    return scale != 1 and abs(np.nanmax(np.abs(numbers)) - 1) <= _ROUNDED


def _total(energy: float, unit: str) -> str:
    return f"{energy:,.0f} {unit}" if abs(energy) >= 1000 else f"{energy:.4g} {unit}"
