"""The `control` table of a microgrid: one class for each `kind`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import AfterValidator, Discriminator, Field, PlainSerializer, Tag, ValidationInfo

from testbed.scenario.fields import Positive, Table, existing_file
from testbed.scenario.user_code import instantiate

if TYPE_CHECKING:
    from microgrids import Controller


def class_path(path: str, info: ValidationInfo) -> str:
    """Check "module:Class" or "file.py:Class", and make the file's path a full one."""
    home, _, name = path.rpartition(":")
    if not home or not name.isidentifier():
        raise ValueError(f'"{path}" should look like "my_file.py:MyClass" or "my_package.module:MyClass"')
    return f"{existing_file(home, info)}:{name}" if Path(home).suffix == ".py" else path


def describe(value: Any) -> str:
    """How an object that was passed in code is recorded."""
    return value if isinstance(value, str) else f"<{type(value).__name__} in memory>"


class QPControl(Table):
    kind: Literal["qp"] = "qp"
    horizon: Literal["receding", "fixed"] = "receding"
    horizon_hours: Positive = 24.0
    solver: Literal["auto", "piqp", "quadprog"] = "auto"

    def build(self) -> Controller:
        from microgrids import QPController

        return QPController(self.horizon, self.horizon_hours, self.solver)


class PythonControl(Table):
    kind: Literal["python"]
    class_: Annotated[str, AfterValidator(class_path)] = Field(alias="class")
    options: dict[str, Any] = {}

    def build(self) -> Controller:
        return instantiate(self.class_, self.options, "plan")


CONTROLS: dict[str, type[Table]] = {"qp": QPControl, "python": PythonControl}


def _kind(value: Any) -> str:
    if isinstance(value, dict):
        return f"<{value.get('kind', 'qp')}>"
    return f"<{value.kind}>" if isinstance(value, Table) else "<object>" if hasattr(value, "plan") else ""  # type: ignore[attr-defined]


def _control_type() -> Any:
    union: Any = Annotated[Any, PlainSerializer(describe), Tag("<object>")]
    for kind, table in CONTROLS.items():
        union |= Annotated[table, Tag(f"<{kind}>")]
    message = f"should be a table whose kind is one of {', '.join(CONTROLS)}"
    return Annotated[union, Discriminator(_kind, custom_error_type="control", custom_error_message=message)]


Control: Any = _control_type()
