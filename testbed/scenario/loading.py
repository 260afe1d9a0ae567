"""From a file, an example's name or a dict, to a checked scenario."""

from __future__ import annotations

import json
import os
import tomllib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from testbed.errors import InputError, nearest
from testbed.scenario.messages import faults_of
from testbed.scenario.overrides import override
from testbed.scenario.schema import Scenario
from testbed.scenario.site_table import expanded, keys_of_placed_sites
from testbed.text import WESTERN, decode, read_bytes

ScenarioLike = str | os.PathLike[str] | Mapping[str, Any] | Scenario

_FROM_DICT = "the scenario"  # what messages call one that has no file
EXAMPLES = Path(__file__).parent.parent / "examples"


@dataclass(frozen=True, eq=False)
class _Origin:
    """What a scenario's `tables` were made from. It has no bearing on whether two scenarios are equal."""

    data: dict[str, Any]
    folder: Path
    changes: list[tuple[str, Any]]
    tables: dict[str, Any]

    def __eq__(self, other: object) -> bool:
        return other is None or isinstance(other, _Origin)


def example_names() -> dict[str, str]:
    """The built-in examples, and their titles."""
    return {path.stem: _read(path)["name"] for path in sorted(EXAMPLES.glob("*.toml"))}


def load_scenario(scenario: ScenarioLike, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read and check a scenario. Raises `InputError` with all the faults found.

    Parameters
    ----------
    scenario
        A TOML file, a result folder's scenario.json, the name of a built-in example, a dict with the
        file's keys, or a `Scenario`.
    overrides
        Dotted keys and their new values, such as ``{"dms.policy": "none"}``.
    """
    changes = list((overrides or {}).items())
    if isinstance(scenario, Scenario):
        if not changes:
            return scenario
        data, source, folder = as_data(scenario), scenario.source, Path()
        # Its sites have their defaults already, and no longer show which of their keys those are.
        if any(key.startswith("sites.defaults") for key, _ in changes) and _is_as_loaded(scenario):
            data, folder, changes = scenario._origin.data, scenario._origin.folder, scenario._origin.changes + changes
    elif isinstance(scenario, Mapping):
        data, source, folder = as_data(dict(scenario)), _FROM_DICT, Path()
    else:
        path = find_scenario(scenario)
        data, source, folder = _read(path), str(scenario), path.parent
    given = data
    try:
        data = _changed(data, changes, folder)
    except InputError as error:
        raise InputError(*error.faults, source=error.source or source) from None

    feeder = data.get("feeder")
    feeder_name = feeder.get("source") if isinstance(feeder, dict) else None
    context = {"folder": folder, "feeder": feeder_name if isinstance(feeder_name, str) else None}
    try:
        checked = Scenario.model_validate(data, context=context)
    except ValidationError as error:
        raise InputError(*faults_of(error, data), source=source) from None
    checked._source, checked._origin = source, _Origin(given, folder, changes, dict(checked))
    if isinstance(scenario, Scenario) and _is_as_loaded(scenario) and given is not scenario._origin.data:
        checked._origin = replace(scenario._origin, changes=scenario._origin.changes + changes, tables=dict(checked))
    return checked


def _changed(data: dict[str, Any], changes: list[tuple[str, Any]], folder: Path) -> dict[str, Any]:
    """`[sites]` is changed before it becomes microgrids, and all else after."""
    data = {key: value for key, value in data.items() if key != "sites" or value is not None}
    for key, value in changes:
        if key.partition(".")[0] == "sites":
            data = override(data, key, value)
    data = expanded(data, folder)
    for key, value in changes:
        if key.partition(".")[0] != "sites":
            for each in (key, *keys_of_placed_sites(data, key)):
                data = override(data, each, value)
    return data


def origin_of(scenario: Scenario) -> tuple[str | None, dict[str, Any]]:
    """The file or the example that a scenario was loaded from, if any, and the dotted keys changed since."""
    if not _is_as_loaded(scenario):
        return None, {}
    changes: dict[str, Any] = {}
    for key, value in scenario._origin.changes:
        changes.pop(key, None)  # a key that is set again also takes the later turn
        changes[key] = value
    return (None if scenario.source == _FROM_DICT else scenario.source), changes


def _is_as_loaded(scenario: Scenario) -> bool:
    origin = scenario._origin
    return origin is not None and all(origin.tables[key] is table for key, table in scenario)


def as_data(value: Any) -> Any:
    """Tables as dicts of the keys that were given. Networks and controllers stay the objects they are."""
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        return {fields[key].alias or key: as_data(getattr(value, key)) for key in value.model_fields_set}
    if type(value) is dict:
        return {key: as_data(item) for key, item in value.items()}
    return [as_data(item) for item in value] if isinstance(value, list) else value


def find_scenario(name: str | os.PathLike[str]) -> Path:
    path = Path(name)
    if path.is_file():
        return path
    examples = {example.stem: example for example in EXAMPLES.glob("*.toml")}
    if str(path) in examples:
        return examples[str(path)]
    if path.is_dir():
        raise InputError("is a folder; name the scenario file", source=str(path))
    hint = "check the path" if path.suffix else nearest(str(path), sorted(examples))
    raise InputError(f"there is no such file or built-in example; {hint}", source=str(path))


def _read(path: Path) -> dict[str, Any]:
    try:
        text, encoding = decode(read_bytes(path, most_mb=100))
        data = json.loads(text) if path.suffix.lower() == ".json" else tomllib.loads(text)
    except InputError as error:
        raise InputError(*error.faults, source=str(path)) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not a valid scenario file: {error}", source=str(path)) from None
    if not isinstance(data, dict):
        raise InputError("is not a scenario: it should hold the tables time and feeder", source=str(path))
    if encoding == WESTERN and not str(data).isascii():
        warnings.warn(f"{path} was read as {WESTERN}; if names look wrong, save it as UTF-8", stacklevel=2)
    return data
