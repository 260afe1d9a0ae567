"""The `forecast` table of a microgrid: one class for each `kind`."""

from __future__ import annotations

import zlib
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from testbed.errors import InputError
from testbed.scenario.fields import Fraction, Series, Table, Whole
from testbed.scenario.kinds import one_of

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from microgrids.forecasts import Forecast
    from testbed.site_context import SiteContext

Seed = Annotated[Whole, Field(ge=0)]
Days = Annotated[Whole, Field(ge=0, le=366)]


def _own_seed(seed: int, context: SiteContext, quantity: str) -> int:
    """Differs between sites and quantities, and is the same on every machine."""
    return zlib.crc32(f"{seed}/{quantity}/{context.name}".encode())


def _history(context: SiteContext, quantity: str, days: int | None, wanted: tuple[int, ...]) -> ArrayLike:
    """The `days` before the study or, if the user named none, the first of `wanted` that the series has."""
    key = f"{quantity}_kw"
    if days is not None:
        try:
            return context.history(key, days) if days else ()
        except InputError as error:
            remedy = f"forecast.{quantity}.history_days = {days} needs earlier {key}; lower it, or leave it out"
            raise InputError(*(f"{remedy} ({fault})" for fault in error.faults)) from None
    for length in wanted:
        with suppress(InputError):
            return context.history(key, length)
    return ()


class PerfectTable(Table):
    kind: Literal["perfect"] = "perfect"

    def build(self, context: SiteContext, quantity: str) -> None:
        return None


class PersistenceTable(Table):
    kind: Literal["persistence"]
    history_days: Days | None = None

    def build(self, context: SiteContext, quantity: str) -> Forecast:
        from microgrids.forecasts import Persistence

        return Persistence(context.clock.step_hours, _history(context, quantity, self.history_days, (1,)))


class NoisyTable(Table):
    kind: Literal["noisy"]
    seed: Seed = 0
    accuracy: Fraction = 0.83

    def build(self, context: SiteContext, quantity: str) -> Forecast:
        from microgrids.forecasts import NoisyForecast

        return NoisyForecast(context.clock.step_hours, _own_seed(self.seed, context, quantity), self.accuracy)


class OwnSeriesTable(Table):
    kind: Literal["series"]
    values: Series

    def build(self, context: SiteContext, quantity: str) -> Forecast:
        from microgrids.forecasts import SeriesForecast

        return SeriesForecast(context.read(f"forecast.{quantity}.values", self.values, "kw"))


class NarxTable(Table):
    kind: Literal["narx"]
    seed: Seed = 0
    history_days: Days | None = None

    def build(self, context: SiteContext, quantity: str) -> Forecast:
        from microgrids.forecasts import NarxForecast

        history = _history(context, quantity, self.history_days, (28, 14, 7, 3, 1))
        delays, neurons = (4, 12) if quantity == "wind" else (6, 18)  # Gil-González et al., section 4.1
        seed = _own_seed(self.seed, context, quantity)
        try:
            return NarxForecast(context.clock.step_hours, history, seed, delays, neurons)
        except ImportError as error:
            raise InputError(f"forecast.{quantity}: {error}") from None


FORECASTS: dict[str, type[Table]] = {
    "perfect": PerfectTable,
    "persistence": PersistenceTable,
    "noisy": NoisyTable,
    "series": OwnSeriesTable,
    "narx": NarxTable,
}


AnyForecast: Any = one_of(FORECASTS, hint='; give your own forecast as { kind = "series", values = ... }')


class ForecastTable(Table):
    load: AnyForecast = PerfectTable()
    pv: AnyForecast = PerfectTable()
    wind: AnyForecast = PerfectTable()

    def build(self, context: SiteContext) -> dict[str, Forecast]:
        """The forecasts by quantity, without the perfect ones."""
        built = {quantity: table.build(context, quantity) for quantity, table in self}
        return {quantity: forecast for quantity, forecast in built.items() if forecast is not None}
