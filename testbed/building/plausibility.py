"""Notes on input that is valid, but more likely a slip of units than what was meant."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from testbed.building.inputs import Input, Inputs
from testbed.errors import listed
from testbed.fields import SeriesTable

if TYPE_CHECKING:
    from dms import Connection
    from feeders import Feeder
    from testbed.scenario.schema import MicrogridTable

_SITE_OVER_FEEDER = 5
_PRICE_RATIO = 50  # cents for whole units make it 100, between prices that may differ by half
_BATTERY_HOURS = (0.02, 200)  # at full power; Wh for kWh, or W for kW, is a thousandfold
_MOST_LOAD_SCALE = 20
_NAMED = 3


def implausible(
    tables: Sequence[MicrogridTable], connections: Sequence[Connection], feeder: Feeder, inputs: Inputs
) -> list[str]:
    """At most a note for each kind of doubt, however many sites share it."""
    return [
        *_oversized(connections, feeder),
        *_batteries(tables),
        *_prices(tables, inputs),
        *_idle_series(inputs),
        *_load_scale(feeder, inputs),
    ]


def _oversized(connections: Sequence[Connection], feeder: Feeder) -> Iterator[str]:
    transformers = feeder.net.trafo.sn_mva * feeder.net.trafo.parallel
    sizes_kw = {"load": feeder.load_kw(), "transformer rating": 1000 * max(transformers, default=0.0)}
    measure, size_kw = max(sizes_kw.items(), key=lambda item: item[1])
    peaks_kw = {site.name: max(site.installed_import_kw, site.installed_export_kw) for site in connections}
    large = [f'"{name}" ({kw:,.0f} kW)' for name, kw in peaks_kw.items() if _SITE_OVER_FEEDER * size_kw < kw < np.inf]
    if size_kw > 0 and large:
        yield (
            f"Far larger than the feeder, whose {measure} is {size_kw:,.0f} kW: {listed(large, _NAMED)}. "
            "Check that powers are in kW, not W, and check each scale."
        )


def _batteries(tables: Sequence[MicrogridTable]) -> Iterator[str]:
    shortest, longest = _BATTERY_HOURS
    odd = [
        f'"{table.name}" ({battery.energy_kwh:,g} kWh, {battery.power_kw:,g} kW)'
        for table in tables
        if (battery := table.battery)
        and battery.power_kw > 0 < battery.energy_kwh
        and not shortest <= battery.energy_kwh / battery.power_kw <= longest
    ]
    if odd:
        yield f"A battery's energy and power are out of proportion at {listed(odd, _NAMED)}. Check both units."


def _prices(tables: Sequence[MicrogridTable], inputs: Inputs) -> Iterator[str]:
    levels = [(abs(np.asarray(read.values)[0]), read.field) for read in inputs.constants if read.quantity == "per_kwh"]
    for read in inputs.read_so_far:
        if read.quantity == "per_kwh":
            levels += [(level, read.field) for level in _price_levels(read)]
    for table in tables:
        if table.generator:
            levels.append((abs(table.generator.cost_per_kwh), f'microgrid "{table.name}": generator.cost_per_kwh'))
    if levels := [(level, field) for level, field in levels if level > 0]:
        (low, low_field), (high, high_field) = min(levels), max(levels)
        if high >= _PRICE_RATIO * low:
            yield (
                f"One price is {high / low:,.0f} times another: {high:.4g} ({high_field}) and {low:.4g} ({low_field}). "
                "Check that both are per kWh and in one currency, not in cents or per MWh."
            )


def _price_levels(read: Input) -> list[float]:
    """Each price that was typed for a period. A market's prices spike and pass through zero: only their median."""
    series = read.series
    if isinstance(series, SeriesTable) and series.periods:
        return [abs(series.scale * period.value) for period in series.periods]
    sizes = np.abs(np.asarray(read.values))
    return [float(np.median(sizes[sizes > 0]))] if sizes.any() else []


def _idle_series(inputs: Inputs) -> Iterator[str]:
    """Zeros that were typed are meant. Those from a file, a built-in profile or a scale may not be."""
    idle = [
        read.field
        for read in inputs.read_so_far
        if isinstance(series := read.series, SeriesTable)
        and (series.file or series.profile or series.periods or not series.scale)
        and not np.asarray(read.values)[: inputs.clock.steps].any()
    ]
    if idle:
        yield (
            f"Zero at every step of the study: {listed(list(dict.fromkeys(idle)), _NAMED)}. "
            "If a profile should change something, check its column, scale and dates."
        )


def _load_scale(feeder: Feeder, inputs: Inputs) -> Iterator[str]:
    for read in (*inputs.constants, *inputs.read_so_far):
        if read.field != "feeder.load_scale":
            continue
        peak = np.asarray(read.values).max()
        if not feeder.load_kw() and not (np.asarray(read.values) == 1).all():
            yield "feeder.load_scale changes nothing, since the feeder has no load of its own."
        elif peak > _MOST_LOAD_SCALE:
            yield f"feeder.load_scale reaches {peak:,.4g}. It multiplies the feeder's loads, and is not in kW or %."
