"""The dispatch problem (Paul et al., eqs. 5-11 and 35), asset by asset. `priorities` ranks its aims."""

from __future__ import annotations

import numpy as np

from microgrids.battery import power_kw, stored_kwh
from microgrids.horizon import BUY, LOAD, P_MAX, P_MIN, PV, QUADRATIC, SELL, Horizon, Plan
from microgrids.priorities import energy_bounds_kwh, power_bounds_kw, weights
from microgrids.program import Program, Term


class Formulation:
    """Each asset adds its variables, constraints and cost, and says what power it draws."""

    def __init__(self, horizon: Horizon) -> None:
        self.horizon, self.table, self.hours = horizon, horizon.table, horizon.step_hours
        self.store = horizon.battery.store
        self.rank = weights(self.table, self.store)
        self.program = Program(self.rank.power_kw, self.rank.price_per_kwh * self.hours)
        self.drawn: list[Term] = []
        # The least and the most that the site can draw: they bound the exchange.
        self.least_kw = self.table[:, LOAD] - self.table[:, PV]
        self.most_kw = self.least_kw.copy()
        self._add_battery()
        self._add_curtailment()
        self._add_grid()

    def _add_battery(self) -> None:
        program, store, hours, steps = self.program, self.store, self.hours, len(self.table)
        lowest_kw, highest_kw = np.array([power_bounds_kw(self.table, t, store) for t in range(steps)]).T
        self.bounds_kwh = np.empty((steps, 2))
        start_kwh = self.horizon.stored_kwh
        energy_bounds_kwh(self.table, store, start_kwh, hours, self.bounds_kwh)

        self.charge = program.variable(steps, 0.0, highest_kw)
        self.discharge = program.variable(steps, 0.0, -lowest_kw)
        # Counted from the start, so that a large battery keeps its digits.
        gained = program.variable(steps + 1, *np.vstack([[0.0, 0.0], self.bounds_kwh - start_kwh]).T)
        in_kwh, out_kwh = hours * store.charge_efficiency, hours / store.discharge_efficiency
        program.equal([(1, gained[1:]), (-1, gained[:-1]), (-in_kwh, self.charge), (out_kwh, self.discharge)], 0)
        if in_kwh != out_kwh:  # else doing both is the same as doing their difference
            program.exclusive(self.charge, self.discharge)
        for variable, lost_kwh in ((self.charge, hours - in_kwh), (self.discharge, out_kwh - hours)):
            linear = hours * self.rank.wear_per_kwh + lost_kwh * self.rank.waste_per_kwh
            program.cost(variable, linear, hours * store.quadratic_per_kw2h)
        if not np.isnan(store.final_kwh):
            short, over = (program.variable(1, 0.0, self.horizon.battery.energy_kwh) for _ in range(2))
            program.equal([(1, gained[-1:]), (1, short), (-1, over)], store.final_kwh - start_kwh)
            program.cost(np.append(short, over), self.rank.final_per_kwh)

        self.drawn += [(1, self.charge), (-1, self.discharge)]
        self.least_kw += lowest_kw
        self.most_kw += highest_kw

    def _add_curtailment(self) -> None:
        table = self.table
        export_costs = np.minimum(table[:, SELL] + 2 * table[:, QUADRATIC] * self.least_kw, table[:, BUY]) < 0
        most_kw = np.where(export_costs, np.inf, table[:, P_MIN] - self.least_kw).clip(0.0, table[:, PV])
        self.curtailed = self.program.variable(len(table), 0.0, most_kw)
        self.program.cost(self.curtailed, self.hours * self.rank.waste_per_kwh)
        self.drawn.append((1, self.curtailed))
        self.most_kw += most_kw

    def _add_grid(self) -> None:
        program, table, hours = self.program, self.table, self.hours
        net_kw = table[:, LOAD] - table[:, PV]
        quadratic = hours * np.maximum(table[:, QUADRATIC], self.rank.flat_per_kw2h)
        flows = []
        for price, limit_kw, reach_kw, forced_kw in (
            (table[:, BUY], table[:, P_MAX], self.most_kw, net_kw),
            (-table[:, SELL], -table[:, P_MIN], -self.least_kw, -table[:, LOAD]),
        ):
            # The exchange may pass a limit only as far as it would with the battery idle.
            flow = program.variable(len(table), 0.0, np.clip(reach_kw, 0.0, np.maximum(limit_kw, forced_kw)))
            program.cost(flow, hours * price, quadratic)
            short = np.flatnonzero(forced_kw > limit_kw)
            excess = program.variable(len(short), 0.0, (forced_kw - limit_kw)[short])
            program.between(-np.inf, [(1, flow[short]), (-1, excess)], limit_kw[short])
            program.cost(excess, hours * self.rank.excess_per_kwh)
            flows.append(flow)
        imported, exported = flows
        program.equal([*self.drawn, (-1, imported), (1, exported)], -net_kw)
        pays_both_ways = table[:, SELL] > table[:, BUY]
        program.exclusive(imported[pays_both_ways], exported[pays_both_ways])

    def plan(self, x: np.ndarray, note: str = "") -> Plan:
        """The plan in a solution of `program`."""
        x = x * self.program.size
        battery_kw, curtailed_kw = x[self.charge] - x[self.discharge], x[self.curtailed]
        if self.store.quadratic_per_kw2h == 0 and curtailed_kw.max() > 1e-6 * self.program.size:
            earlier_kw = self._charged_early(battery_kw, curtailed_kw)
            battery_kw, curtailed_kw = earlier_kw, np.maximum(curtailed_kw + battery_kw - earlier_kw, 0.0)
        return Plan(battery_kw, curtailed_kw, note)

    def _charged_early(self, battery_kw: np.ndarray, curtailed_kw: np.ndarray) -> np.ndarray:
        """Settle the last tie as the chain solver does: with the same exchange, store first and curtail after."""
        store, hours, steps = self.store, self.hours, len(battery_kw)

        def moves_kwh(powers_kw: np.ndarray) -> np.ndarray:
            return np.array([stored_kwh(store, kw, hours) for kw in powers_kw])

        planned = moves_kwh(battery_kw)
        can_add = moves_kwh(np.minimum(battery_kw + curtailed_kw, store.power_kw)) - planned
        unused_kw = self.table[:, PV] - curtailed_kw
        can_drop = planned - moves_kwh(np.maximum(battery_kw - unused_kw, np.minimum(battery_kw, 0.0)))
        room = np.maximum(self.bounds_kwh[:, 1] - self.horizon.stored_kwh - np.cumsum(planned), 0.0)
        room[-1] = 0.0
        for t in range(steps - 2, -1, -1):
            room[t] = min(room[t], room[t + 1] + can_drop[t + 1])
        ahead, earlier_kw = 0.0, np.empty(steps)
        for t in range(steps):
            extra = min(can_add[t], room[t] - ahead)
            earlier_kw[t] = power_kw(store, planned[t] + extra, hours)
            ahead += extra
        return earlier_kw
