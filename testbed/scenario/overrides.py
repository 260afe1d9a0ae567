"""Change a scenario's keys by their dotted paths, as `--set` does."""

from __future__ import annotations

import tomllib
from typing import Any

from testbed.errors import InputError, nearest

_REPLACES = {"time.days": "steps", "time.steps": "days"}


def parse_setting(text: str) -> tuple[str, Any]:
    """KEY=VALUE, with the value read as TOML, or else as text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write KEY=VALUE, such as dms.policy=none")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()


def override(data: dict[str, Any], key: str, value: Any) -> dict[str, Any]:
    """A copy of `data` with `key` set. After `microgrid` comes a name, a position from 0, or `*` for all."""
    changed = _with(data, key.split("."), value, key)
    if key in _REPLACES:
        changed["time"].pop(_REPLACES[key], None)
    return changed


def _with(node: Any, path: list[str], value: Any, key: str) -> Any:
    if not path:
        return value
    first, *rest = path
    if type(node) is dict:
        return {**node, first: _with(node.get(first, {}), rest, value, key)}
    if not isinstance(node, list) or not all(isinstance(item, dict) for item in node):
        raise InputError(f'cannot set {key}: what comes before "{first}" is a plain value; set it as a whole')
    names = [str(item.get("name", position)) for position, item in enumerate(node)]
    for length in range(len(path), 0, -1):  # a name may hold dots
        if (name := ".".join(path[:length])) in names:
            chosen, rest = {names.index(name)}, path[length:]
            break
    else:
        chosen = {position for position in range(len(node)) if first in ("*", str(position))}
    if not chosen and first != "*":
        raise InputError(f'cannot set {key}: nothing there is named "{first}"; {nearest(first, [*names, "*"])}')
    return [_with(item, rest, value, key) if position in chosen else item for position, item in enumerate(node)]
