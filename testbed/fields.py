"""The kinds of value that a scenario and the readers of its series share: numbers, paths, times and series."""

from __future__ import annotations

import re
from datetime import date, datetime, time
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


def plain_value(value: Any) -> Any:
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
        # The nearest abbreviation is another zone: "MST" for "PST".
        hint = nearest(name, sorted(zone for zone in available_timezones() if "/" in zone)) if len(name) > 4 else ""
        hint = hint if hint.startswith("did") else 'use a name such as "America/Los_Angeles", "Europe/Berlin" or "UTC"'
        raise ValueError(f'"{name}" is not a time zone; {hint}') from None
    return name


def _moment(value: Any) -> datetime:
    if isinstance(value, date) and not isinstance(value, datetime):
        return datetime.combine(value, time())
    try:
        return datetime.fromisoformat(str(value) if isinstance(value, datetime) else value)
    except (TypeError, ValueError):
        raise ValueError(f"should be a date and time such as 2016-06-06T00:00:00, not {value!r}") from None


DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def _weekdays(value: Any) -> list[str]:
    """Days such as "sat" and ranges such as "mon-fri", alone or in a list."""
    days = []
    for part in value if isinstance(value, list) else [value]:
        ends = [word.strip().lower()[:3] for word in str(part).split("-")]
        if len(ends) > 2 or "," in str(part) or not set(ends) <= set(DAYS):
            raise ValueError(f'should be like "mon-fri" or ["sat", "sun"], not {value!r}')
        first, last = DAYS.index(ends[0]), DAYS.index(ends[-1])
        days += [DAYS[(first + later) % 7] for later in range((last - first) % 7 + 1)]
    return days


Moment = Annotated[datetime, BeforeValidator(_moment)]
Weekdays = Annotated[list[str], BeforeValidator(_weekdays), Field(min_length=1)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False), BeforeValidator(plain_value)]
Amount = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Efficiency = Annotated[Number, Field(gt=0, le=1)]
Whole = Annotated[int, Field(strict=True), BeforeValidator(plain_value)]
Flag = Annotated[bool, Field(strict=True)]
Numbers = Annotated[list[Number], Field(min_length=1), BeforeValidator(plain_value)]
File = Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, Path) else v), AfterValidator(existing_file)]
Zone = Annotated[str, AfterValidator(_known_zone)]


def _zone_or_offset(name: str) -> str:
    fixed = re.fullmatch(r"(UTC|GMT)? ?[-+](0?[0-9]|1[0-4])(:?[0-5][0-9])?", name)
    return name if fixed else _known_zone(name)


class TimeTable(Table):
    start: Moment
    days: Positive | None = None
    steps: Annotated[Whole, Field(gt=0)] | None = None
    step_minutes: Positive
    timezone: Zone | None = None
    lookahead_hours: Amount = 0.0

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        if (self.days is None) == (self.steps is None):
            raise ValueError("give either days or steps")
        return self


class WeatherTable(Table):
    """A fixed PV array under a file's weather. Azimuth runs clockwise from north; east and north are positive."""

    peak_kw: Positive
    tilt_deg: Annotated[Number, Field(ge=0, le=90)]
    azimuth_deg: Annotated[Number, Field(ge=0, le=360)]
    latitude: Annotated[Number, Field(ge=-90, le=90)]
    longitude: Annotated[Number, Field(ge=-180, le=180)]
    losses: Fraction = 0.14


class Window(Table):
    """The times that meet every condition given; with none, all times. Hours may run over midnight."""

    hours: Annotated[list[Annotated[Number, Field(ge=0, le=24)]], Field(min_length=2, max_length=2)] | None = None
    weekdays: Weekdays | None = None
    months: Annotated[list[Annotated[Whole, Field(ge=1, le=12)]], Field(min_length=1)] | None = None
    start: Moment | None = None
    end: Moment | None = None

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if self.hours and self.hours[0] == self.hours[1]:
            raise ValueError("hours should be [from, to] with two different values; [0, 24] is the whole day")
        if self.start and self.end and self.start.replace(tzinfo=None) >= self.end.replace(tzinfo=None):
            raise ValueError("end must be after start")
        return self


class Period(Window):
    value: Number


def _cells(value: Any) -> Any:
    """A meter's number may be written without quotes."""
    if isinstance(value, list) and value:
        value = [str(cell) if type(cell) is int else cell for cell in value]
        if all(isinstance(cell, str) for cell in value):
            return value
    elif type(value) in (str, int):
        return str(value)
    raise ValueError(f'should be a cell\'s text, or a list such as ["Day", "Night"], not {value!r}')


Cells = Annotated[str | list[str], BeforeValidator(_cells)]
Heading = Annotated[str, BeforeValidator(lambda v: str(v) if type(v) is int else v)]


class FileKeys(Table):
    """How a file's numbers and times are read."""

    column: Heading | None = None
    scale: Number = 1.0
    unit: str | None = None
    timezone: Annotated[str, AfterValidator(_zone_or_offset)] | None = None
    stamps: Literal["start", "end"] | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_column: str | None = None
    step_minutes: Annotated[Number, Field(ge=1 / 60, le=1440)] | None = None
    typical_year: Flag = False
    running_total: Flag | None = None
    where: dict[str, Cells] | None = None
    fill: Literal["linear", "hold", "zero"] | None = None
    duplicates: Literal["first", "last", "mean", "sum"] | None = None


class FileTable(FileKeys):
    """A file that holds more than one series."""

    file: File

    def as_series(self) -> SeriesTable:
        """The keys that it shares with a profile."""
        return SeriesTable.model_construct(**{key: getattr(self, key) for key in FileTable.model_fields})


class MetersTable(FileTable):
    """A file with the readings of many meters, and the `map` from each to its load."""

    map: File | None = None
    meter_column: Heading | None = None
    export_column: Heading | None = None
    kvar_column: Heading | None = None


class SeriesTable(FileKeys):
    """A series given by `daily`, `periods`, `file` or `profile`. Of the other keys, all but `scale` are for files."""

    daily: Numbers | None = None
    periods: Annotated[list[Period], Field(min_length=1)] | None = None
    profile: Literal["feeder", "homes", "shops", "pv_a", "pv_b", "wind"] | None = None
    file: File | None = None
    weather: WeatherTable | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(source is not None for source in (self.daily, self.periods, self.profile, self.file)) != 1:
            raise ValueError("give exactly one of daily, periods, file and profile")
        given = self.model_dump(exclude_defaults=True).keys()
        if self.file is None and (extra := sorted(given - {"daily", "periods", "profile", "scale"})):
            raise ValueError(f"{', '.join(extra)} can only go with file")
        if self.weather and (self.column or self.unit or self.running_total):
            raise ValueError("weather finds its own columns; leave out column, unit and running_total")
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
        custom_error_message="should be a number, a list, or a table with daily, periods, file or profile",
    ),
    BeforeValidator(plain_value),
]
