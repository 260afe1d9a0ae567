"""Find a column's unit, wherever the file states it. One that is stated and not known is an error."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from testbed.errors import InputError
from testbed.fields import SeriesTable
from testbed.profiles import doubts
from testbed.profiles.layout import Table
from testbed.profiles.numbers import are_few
from testbed.profiles.units.known import Unit, checked, fits, is_unit, unit_in, unknown_unit_in

_UNIT_LABEL = (
    r"(?:(?:value|reading|energy|usage|measure(?:ment)?)[ _]?)?units?(?:[ _]?of[ _]?measure(?:ment)?)?|uom"
    r"|(?:maß|mess)?einheit|unit[éeàa]|unidade?|eenheid|enhe[dt]|jednost?ka|yksikkö"
)
_MULTIPLIER_LABEL = r"(?:meter |ct )?multiplier|scal(?:e|ing) factor|wandlerfaktor"
OWN_UNITS = {"kw": "kW", "kvar": "kvar", "per_kwh": "per kWh"}
_AROUND = "the text around the table"
# A unit in a title, unless it follows a number, as in "a 5 MW farm". A bare W or VA there is part of an address.
_IN_A_TITLE = r"(?<![0-9])(?<![0-9] )(?<![^\s(\[:,])(?:\S+/)?(?:[kKMG][Ww]h?|[KMG]?WH|Wh|[kM][Vv][Aa][Rr]h?)\b"
_IN_A_LABEL = rf"{_IN_A_TITLE}|[(\[]W[)\]]|(?i:(?<![0-9] )(?<![a-z0-9])([kmg]wh|kw)(?![a-z])|watt.?hours?)"


@dataclass(frozen=True)
class ColumnUnits:
    """The `units` in use, the place among them of each row's, and in words where they are stated.

    Attributes
    ----------
    faults
        What is wrong with a row's own unit, by its line.
    """

    units: list[Unit]
    of_row: np.ndarray
    told: str
    notes: list[str] = field(default_factory=list)
    faults: dict[int, InputError] = field(default_factory=dict)

    @property
    def is_stated(self) -> bool:
        return bool(self.units[0].name)

    @property
    def is_energy(self) -> bool:
        return all(unit.per_interval for unit in self.units)


def units_of(table: Table, index: int | None, valued: np.ndarray, series: SeriesTable, quantity: str) -> ColumnUnits:
    """`index` is None for a table with one row a day. `valued` says which rows hold a number."""
    units = _find(table, index, valued, series, quantity)
    multiplier = table.stated(_MULTIPLIER_LABEL)
    if series.scale == 1 and re.fullmatch("[0-9.,]+", multiplier) and not re.fullmatch("1([.,]0*)?", multiplier):
        units.notes.append(f"states a multiplier of {multiplier}, which is not applied; set scale if it should be")
    return units


def _find(table: Table, index: int | None, valued: np.ndarray, series: SeriesTable, quantity: str) -> ColumnUnits:
    same = np.zeros(len(table.lines), int)
    if quantity == "ratio":
        return ColumnUnits([Unit("", "plain")], same, "plain numbers")
    headings = [] if index is None else table.headings[index][::-1]
    heading = next(filter(None, map(unit_in, headings)), None)
    column = None if heading else _units_column(table, index)
    if series.unit is not None:
        column = _type_column(table, valued, quantity) if column is None and not heading else column
        return _from_key(table, series.unit, quantity, heading, column)
    if index is not None and not heading and quantity != "per_kwh":
        doubts.refuse_money(table, index)
    if column is not None:
        return _from_column(table, column, valued, quantity)

    name = "" if index is None else table.names[index]
    unit, origin = heading, "the header"
    if unit is None:
        unit, origin = _for_this_column(table, name, quantity), _AROUND
    if unit is None:
        unit, origin = next(filter(None, (unknown_unit_in(text, quantity) for text in headings)), None), "the header"
    if unit is None and (column := _type_column(table, valued, quantity)) is not None:
        typed = _from_column(table, column, valued, quantity)
        names = " and ".join(dict.fromkeys(unit.name for unit in typed.units))
        origin = f'column "{table.names[column]}"'
        typed.notes.append(f"its values are taken in {names}, as {origin} says; set unit if that is wrong")
        return typed
    if unit is None:
        unit, origin = _for_the_table(table, index, quantity), _AROUND
    if unit is None:
        return ColumnUnits([Unit("", "plain")], same, f"no unit stated, taken as {OWN_UNITS[quantity]}")

    notes = []
    if unit.kind == "plain":
        notes.append(f'"{name}" is in {unit.name}; its numbers times scale are taken as {OWN_UNITS[quantity]}')
    elif not heading:
        notes.append(f'"{name}" is taken in {unit.name}, as {origin} says; set unit if that is wrong')
    if unit.factor != 1 and np.isclose(series.scale, unit.factor, rtol=0.01, atol=0):
        notes.append(f'"{name}" is converted from {unit.name} already; scale = {series.scale:g} converts it again')
    return ColumnUnits([checked(unit, quantity, origin)], same, f"{unit.name} (from {origin})", notes)


def _units_column(table: Table, index: int | None) -> int | None:
    """The nearest after the values that is headed as such; else their neighbour, if it holds nothing but units."""
    filled = [i for i, cells in enumerate(table.columns) if i != index and any(cells.unique()[:2].to_pylist())]
    if labelled := [i for i in filled if re.fullmatch(_UNIT_LABEL, table.names[i], re.IGNORECASE)]:
        return next((i for i in labelled if i > (index or 0)), labelled[-1])
    for i in filled if index is None else {index + 1} & set(filled):
        texts = [text for text in table.columns[i].unique()[:10].to_pylist() if text]
        if all(len(text) > 1 and is_unit(text) and unit_in(text) for text in texts) or texts == ["W"]:
            return i
    return None


def _type_column(table: Table, valued: np.ndarray, quantity: str) -> int | None:
    """A column that says what each row is, and names a unit in passing, as in "Active import (kWh)"."""
    for i in table.labels:
        texts = table.columns[i].filter(valued).unique().to_pylist()
        mentioned = [unit_in(text) for text in texts if re.search(_IN_A_LABEL, text)]
        if any(unit and fits(unit, quantity) for unit in mentioned):
            return i
    return None


def _from_key(table: Table, text: str, quantity: str, heading: Unit | None, column: int | None) -> ColumnUnits:
    unit = unit_in(f"({text.lower()})") or unit_in(text)
    if unit is None:
        raise InputError(f'unit = "{text}" is not known; use W, kW, MW, Wh, kWh, MWh, MJ, kvar, EUR/MWh or ct/kWh')
    stated = heading if column is None else unit_in(table.columns[column][0].as_py())
    notes = []
    if stated and stated.name != unit.name:
        place = "the header" if column is None else f'column "{table.names[column]}"'
        notes.append(f'unit = "{text}" overrides "{stated.name}" in {place}')
    same = np.zeros(len(table.lines), int)
    return ColumnUnits([checked(unit, quantity, "unit")], same, f"{unit.name} (from unit)", notes)


def _from_column(table: Table, column: int, valued: np.ndarray, quantity: str) -> ColumnUnits:
    """Each row's own unit. A row without a value needs none, and a few bad ones are left to the caller."""
    coded = table.columns[column].dictionary_encode()
    texts, codes = coded.dictionary.to_pylist(), coded.indices.to_numpy()
    needed = np.unique(codes[valued] if valued.any() else codes)
    written = [texts[code] for code in needed if texts[code]]
    units: list[Unit] = []
    faults: dict[int, InputError] = {}
    of_row = np.zeros(len(codes), int)
    for code in needed:
        rows = codes == code
        unit = _declared(texts[code] or (written[0] if len(written) == 1 else ""))
        try:
            units.append(checked(unit, quantity, f"line {table.lines[rows.argmax()]}"))
        except InputError as fault:
            if not are_few(rows) or (code == needed[-1] and not units):
                raise
            faults |= dict.fromkeys(table.lines[rows].tolist(), fault)
        else:
            of_row[rows] = len(units) - 1
    return ColumnUnits(units, of_row, f'{", ".join(written)} (from column "{table.names[column]}")', faults=faults)


