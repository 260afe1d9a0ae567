"""The one model of what a site's equipment really does with a set point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from microgrids._jit import inlined, jit, part
from microgrids.assets.battery import Store, power_kw, stored_kwh
from microgrids.assets.converter import Converter, ac_kw, dc_kw
from microgrids.planning.horizon import LOAD, P_MAX, P_MIN, PV

# The columns of the plant's record. Row t + 1 is step t; row 0 holds the state before the first step.
# Two more follow for each car.
BATTERY, CURTAILED, SHED, GRID, STORED, CONVERTER_LOSS, GENERATOR = RECORD_COLUMNS = range(7)
# The columns that describe a further device by the power that it draws. The generator is first, and then the cars.
DRAWN, LOWEST, HIGHEST, LEAST_ON = DEVICE_COLUMNS = range(4)
# What becomes of demand that the import limit leaves no room for.
EXCEEDS, SHEDS, ISLANDED = range(3)

_NEARLY = 1 - 1e-6  # of a least power: a solver's set point may fall this short of it
_ROUNDING = 1e-9  # of the site's size
_SOLVERS_ROUNDING = 10.0  # times that: what a solver's set points may be out by
_TO_REST, _TO_LEAST = 0.0, 1.0  # where a supply goes that is too small to run at


class Plant(NamedTuple):
    store: Store
    converter: Converter
    hours: float
    truth: np.ndarray  # the true series and the limits, laid out as a horizon's table
    shortfall: np.ndarray  # at each step, one of EXCEEDS, SHEDS and ISLANDED
    record: np.ndarray


@jit
def carry_out(plant: Plant, t: int, battery_kw: float, curtailed_kw: float, devices: np.ndarray | None) -> None:
    """Run step t: fill its row of the record, and leave in `devices` what each really draws.

    Set points are first cut to what the equipment can do. If the exchange would then break a limit,
    the plant holds it. Against import it uses curtailed power, the battery, the devices in order, and
    shedding if allowed; against export the battery, the devices, and then curtailment. A battery or a
    generator whose least power would still break the export limit stops. An island exchanges nothing.
    """
    store, converter, hours, truth = plant.store, plant.converter, plant.hours, plant.truth[t]
    held_kwh, renewable_kw, islanded = plant.record[t, STORED], truth[PV], plant.shortfall[t] == ISLANDED
    rounding_kw = _ROUNDING * (abs(truth[LOAD]) + renewable_kw + store.power_kw)
    lowest_kw, highest_kw = _battery_range_kw(store, held_kwh, plant.record[t, BATTERY], hours)
    battery_kw = _feasible_kw(battery_kw, lowest_kw, highest_kw, store.power_min_kw, _TO_REST)
    curtailed_kw = min(max(curtailed_kw, 0.0), renewable_kw)
    if islanded:  # with no grid to take up the difference, the battery may slow down faster than its ramp
        lowest_kw, highest_kw = min(lowest_kw, 0.0), max(highest_kw, 0.0)

    while True:
        battery_kw, curtailed_kw, demand_kw = _hold_limits(
            plant, t, battery_kw, curtailed_kw, lowest_kw, highest_kw, devices, rounding_kw
        )
        link_kw = renewable_kw - curtailed_kw - battery_kw
        output_kw = ac_kw(converter, link_kw)
        if demand_kw - output_kw >= truth[P_MIN] - _SOLVERS_ROUNDING * rounding_kw:
            break
        if battery_kw < 0 <= highest_kw:
            battery_kw = lowest_kw = 0.0
        elif not _stop_generator(devices):
            break

    shed_kw = 0.0
    if plant.shortfall[t] != EXCEEDS and demand_kw - output_kw > truth[P_MAX] + rounding_kw:
        shed_kw = min(demand_kw - output_kw - truth[P_MAX], max(truth[LOAD], 0.0))
    grid_kw, loss_kw = demand_kw - shed_kw - output_kw, link_kw - output_kw
    if islanded:
        if grid_kw < -rounding_kw:  # generation that is counted as negative load is curtailed too
            curtailed_kw -= grid_kw
        elif grid_kw > rounding_kw:  # nothing is left for the converter's standby, so it goes dark
            loss_kw -= grid_kw
        grid_kw = 0.0

    after_kwh = held_kwh + stored_kwh(store, battery_kw, hours)
    row = plant.record[t + 1]
    row[STORED] = min(max(after_kwh, min(store.min_kwh, held_kwh)), max(store.max_kwh, held_kwh))  # rounding
    row[BATTERY], row[CURTAILED], row[SHED] = battery_kw, curtailed_kw, shed_kw
    row[GRID], row[CONVERTER_LOSS] = grid_kw, loss_kw


@part
def _hold_limits(
    plant: Plant,
    t: int,
    battery_kw: float,
    curtailed_kw: float,
    lowest_kw: float,
    highest_kw: float,
    devices: np.ndarray | None,
    rounding_kw: float,
) -> tuple[float, float, float]:
    """The battery's power, the curtailment, and the demand of load and devices, as near to the limits as can be."""
    converter, least_kw, truth = plant.converter, plant.store.power_min_kw, plant.truth[t]
    renewable_kw, demand_kw = truth[PV], truth[LOAD] + _cut_to_range(devices)

    link_kw = dc_kw(converter, demand_kw - truth[P_MAX])  # the least that PV and battery must give
    if renewable_kw - curtailed_kw - battery_kw < link_kw - rounding_kw:
        curtailed_kw = max(renewable_kw - battery_kw - link_kw, 0.0)
        battery_kw = _feasible_kw(min(battery_kw, renewable_kw - link_kw), lowest_kw, highest_kw, least_kw, _TO_LEAST)
        over_kw = demand_kw - ac_kw(converter, renewable_kw - curtailed_kw - battery_kw) - truth[P_MAX]
        demand_kw += _shift(devices, -max(over_kw, 0.0), rounding_kw)

    link_kw = dc_kw(converter, demand_kw - truth[P_MIN])  # and the most that they may
    if renewable_kw - curtailed_kw - battery_kw > link_kw + rounding_kw:
        battery_is_needed = renewable_kw - curtailed_kw < dc_kw(converter, demand_kw - truth[P_MAX]) - rounding_kw
        towards = _TO_LEAST if battery_is_needed else _TO_REST
        wanted_kw = _feasible_kw(renewable_kw - curtailed_kw - link_kw, lowest_kw, highest_kw, least_kw, towards)
        battery_kw = max(battery_kw, wanted_kw)
        under_kw = truth[P_MIN] - demand_kw + ac_kw(converter, renewable_kw - curtailed_kw - battery_kw)
        demand_kw += _shift(devices, max(under_kw, 0.0), rounding_kw)
        surplus_kw = renewable_kw - battery_kw - dc_kw(converter, demand_kw - truth[P_MIN])
        curtailed_kw = min(max(surplus_kw, 0.0), renewable_kw)
    return battery_kw, curtailed_kw, demand_kw


