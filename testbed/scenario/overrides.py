"""Change a scenario's keys by their dotted paths, as `--set` does."""

from __future__ import annotations

import json
import re
import shlex
import tomllib
from collections.abc import Mapping
from datetime import date, time
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from testbed.errors import InputError, nearest

_REPLACES = {"time.days": "steps", "time.steps": "days"}


def parse_setting(text: str, flag: str = "--set", example: str = "dms.policy=none") -> tuple[str, Any]:
    """KEY=VALUE, with the value read as TOML, or else as text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"{flag} {text}: write KEY=VALUE, such as {example}")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()


def as_arguments(changes: Mapping[str, Any]) -> str:
    """What to type after `--set` for these changes."""
    settings = []
    for key, value in changes.items():
        is_a_word = isinstance(value, str) and value.isalpha() and parse_setting(f"key={value}")[1] == value
        settings.append(shell_word(f"{key}={value if is_a_word else _toml(value, key)}"))
    return " ".join(settings)


def site_key(name: str, position: int, key: str) -> str:
    """The dotted key for one of a site's own. A name with "=" in it could not be typed."""
    return f"microgrid.{position if '=' in name else name}.{key}"


def shell_word(text: str) -> str:
    """In double quotes where they will do, since those of Windows take no others."""
    if re.search(r'["$`!%\\]', text) or shlex.quote(text) == text:
        return shlex.quote(text)
    return f'"{text}"'


def _toml(value: Any, key: str) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    match value:
        case bool():
            return str(value).lower()
        case Integral() | Real():
            return repr(value).removesuffix(".0")
        case date() | time():
            return value.isoformat()
        case str() | Path():
            text = str(value)
            return f"'{text}'" if text.isprintable() and "'" not in text else json.dumps(text, ensure_ascii=False)
        case list() | tuple():
            return f"[{', '.join(_toml(item, key) for item in value)}]"
        case _ if type(value) is dict:
            pairs = (f"{name}={_toml(item, key)}" for name, item in value.items() if item is not None)
            return f"{{{', '.join(pairs)}}}"
    raise InputError(f"{key}: a {type(value).__name__} cannot be written after --set; put it in the scenario itself")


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
