"""Controllers that do not plan, to compare the others with."""

from __future__ import annotations

from microgrids.assets.converter import dc_kw
from microgrids.planning.horizon import LOAD, PV, Horizon, Plan


class Idle:
    """The battery never runs, not even to hold a limit."""

    horizon_hours = 0.0
    uses_battery = False

    def plan(self, horizon: Horizon) -> Plan:
        return Plan(0.0)


class SelfConsumption:
    """Stores what the site has left over, and covers what it lacks, as measured now."""

    horizon_hours = 0.0
    real_time = True

    def plan(self, horizon: Horizon) -> Plan:
        hours, demand_kw = horizon.step_hours, horizon.table[0, LOAD]
        for vehicle in horizon.vehicles:
            demand_kw += sum(vehicle.eager_kw(visit, visit.stored_kwh, 0, hours) for visit in vehicle.visits)
        return Plan(horizon.table[0, PV] - dc_kw(horizon.converter, demand_kw))
