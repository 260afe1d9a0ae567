"""The `forecast` table of a microgrid: one class for each `kind`."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import Field

from testbed.fields import Fraction, Series, Table, Whole
from testbed.scenario.kinds import one_of

Seed = Annotated[Whole, Field(ge=0)]
Days = Annotated[Whole, Field(ge=0, le=366)]


class PerfectTable(Table):
    kind: Literal["perfect"] = "perfect"


class PersistenceTable(Table):
    kind: Literal["persistence"]
    history_days: Days | None = None


class NoisyTable(Table):
    kind: Literal["noisy"]
    seed: Seed = 0
    accuracy: Fraction = 0.83


class OwnSeriesTable(Table):
    kind: Literal["series"]
    values: Series


class NarxTable(Table):
    kind: Literal["narx"]
    seed: Seed = 0
    history_days: Days | None = None


FORECASTS: dict[str, type[Table]] = {
    "perfect": PerfectTable,
    "persistence": PersistenceTable,
    "noisy": NoisyTable,
    "series": OwnSeriesTable,
    "narx": NarxTable,
}


AnyForecast: Any = one_of(FORECASTS, hint='; give your own forecast as { kind = "series", values = ... }')


# One kind serves every site, which one series cannot.
SiteForecast: Any = one_of({kind: table for kind, table in FORECASTS.items() if kind != "series"})


class ForecastTable(Table):
    load: AnyForecast = PerfectTable()
    pv: AnyForecast = PerfectTable()
    wind: AnyForecast = PerfectTable()