@inlined
def _battery_range_kw(store: Store, held_kwh: float, last_kw: float, hours: float) -> tuple[float, float]:
    """A full or an empty battery stops, whatever its ramp."""
    lowest_kw = max(-store.power_kw, power_kw(store, min(store.min_kwh - held_kwh, 0.0), hours))
    highest_kw = min(store.charge_power_kw, power_kw(store, max(store.max_kwh - held_kwh, 0.0), hours))
    ramp_kw = store.ramp_kw_per_h * hours
    return min(max(last_kw - ramp_kw, lowest_kw), highest_kw), max(min(last_kw + ramp_kw, highest_kw), lowest_kw)


@part
def _feasible_kw(wanted_kw: float, lowest_kw: float, highest_kw: float, least_on_kw: float, towards: float) -> float:
    """Cut a power to its range. One too small to run at goes to rest, or if it is a supply, perhaps to the least."""
    kw = min(max(wanted_kw, lowest_kw), highest_kw)
    if abs(kw) >= least_on_kw * _NEARLY:
        return kw
    return -least_on_kw if kw < 0 and towards == _TO_LEAST and lowest_kw <= -least_on_kw else 0.0


@part
def _cut_to_range(devices: np.ndarray | None) -> float:
    """Cut each device's set point to what it can do, and return what they draw together."""
    drawn_kw = 0.0
    if devices is not None:
        for at in range(len(devices)):
            device = devices[at]
            device[DRAWN] = _feasible_kw(device[DRAWN], device[LOWEST], device[HIGHEST], device[LEAST_ON], _TO_REST)
            drawn_kw += device[DRAWN]
    return drawn_kw


@part
def _shift(devices: np.ndarray | None, wanted_kw: float, rounding_kw: float) -> float:
    """Change what the devices draw by up to `wanted_kw`, and return the change."""
    left_kw = wanted_kw
    if devices is not None:
        for at in range(len(devices)):
            if (left_kw if wanted_kw > 0 else -left_kw) <= rounding_kw:
                break
            device = devices[at]
            kw = _feasible_kw(device[DRAWN] + left_kw, device[LOWEST], device[HIGHEST], device[LEAST_ON], _TO_LEAST)
            left_kw -= kw - device[DRAWN]
            device[DRAWN] = kw
    return wanted_kw - left_kw


@part
def _stop_generator(devices: np.ndarray | None) -> bool:
    """Keep the generator off for the step. Returns whether it was running."""
    if devices is None:
        return False
    running = devices[0, DRAWN] < 0
    devices[0, DRAWN] = devices[0, LOWEST] = 0.0
    return running
