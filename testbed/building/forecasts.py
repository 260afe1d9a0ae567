"""From a microgrid's `forecast` table to its forecasts."""

from __future__ import annotations

import zlib
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from microgrids import Microgrid
from microgrids.forecasts import Forecast, NarxForecast, NoisyForecast, Persistence, SeriesForecast
from microgrids.operation.expectation import QUANTITIES
from testbed.building.site_context import SiteContext
from testbed.errors import InputError
from testbed.fields import Table
from testbed.scenario.forecasts import NarxTable, NoisyTable, OwnSeriesTable, PerfectTable, PersistenceTable


def build_forecasts(context: SiteContext) -> dict[str, Forecast]:
    """The forecasts by quantity, without the perfect ones."""
    built = {quantity: _forecast(table, context, quantity) for quantity, table in context.table.forecast}
    return {quantity: forecast for quantity, forecast in built.items() if forecast is not None}


def build_dms_forecasts(table: Table, context: SiteContext, site: Microgrid) -> dict[str, Forecast]:
    """The DMS's forecasts of a site, all of one kind, for the quantities that the site has."""
    if isinstance(table, PerfectTable):
        return {}
    present = (quantity for quantity in QUANTITIES if np.any(np.asarray(getattr(site, f"{quantity}_kw"))))
    return {quantity: forecast for quantity in present if (forecast := _forecast(table, context, quantity))}


def _forecast(table: Table, context: SiteContext, quantity: str) -> Forecast | None:
    hours = context.clock.step_hours
    match table:
        case PersistenceTable():
            return Persistence(hours, _history(context, quantity, table.history_days, (1,)))
        case NoisyTable():
            return NoisyForecast(hours, _own_seed(table.seed, context, quantity), table.accuracy)
        case OwnSeriesTable():
            return SeriesForecast(context.read(f"forecast.{quantity}.values", table.values, "kw"))
        case NarxTable():
            return _narx(table, context, quantity)
    return None


def _narx(table: NarxTable, context: SiteContext, quantity: str) -> Forecast:
    history = _history(context, quantity, table.history_days, (28, 14, 7, 3, 1))
    delays, neurons = (4, 12) if quantity == "wind" else (6, 18)  # Gil-González et al., section 4.1
    seed = _own_seed(table.seed, context, quantity)
    try:
        return NarxForecast(context.clock.step_hours, history, seed, delays, neurons)
    except ImportError as error:
        raise InputError(f"forecast.{quantity}: {error}") from None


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
