"""Tables that come in several kinds, told apart by their `kind` key."""

from __future__ import annotations

from functools import reduce
from operator import or_
from typing import Annotated, Any

from pydantic import BeforeValidator, Discriminator, PlainSerializer, Tag

from testbed.errors import nearest
from testbed.fields import Table

TABLES_BY_KIND: dict[str, type[Table]] = {}  # of every union, for suggesting keys


def describe(value: Any) -> str:
    """How an object that was passed in code is recorded."""
    return value if isinstance(value, str) else f"<{type(value).__name__} in memory>"


def one_of(tables: dict[str, type[Table]], default: str | None = None, objects_with: str = "", hint: str = "") -> Any:
    """The type of such a table. A bare word is short for its kind; code may pass an object with a named method."""
    TABLES_BY_KIND.update(tables)

    def as_table(value: Any) -> Any:
        if isinstance(value, tuple(tables.values())) or (objects_with and hasattr(value, objects_with)):
            return value
        table = {"kind": value} if isinstance(value, str) else value
        kind = table.get("kind", default) if isinstance(table, dict) else None
        if not isinstance(kind, str):
            raise ValueError(f"should be a table whose kind is one of {', '.join(tables)}{hint}")
        if kind not in tables:
            key = "" if isinstance(value, str) else "kind "
            raise ValueError(f'{key}"{kind}" is not known; {nearest(kind, tables)}')
        return {**table, "kind": kind}

    def tag(value: Any) -> str:
        if isinstance(value, Table):
            value = dict(value)
        return f"<{value['kind']}>" if isinstance(value, dict) else "<>"

    choices: list[Any] = [Annotated[table, Tag(f"<{kind}>")] for kind, table in tables.items()]
    choices.append(Annotated[Any, PlainSerializer(describe), Tag("<>")])
    return Annotated[reduce(or_, choices), Discriminator(tag), BeforeValidator(as_table)]
