"""Load a class that a scenario names."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from testbed.errors import InputError


def instantiate(path: str, options: dict[str, Any], method: str) -> Any:
    """``Class(**options)`` for "module:Class" or "file.py:Class". It must have `method`."""
    home, _, name = path.rpartition(":")
    try:
        module = _from_file(Path(home)) if home.endswith(".py") else importlib.import_module(home)
        instance = getattr(module, name)(**options)
    except Exception as error:  # the user's code can raise anything
        raise InputError(f"cannot make {name} from {home}: {type(error).__name__}: {error}") from error
    if not callable(getattr(instance, method, None)):
        raise InputError(f"{name} in {home} needs a method {method}()")
    return instance


def _from_file(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"_testbed_user_{path.stem}", path)
    assert spec is not None and spec.loader is not None  # the suffix is .py
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
