"""pydantic's errors, in the words of the scenario file."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from testbed.errors import nearest
from testbed.scenario.kinds import TABLES_BY_KIND
from testbed.scenario.schema import LocationTable, Scenario

_PLAIN = {
    "missing": "is missing; add it",
    "model_type": "should be a table",
    "list_type": "should be a list",
    "float_type": "should be a number, without quotes or a unit",
    "int_type": "should be a whole number",
    "bool_type": "should be true or false",
    "string_type": "should be text in quotes",
    "string_pattern_mismatch": "should be one line of text",
    "too_short": "should not be empty",
    "string_too_short": "should not be empty",
}
_MOST_FAULTS = 50


def faults_of(error: ValidationError, data: Mapping[str, Any]) -> list[str]:
    problems = error.errors()
    faults = [f"{_field(problem['loc'], data)}: {_message(problem)}" for problem in problems[:_MOST_FAULTS]]
    if len(problems) > _MOST_FAULTS:
        faults.append(f"and {len(problems) - _MOST_FAULTS} more")
    return faults


def _field(place: tuple[str | int, ...], data: Mapping[str, Any]) -> str:
    """Such as 'microgrid "MG2": battery.power_kw'."""
    site = ""
    if len(place) > 1 and place[0] == "microgrid" and isinstance(place[1], int):
        table = data["microgrid"][place[1]]
        name = table.get("name") if isinstance(table, dict) else None
        site, place = f'microgrid "{name}"' if name else f"microgrid number {place[1] + 1}", place[2:]
    parts = [f" (item {p + 1})" if isinstance(p, int) else f".{p}" for p in place if not str(p).startswith("<")]
    return ": ".join(filter(None, [site, "".join(parts).lstrip(".")])) or "the scenario"


def _message(problem: Any) -> str:
    kind, value = problem["type"], problem["input"]
    if kind == "extra_forbidden" and _locates_a_placed_site(problem["loc"]):
        return "cannot go with sites.place, whose sites each take a load's place; give it only to single sites"
    if kind == "extra_forbidden":
        return f"is not a known key; {nearest(str(problem['loc'][-1]), _keys_at(problem['loc'][:-1]))}"
    if kind == "value_error":
        return str(problem["ctx"]["error"])
    if kind == "literal_error" and isinstance(value, str):
        choices = re.findall("'([^']*)'", problem["ctx"]["expected"])
        return f'"{value}" is not known; {nearest(value, choices)}'
    if kind == "list_type" and isinstance(value, dict):
        return f"write [[{'.'.join(map(str, problem['loc']))}]], with double brackets"
    message = _PLAIN.get(kind) or problem["msg"].removeprefix("Input ")
    return message if isinstance(value, dict | list) else f"{message}, not {value!r}"


def _locates_a_placed_site(place: tuple[str | int, ...]) -> bool:
    *table, key = (part for part in place if isinstance(part, str))
    return table in (["sites", "place"], ["sites", "defaults"]) and key in LocationTable.model_fields


def _keys_at(place: tuple[str | int, ...]) -> list[str]:
    tables: list[type[BaseModel]] = [Scenario]
    for part in place:
        if str(part).startswith("<") and str(part).strip("<>") in TABLES_BY_KIND:
            tables = [TABLES_BY_KIND[str(part).strip("<>")]]
        elif fields := [table.model_fields[part] for table in tables if part in table.model_fields]:
            tables = [table for field in fields for table in _tables_in(field.annotation)]
    keys = [field.alias or name for table in tables for name, field in table.model_fields.items()]
    return ["table", *keys] if place == ("sites",) else keys  # sites.table is read before the schema sees it


def _tables_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _tables_in(argument)