def _declared(text: str) -> Unit:
    """Text that is known to be a unit, whether or not we know it."""
    return unit_in(f"({text})") or unit_in(text) or Unit(text, "unknown")


def _for_this_column(table: Table, name: str, quantity: str) -> Unit | None:
    """From a legend that names the column."""
    if not name:
        return None
    if text := table.stated(rf"{re.escape(name)}[ _]units?"):
        return _declared(text)
    cells = [cell for row in table.margins for cell in row]
    remarks = [found[1] for cell in cells if (found := re.search(rf"(?i)(?<!\w){re.escape(name)} in (\S+)", cell))]
    legend = table.stated(re.escape(name))
    known = next(filter(None, map(unit_in, [*remarks, legend])), None)
    return known or unknown_unit_in("".join(re.findall(r"[(\[][^()\[\]]*[)\]]$", legend)), quantity)


def _for_the_table(table: Table, index: int | None, quantity: str) -> Unit | None:
    labelled = table.stated(_UNIT_LABEL)
    alone = [row[0] for row in table.margins if row and not any(row[1:])]
    phrases = re.findall(r"\bin (\S+)", " ".join(cell for row in table.margins for cell in row))
    plainly = [f"({labelled})", *phrases, *(title for title in alone if re.search(r"[)\]]$", title))]
    known = [unit for unit in map(unit_in, plainly) if unit and unit.kind != "unknown"]
    if known:
        return next((unit for unit in known if fits(unit, quantity)), known[0])
    if re.search("[A-Za-z]", labelled) and len(labelled.split()) <= 2:
        return _declared(labelled)

    # A unit beside a number belongs to that number, as in "Size,4,kW" and "Size (kW),4".
    wordy = [row for row in table.margins if not any(re.fullmatch(r"[-+]?[0-9]{1,5}([.,][0-9]+)?", c) for c in row)]
    cells = [cell for row in wordy for cell in row] + (table.names if index is None else [])
    mentions = [found for cell in cells for found in re.findall(_IN_A_TITLE, cell)]
    mentions += [cell for cell in cells if re.fullmatch(r"[(\[]?W[)\]]?", cell)]
    found = {unit.name: unit for unit in map(unit_in, mentions) if unit and fits(unit, quantity)}
    if len(found) > 1:
        raise InputError(f"{_AROUND} speaks of {' and '.join(found)}; set unit to the one that is meant")
    return next(iter(found.values()), None)
