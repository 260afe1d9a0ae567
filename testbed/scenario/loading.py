"""From a file, an example's name or a dict, to a checked scenario."""

from __future__ import annotations

import json
import os
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from testbed.errors import InputError, nearest
from testbed.scenario.messages import faults_of
from testbed.scenario.overrides import override
from testbed.scenario.schema import Scenario
from testbed.scenario.site_table import expanded
from testbed.text import WESTERN, decode, read_bytes

ScenarioLike = str | os.PathLike[str] | Mapping[str, Any] | Scenario

EXAMPLES = Path(__file__).parent.parent / "examples"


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
    if isinstance(scenario, Scenario):
        if not overrides:
            return scenario
        data, source, folder = as_data(scenario), scenario.source, Path()
    elif isinstance(scenario, Mapping):
        data, source, folder = as_data(dict(scenario)), "the scenario", Path()
    else:
        path = find_scenario(scenario)
        data, source, folder = _read(path), str(scenario), path.parent
    try:
        changes = dict(overrides or {})
        for key in [key for key in changes if key.partition(".")[0] == "sites"]:
            data = override(data, key, changes.pop(key))
        data = expanded(data, folder)
        for key, value in changes.items():
            data = override(data, key, value)
    except InputError as error:
        raise InputError(*error.faults, source=error.source or source) from None

    feeder = data.get("feeder")
    feeder_name = feeder.get("source") if isinstance(feeder, dict) else None
    context = {"folder": folder, "feeder": feeder_name if isinstance(feeder_name, str) else None}
    try:
        checked = Scenario.model_validate(data, context=context)
    except ValidationError as error:
        raise InputError(*faults_of(error, data), source=source) from None
    checked._source = source
    return checked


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
