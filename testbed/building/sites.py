"""From a scenario's `[[microgrid]]` table to a site."""

from __future__ import annotations

from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from microgrids import Battery, Converter, Generator, Microgrid, Tariff, Vehicle, Visit
from microgrids.assets.battery import NO_BATTERY
from microgrids.assets.generator import NO_GENERATOR
from microgrids.series import Scaled
from testbed.building.controllers import build_controller
from testbed.building.forecasts import build_forecasts
from testbed.building.inputs import Inputs
from testbed.building.logged_cars import logged_vehicles
from testbed.building.site_context import SiteContext
from testbed.errors import InputError
from testbed.profiles.clock import Clock
from testbed.profiles.windows import cover, on_days, steps_until
from testbed.scenario.assets import VehicleTable
from testbed.scenario.schema import MicrogridTable

_STANDBY = 0.05  # of a series' peak


def build_site(table: MicrogridTable, inputs: Inputs) -> Microgrid:
    """Faults are noted in `inputs`; the site is then only a stand-in."""
    site = SiteContext(table, inputs)
    controller, forecasts, vehicles, islanded = table.control, {}, [], None
    with inputs.faults.at(site.field("control")):
        controller = build_controller(table.control, site)
    with inputs.faults.at(f'microgrid "{table.name}"'):
        forecasts = build_forecasts(site)
    for number, vehicle in enumerate(table.ev, 1):
        with inputs.faults.at(site.field(f"ev (item {number})")):
            vehicles.append(_vehicle(vehicle, f"EV{number}", site.clock))
    if table.ev_sessions:
        with inputs.faults.at(site.field("ev_sessions")):
            vehicles += logged_vehicles(table.ev_sessions, site)
    with inputs.faults.at(site.field("islanded")):
        islanded = cover(table.islanded, site.clock) if table.islanded else None

    load_kw = site.shared("load_kw", table.load_kw, "kw")
    (pv_kw, pv_standby_kw), (wind_kw, wind_standby_kw) = _generation(site, "pv_kw"), _generation(site, "wind_kw")
    standby = np.any(pv_standby_kw) or np.any(wind_standby_kw)
    return Microgrid(
        name=table.name,
        step_hours=site.clock.step_hours,
        load_kw=np.asarray(load_kw) + pv_standby_kw + wind_standby_kw if standby else load_kw,
        pv_kw=pv_kw,
        wind_kw=wind_kw,
        battery=Battery(**dict(table.battery)) if table.battery else NO_BATTERY,
        generator=Generator(**dict(table.generator)) if table.generator else NO_GENERATOR,
        converter=Converter(**dict(table.converter or {})),
        vehicles=tuple(vehicles),
        tariff=_tariff(site),
        controller=controller,
        on_shortfall=table.on_shortfall,
        islanded=islanded.whole if islanded else False,
        islanded_parts=islanded.parts if islanded else {},
        forecasts=forecasts,
    )


def _generation(site: SiteContext, key: str) -> tuple[np.ndarray | Scaled, np.ndarray | float]:
    """The power available, and what the equipment draws on standby."""
    series = site.shared(key, getattr(site.table, key), "kw")
    power_kw = np.asarray(series)
    if power_kw.min() >= 0:
        return series, 0.0
    with site.inputs.faults.at(site.field(key)):
        site.inputs.refuse_below(-_STANDBY * max(power_kw.max(), 0), power_kw)
    site.inputs.notes.append(f'"{site.name}": small negative {key}, as of an inverter on standby, counts as load.')
    return np.maximum(power_kw, 0), np.maximum(-power_kw, 0)


def _tariff(site: SiteContext) -> Tariff:
    table = site.table.tariff
    buy = site.shared("tariff.buy_per_kwh", table.buy_per_kwh, "per_kwh")
    sell = buy if table.sell_per_kwh is None else site.shared("tariff.sell_per_kwh", table.sell_per_kwh, "per_kwh")
    quadratic = site.shared("tariff.quadratic_per_kw2h", table.quadratic_per_kw2h, signed=False)
    fixed = site.shared("tariff.fixed_per_h", table.fixed_per_h)
    starts = site.clock.edges[:-1]
    month = (12 * starts.year + starts.month).to_numpy() if table.demand_per_kw_month else 0
    return Tariff(buy, sell, quadratic, fixed, table.demand_per_kw_month, month)


def _vehicle(table: VehicleTable, default_name: str, clock: Clock) -> Vehicle:
    if isinstance(table.arrival, datetime):
        stays = [(table.arrival, table.departure)]
    else:
        days = clock.edges.tz_localize(None).normalize().unique()
        overnight = timedelta(days=int(table.departure <= table.arrival))  # type: ignore[operator]
        stays = [
            (datetime.combine(day, table.arrival), datetime.combine(day + overnight, table.departure))  # type: ignore[arg-type]
            for day in days[on_days(table.weekdays, days)].date
        ]
    times = [(steps_until(arrival, clock), steps_until(departure, clock)) for arrival, departure in stays]  # type: ignore[arg-type]
    if isinstance(table.arrival, datetime):
        if times[0][1] <= 0 or times[0][0] >= clock.reach:
            raise InputError("is not there during the study; check arrival and departure")
    else:  # a daily visit that began before the study is left out
        times = [(arrival, departure) for arrival, departure in times if 0 <= arrival < clock.reach]
    if any(np.ceil(left) > np.floor(back) for (_, left), (back, _) in pairwise(times)):
        raise InputError("leaves and returns within one step; move its departure, or shorten the step")
    energies = table.soc_arrival * table.energy_kwh, table.soc_departure * table.energy_kwh
    settings = table.model_dump(exclude={"name", "arrival", "departure", "weekdays", "soc_arrival", "soc_departure"})
    return Vehicle(table.name or default_name, visits=tuple(Visit(*stay, *energies) for stay in times), **settings)
