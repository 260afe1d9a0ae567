"""A site's installed capacity, as its connection agreement would state it."""

from __future__ import annotations

import math

import numpy as np

from microgrids import Microgrid
from microgrids.assets.converter import ac_kw
from testbed.scenario.schema import MicrogridTable


def installed_kw(table: MicrogridTable, site: Microgrid) -> tuple[float, float]:
    """The most that the site could import, and export. A series counts at its peak."""
    if table.external and table.external.command != "built-in":
        return math.inf, math.inf  # another program has the equipment
    load_kw, battery = np.asarray(site.load_kw), site.battery
    charging_kw = battery.power_kw if battery.charge_power_kw is None else battery.charge_power_kw
    if table.converter:
        charging_kw = -ac_kw(site.converter, -charging_kw)
    drawn_kw = max(load_kw.max(), 0.0) + charging_kw + sum(car.power_kw for car in site.vehicles)

    generated_kw = np.asarray(site.pv_kw).max() + np.asarray(site.wind_kw).max() + site.generator.power_kw
    discharged_kw = battery.power_kw + sum(car.v2g_kw for car in site.vehicles)
    negative_load_kw = max(-load_kw.min(), 0.0)  # a net meter's record holds generation
    return float(drawn_kw), float(generated_kw + discharged_kw + negative_load_kw)
