"""The path of a class that a scenario names."""

from __future__ import annotations

from pathlib import Path

from pydantic import ValidationInfo

from testbed.fields import existing_file


def class_path(path: str, info: ValidationInfo) -> str:
    """Check "module:Class" or "file.py:Class", and make the file's path a full one."""
    home, _, name = path.rpartition(":")
    if not home or not name.isidentifier():
        raise ValueError(f'"{path}" should look like "my_file.py:MyClass" or "my_package.module:MyClass"')
    return f"{existing_file(home, info)}:{name}" if Path(home).suffix == ".py" else path
