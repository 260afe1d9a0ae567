"""A site's installed capacity, as its connection agreement would state it."""

from __future__ import annotations

import math

import numpy as np

from microgrids import Microgrid
from microgrids.assets.converter import ac_kw
from testbed.scenario.schema import MicrogridTable


def is_elsewhere(table: MicrogridTable) -> bool:
    """Whether another program has the site's equipment."""
    return table.external is not None and table.external.command != "built-in"


def installed_kw(table: MicrogridTable, site: Microgrid) -> tuple[float, float]:
    """The most that the site could import, and export. A series counts at its peak."""
    if is_elsewhere(table):
        return math.inf, math.inf
    load_kw, battery = np.asarray(site.load_kw), site.battery
    drawn_kw = max(load_kw.max(), 0.0) + battery_draw_kw(site) + sum(car.power_kw for car in site.vehicles)

    generated_kw = np.asarray(site.pv_kw).max() + np.asarray(site.wind_kw).max() + site.generator.power_kw
    discharged_kw = battery.power_kw + sum(car.v2g_kw for car in site.vehicles)
    negative_load_kw = max(-load_kw.min(), 0.0)  # a net meter's record holds generation
    return float(drawn_kw), float(generated_kw + discharged_kw + negative_load_kw)


def battery_draw_kw(site: Microgrid) -> float:
    """The most that the battery can draw, with the converter's loss."""
    battery = site.battery
    charging_kw = battery.power_kw if battery.charge_power_kw is None else battery.charge_power_kw
    return float(-ac_kw(site.converter, -charging_kw) if any(site.converter) else charging_kw)
