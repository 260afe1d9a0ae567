"""The kinds of value in a scenario: tables, numbers, paths and series."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationInfo,
    model_validator,
)

from testbed.errors import nearest


class Table(BaseModel):
    """A table of the scenario file. An unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


def _plain(value: Any) -> Any:
    """NumPy and pandas values as Python's own."""
    return value.tolist() if hasattr(value, "tolist") else value


def existing_file(name: str | Path, info: ValidationInfo) -> str:
    """The full path of a file that is named relative to the scenario."""
    folder = (info.context or {}).get("folder", Path())
    path = (folder / Path(name).expanduser()).resolve()
    if not path.exists() and "\\" in str(name):  # written on Windows
        return existing_file(str(name).replace("\\", "/"), info)
    if not path.exists():
        raise ValueError(f'there is no file "{name}" (looked for {path}); paths start at the scenario\'s folder')
    return str(path)


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = nearest(name, sorted(available_timezones()))
        hint = hint if hint.startswith("did") else 'use a name such as "Europe/Berlin" or "UTC"'
        raise ValueError(f'"{name}" is not a time zone; {hint}') from None
    return name


Number = Annotated[float, Field(strict=True, allow_inf_nan=False), BeforeValidator(_plain)]
Amount = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Efficiency = Annotated[Number, Field(gt=0, le=1)]
Whole = Annotated[int, Field(strict=True), BeforeValidator(_plain)]
Flag = Annotated[bool, Field(strict=True)]
Numbers = Annotated[list[Number], Field(min_length=1), BeforeValidator(_plain)]
File = Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, Path) else v), AfterValidator(existing_file)]
Zone = Annotated[str, AfterValidator(_known_zone)]


class SeriesTable(Table):
    """A series given by `daily`, `file` or `profile`."""

    daily: Numbers | None = None
    profile: Literal["feeder", "homes", "shops", "pv_a", "pv_b", "wind"] | None = None
    file: File | None = None
    column: str | None = None
    scale: Number = 1.0

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(source is not None for source in (self.daily, self.profile, self.file)) != 1:
            raise ValueError("give exactly one of daily, file and profile")
        given = self.model_dump(exclude_defaults=True).keys()
        if self.file is None and (extra := sorted(given - {"daily", "profile", "scale"})):
            raise ValueError(f"{', '.join(extra)} can only go with file")
        return self


def _series_form(value: Any) -> str | None:
    if isinstance(value, dict | SeriesTable):
        return "<table>"
    if isinstance(value, list | tuple):
        return "<list>"
    return "<number>" if isinstance(value, int | float) else None


Series = Annotated[
    Annotated[Number, Tag("<number>")] | Annotated[Numbers, Tag("<list>")] | Annotated[SeriesTable, Tag("<table>")],
    Discriminator(
        _series_form,
        custom_error_type="series",
        custom_error_message="should be a number, a list, or a table with daily, file or profile",
    ),
    BeforeValidator(_plain),
]
