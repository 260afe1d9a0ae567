"""`spread` in `[[sites.place]]`: each customer draws its own value, evenly from a range around the table's."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator, Mapping
from datetime import date, datetime, time, timedelta
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ValidationError

from testbed.errors import nearest
from testbed.fields import Amount

_Table = TypeVar("_Table", bound=BaseModel)
Draw = Callable[[str], float]  # from -1 to 1, and the same for the same name

_SIZED_WITH = {"inverter": "pv_kw"}
_NOT_OF_A_SITE = ("share", "seed", "spread")
_ANY_DAY, _DAY = date(2000, 1, 2), timedelta(days=1)


def _dotted(value: Any) -> Any:
    """`ev.arrival = 2` is a table in TOML, and `"ev.arrival" = 2` one key."""

    def flat(table: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        for key, item in table.items():
            yield from flat(item, f"{prefix}{key}.") if isinstance(item, dict) else [(f"{prefix}{key}", item)]

    return dict(flat(value, "")) if isinstance(value, dict) else value


Spread = Annotated[dict[str, Amount], BeforeValidator(_dotted)]


def drawn(table: _Table, spread: Mapping[str, float], customer: str, table_number: int) -> _Table:
    """The sizes of one piece of equipment rise and fall together. Each key of each car has a draw of its own."""

    def draw(name: str) -> float:
        return random.Random(f"{customer}/{table_number}/{name}").uniform(-1, 1)

    return _moved(table, spread, draw)


def check_spread(table: BaseModel, spread: Mapping[str, float]) -> None:
    """Raises `ValueError` unless both ends of every range are valid."""
    for key, width in spread.items():
        first = key.partition(".")[0]
        if first in _NOT_OF_A_SITE:
            raise ValueError(f"spread.{key} is not a key of a site; remove it")
        for end in (-1.0, 1.0):
            moved = getattr(_moved(table, {key: width}, lambda _: end), first)  # noqa: B023
            for part in moved if isinstance(moved, list) else [moved]:
                _check(part, key)
    for car in getattr(table, "ev", []) if spread else []:
        slack = timedelta(hours=spread.get("ev.arrival", 0.0) + spread.get("ev.departure", 0.0))
        stay = _on_a_day(car.departure) - _on_a_day(car.arrival)
        room = stay if isinstance(car.arrival, datetime) else min(stay % _DAY, -stay % _DAY)
        if slack and slack >= room:
            raise ValueError("with this spread, which is in hours, a car's arrival could pass its departure; narrow it")


def _check(part: Any, key: str) -> None:
    if not isinstance(part, BaseModel):
        return
    fields = type(part).model_fields
    try:
        type(part).model_validate({fields[name].alias or name: getattr(part, name) for name in part.model_fields_set})
    except ValidationError as error:
        fault = error.errors()[0]["msg"].removeprefix("Value error, ").removeprefix("Input ")
        raise ValueError(f"spread.{key} reaches a value that is not valid ({fault}); narrow it") from None


def _moved(table: _Table, spread: Mapping[str, float], draw: Draw) -> _Table:
    for key, width in spread.items():
        first = key.partition(".")[0]
        name = key if first == "ev" else _SIZED_WITH.get(first, first)
        table = _shifted(table, key.split("."), key, lambda item: width * draw(f"{name}/{item}"))  # noqa: B023
    return table


def _shifted(node: Any, path: list[str], key: str, shift: Callable[[int], float], item: int = 0) -> Any:
    if isinstance(node, list) and node and path:
        return [_shifted(one, path, key, shift, number) for number, one in enumerate(node)]
    if not path:
        return _shifted_value(node, key, shift(item))
    if not isinstance(node, BaseModel):
        raise ValueError(f"spread.{key} has no value in this table to spread around; add one")
    if path[0] not in type(node).model_fields:
        raise ValueError(f"spread.{key} is not a known key; {nearest(path[0], type(node).model_fields)}")
    return node.model_copy(update={path[0]: _shifted(getattr(node, path[0]), path[1:], key, shift, item)})


def _shifted_value(value: Any, key: str, shift: float) -> Any:
    if isinstance(value, datetime | time):
        moved = _on_a_day(value) + timedelta(minutes=round(60 * min(max(shift, -24 * 366), 24 * 366)))
        return moved if isinstance(value, datetime) else moved.timetz()
    if not isinstance(value, float):
        hint = f"write {key}.scale" if hasattr(value, "scale") else "name a number or a time that this table has"
        raise ValueError(f"spread.{key} has no number to spread around; {hint}")
    if value * (value + shift) < 0 or (value == 0 and shift):
        raise ValueError(f"spread.{key} is wider than its value, {value:g}; narrow it")
    return round(value + shift, 6)


def _on_a_day(moment: datetime | time) -> datetime:
    return moment if isinstance(moment, datetime) else datetime.combine(_ANY_DAY, moment)
