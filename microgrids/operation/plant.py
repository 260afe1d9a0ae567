"""The one model of what a site's equipment really does with a set point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from microgrids._jit import jit
from microgrids.assets.battery import Store, power_kw, stored_kwh
from microgrids.assets.converter import Converter, ac_kw, dc_kw
from microgrids.planning.horizon import LOAD, P_MAX, P_MIN, PV

# The columns of the plant's record. Row t + 1 is step t; row 0 holds the state before the first step.
BATTERY, CURTAILED, SHED, GRID, STORED, CONVERTER_LOSS = RECORD_COLUMNS = range(6)
# The columns that describe a further device, such as a generator or a car, by the power that it draws.
DRAWN, LOWEST, HIGHEST, LEAST_ON = DEVICE_COLUMNS = range(4)
NO_DEVICES = np.empty((0, len(DEVICE_COLUMNS)))

_NEARLY = 1 - 1e-6  # of a least power: a solver's set point may fall this short of it


class Plant(NamedTuple):
    store: Store
    converter: Converter
    hours: float
    truth: np.ndarray  # the true series and the limits, laid out as a horizon's table
    sheds: np.ndarray  # at each step, whether load is shed rather than the import limit exceeded
    record: np.ndarray


@jit
def carry_out(plant: Plant, t: int, battery_kw: float, curtailed_kw: float, devices: np.ndarray) -> None:
    """Run step t: fill its row of the record, and leave in `devices` what each really draws.

    Set points are first cut to what the equipment can do. If the exchange would then break a limit,
    the plant holds it. Against import it uses curtailed power, the battery, the devices in order, and
    shedding if allowed; against export the battery, the devices, and then curtailment.
    """
    store, converter, hours, truth = plant.store, plant.converter, plant.hours, plant.truth[t]
    held_kwh, renewable_kw = plant.record[t, STORED], truth[PV]
    lowest_kw, highest_kw = _battery_range_kw(store, held_kwh, plant.record[t, BATTERY], hours)
    battery_kw = _feasible_kw(battery_kw, lowest_kw, highest_kw, store.power_min_kw, 0)
    curtailed_kw = min(max(curtailed_kw, 0.0), renewable_kw)
    demand_kw, shed_kw = truth[LOAD], 0.0
    for device in devices:
        device[DRAWN] = _feasible_kw(device[DRAWN], device[LOWEST], device[HIGHEST], device[LEAST_ON], 0)
        demand_kw += device[DRAWN]
    rounding_kw = 1e-9 * (abs(truth[LOAD]) + renewable_kw + store.power_kw)

    link_kw = dc_kw(converter, demand_kw - truth[P_MAX])  # the least that PV and battery must give
    if renewable_kw - curtailed_kw - battery_kw < link_kw - rounding_kw:
        curtailed_kw = max(renewable_kw - battery_kw - link_kw, 0.0)
        battery_kw = _feasible_kw(
            min(battery_kw, renewable_kw - link_kw), lowest_kw, highest_kw, store.power_min_kw, -1
        )
        over_kw = demand_kw - ac_kw(converter, renewable_kw - curtailed_kw - battery_kw) - truth[P_MAX]
        demand_kw += _shift(devices, -over_kw, rounding_kw) if over_kw > 0 else 0.0

    link_kw = dc_kw(converter, demand_kw - truth[P_MIN])  # and the most that they may
    if renewable_kw - curtailed_kw - battery_kw > link_kw + rounding_kw:
        wanted_kw = _feasible_kw(renewable_kw - curtailed_kw - link_kw, lowest_kw, highest_kw, store.power_min_kw, 0)
        battery_kw = max(battery_kw, wanted_kw)
        under_kw = truth[P_MIN] - demand_kw + ac_kw(converter, renewable_kw - curtailed_kw - battery_kw)
        demand_kw += _shift(devices, under_kw, rounding_kw) if under_kw > 0 else 0.0
        curtailed_kw = min(
            max(renewable_kw - battery_kw - dc_kw(converter, demand_kw - truth[P_MIN]), 0.0), renewable_kw
        )

    link_kw = renewable_kw - curtailed_kw - battery_kw
    output_kw = ac_kw(converter, link_kw)
    if plant.sheds[t] and demand_kw - output_kw > truth[P_MAX] + rounding_kw:
        shed_kw = min(demand_kw - output_kw - truth[P_MAX], max(truth[LOAD], 0.0))

    after_kwh = held_kwh + stored_kwh(store, battery_kw, hours)
    row = plant.record[t + 1]
    row[STORED] = min(max(after_kwh, min(store.min_kwh, held_kwh)), max(store.max_kwh, held_kwh))  # rounding
    row[BATTERY], row[CURTAILED], row[SHED] = battery_kw, curtailed_kw, shed_kw
    row[GRID], row[CONVERTER_LOSS] = demand_kw - shed_kw - output_kw, link_kw - output_kw


@jit
def _battery_range_kw(store: Store, held_kwh: float, last_kw: float, hours: float) -> tuple[float, float]:
    """A full or an empty battery stops, whatever its ramp."""
    lowest_kw = max(-store.power_kw, power_kw(store, min(store.min_kwh - held_kwh, 0.0), hours))
    highest_kw = min(store.charge_power_kw, power_kw(store, max(store.max_kwh - held_kwh, 0.0), hours))
    ramp_kw = store.ramp_kw_per_h * hours
    return min(max(last_kw - ramp_kw, lowest_kw), highest_kw), max(min(last_kw + ramp_kw, highest_kw), lowest_kw)


@jit
def _feasible_kw(wanted_kw: float, lowest_kw: float, highest_kw: float, least_on_kw: float, towards: int) -> float:
    """Cut a power to its range. One too small to run at goes to rest, or with `towards` = -1 down to the minimum."""
    kw = min(max(wanted_kw, lowest_kw), highest_kw)
    if abs(kw) >= least_on_kw * _NEARLY:
        return kw
    return -least_on_kw if kw * towards > 0 and lowest_kw <= -least_on_kw else 0.0


@jit
def _shift(devices: np.ndarray, wanted_kw: float, rounding_kw: float) -> float:
    """Change what the devices draw by up to `wanted_kw`, and return the change."""
    left_kw, towards = wanted_kw, -1 if wanted_kw < 0 else 0
    for device in devices:
        if left_kw * np.sign(wanted_kw) <= rounding_kw:
            break
        kw = _feasible_kw(device[DRAWN] + left_kw, device[LOWEST], device[HIGHEST], device[LEAST_ON], towards)
        if wanted_kw > 0 and kw - device[DRAWN] > left_kw:  # a generator stays at its minimum rather than stop
            kw = -device[LEAST_ON]
        left_kw -= kw - device[DRAWN]
        device[DRAWN] = kw
    return wanted_kw - left_kw
