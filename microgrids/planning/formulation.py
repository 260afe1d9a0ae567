"""The one dispatch problem (Paul et al., eqs. 5-11 and 35). Assets and rules each add their part to it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from microgrids.assets.battery import power_kw, stored_kwh
from microgrids.planning.charging import add_vehicles
from microgrids.planning.horizon import BUY, P_MAX, P_MIN, PV, QUADRATIC, SELL, Horizon, Plan
from microgrids.planning.priorities import Others, energy_bounds_kwh, power_bounds_kw, weights
from microgrids.planning.program import Program, Term, negated

_ROUNDING = 1e-12  # of a battery's capacity


class Part(Protocol):
    """An aim or a rule that a controller adds to the problem."""

    def add_to(self, formulation: Formulation) -> None: ...


class Formulation:
    """A horizon's `program`, and the variables that parts may use.

    Attributes
    ----------
    grid, charge, discharge
        Powers, by step. A lossless battery has only a signed `charge`; `battery` gives the net power's terms.
    gained
        The stored energy at each step's end, less that now.
    paid
        The terms of what the exchange costs an hour at its buying and selling price.
    rank, rule_per_kwh
        The weights of `priorities`.
    """

    def __init__(self, horizon: Horizon, parts: Sequence[Part] = (), *, free_curtailment: bool = False) -> None:
        """`free_curtailment` is for a caller with reasons to curtail other than the site's limits and prices."""
        self.horizon, self.table, self.hours = horizon, horizon.table, horizon.step_hours
        self.store = horizon.battery.store._replace(loss_per_kw=0.0)
        others = Others.of(horizon.generator, horizon.vehicles, horizon.tariff, self.hours)
        self.rank = weights(self.table, self.store, others._replace(has_aims=others.has_aims or bool(parts)))
        self.rule_per_kwh = self.rank.rule_per_kwh
        self.program = Program(self.rank.power_kw, self.rank.price_per_kwh * self.hours)
        self._drawn: list[Term] = []
        # The least and the most that the site can draw, as far as its assets are added.
        self._least_kw, self._most_kw = horizon.net_kw, horizon.net_kw
        self._add_generator()
        self._add_vehicles()
        self._add_battery()
        self._add_curtailment(free_curtailment)
        self._add_grid()
        for part in parts:
            part.add_to(self)

    def battery(self, steps: np.ndarray | slice) -> list[Term]:
        return [(1, self.charge[steps]), (-1, self.discharge[steps])]

    def _draws(self, terms: list[Term], least_kw: np.ndarray | float, most_kw: np.ndarray | float) -> None:
        self._drawn += terms
        self._least_kw, self._most_kw = self._least_kw + least_kw, self._most_kw + most_kw

    def _add_generator(self) -> None:
        generator = self.horizon.generator
        self._generated = self.program.variable(len(self.table), 0.0, generator.power_kw, generator.power_min_kw)
        self.program.cost(
            self._generated, self.hours * generator.cost_per_kwh, self.hours * generator.quadratic_per_kw2h
        )
        self._draws([(-1, self._generated)], -generator.power_kw, 0.0)

    def _add_vehicles(self) -> None:
        self._cars = add_vehicles(self.program, self.horizon, self.rank)
        for car in self._cars:
            self._draws([(1, car.charge), (-1, car.discharge)], -car.most_out_kw, car.most_in_kw)

    def _add_battery(self) -> None:
        program, store, hours, steps = self.program, self.store, self.hours, len(self.table)
        eased = self.table.copy()  # the other assets make room for the battery
        eased[:, P_MAX] += self.horizon.net_kw - self._least_kw
        eased[:, P_MIN] += self.horizon.net_kw - self._most_kw
        lowest_kw, highest_kw = np.array([power_bounds_kw(eased, t, store) for t in range(steps)]).T
        in_kwh, out_kwh = hours * store.charge_efficiency, hours / store.discharge_efficiency

        one_way = in_kwh != out_kwh or self.rank.wear_per_kwh > 0 or store.power_min_kw > 0 or self._strays
        self.charge = program.variable(steps, 0.0 if one_way else lowest_kw, highest_kw, store.power_min_kw)
        self.discharge = program.variable(steps, 0.0, -lowest_kw * one_way, store.power_min_kw)
        program.exclusive(self.charge, self.discharge)
        for variable, lost_kwh in ((self.charge, hours - in_kwh), (self.discharge, out_kwh - hours)):
            linear = hours * self.rank.wear_per_kwh + lost_kwh * self.rank.waste_per_kwh
            program.cost(variable, linear, hours * store.quadratic_per_kw2h)
        self._add_energy([(-in_kwh, self.charge), (out_kwh, self.discharge)])
        if np.isfinite(store.ramp_kw_per_h):
            self._add_ramp()
        self._draws(self.battery(slice(None)), lowest_kw, highest_kw)

    @property
    def _strays(self) -> bool:
        """Whether the battery is outside its bounds, and a least power or a ramp may keep it from returning at once."""
        store = self.store
        hindered = store.power_min_kw > 0 or np.isfinite(store.ramp_kw_per_h)
        rounding_kwh = _ROUNDING * store.max_kwh
        return (
            bool(hindered)
            and not store.min_kwh - rounding_kwh <= self.horizon.stored_kwh <= store.max_kwh + rounding_kwh
        )

    def _add_energy(self, moves: list[Term]) -> None:
        """Energy is counted from the start, so that a large battery keeps its digits."""
        program, store, steps, start_kwh = self.program, self.store, len(self.table), self.horizon.stored_kwh
        self.bounds_kwh = np.tile([min(store.min_kwh, start_kwh), max(store.max_kwh, start_kwh)], (steps, 1))
        if not self._strays:
            energy_bounds_kwh(self.table, store, start_kwh, self.hours, self.bounds_kwh)
        gained = program.variable(steps + 1, *np.vstack([[0.0, 0.0], self.bounds_kwh - start_kwh]).T)
        self.gained = gained[1:]
        program.equal([(1, self.gained), (-1, gained[:-1]), *moves], 0)
        if self._strays:
            self._pull_into_bounds()
        if not np.isnan(store.final_kwh):
            self.pull_energy(np.array([steps - 1]), store.final_kwh, store.final_kwh, self.rank.final_per_kwh)

    def _pull_into_bounds(self) -> None:
        """A battery outside its bounds should return, and until it has, may not move away from them."""
        store, start_kwh = self.store, self.horizon.stored_kwh
        if start_kwh < store.min_kwh:
            sign, outside_kwh, away = -1, store.min_kwh - start_kwh, self.discharge
        else:
            sign, outside_kwh, away = 1, start_kwh - store.max_kwh, self.charge
        left = self.program.overshoot([(sign, self.gained)], -outside_kwh, self.rank.final_per_kwh, outside_kwh)
        self.program.exclusive(away, left)

    def pull_energy(self, steps: np.ndarray, low_kwh: float, high_kwh: float, weight: float) -> None:
        """Charge `weight` for each kWh by which the battery ends these steps outside a range."""
        start_kwh = self.horizon.stored_kwh
        self.program.overshoot([(1, self.gained[steps])], high_kwh - start_kwh, weight)
        self.program.overshoot([(-1, self.gained[steps])], start_kwh - low_kwh, weight)

    def _add_ramp(self) -> None:
        """Soft, because the last step's power may leave no other way; but dearer than anything else."""
        ramp_kw, weight = self.store.ramp_kw_per_h * self.hours, len(self.table) * self.hours * self.rank.excess_per_kwh
        last_kw = self.horizon.past.battery_kw[-1:].sum()
        change = self.battery(slice(1, None)) + negated(self.battery(slice(None, -1)))
        for terms, offset_kw in ((self.battery(slice(1)), last_kw), (change, 0.0)):
            self.program.overshoot(terms, ramp_kw + offset_kw, weight)
            self.program.overshoot(negated(terms), ramp_kw - offset_kw, weight)

    def _add_curtailment(self, free: bool) -> None:
        table = self.table
        export_costs = np.minimum(table[:, SELL] + 2 * table[:, QUADRATIC] * self._least_kw, table[:, BUY]) < 0
        most_kw = np.where(export_costs | free, np.inf, table[:, P_MIN] - self._least_kw).clip(0.0, table[:, PV])
        self._curtailed = self.program.variable(len(table), 0.0, most_kw)
        self.program.cost(self._curtailed, self.hours * self.rank.waste_per_kwh)
        self._draws([(1, self._curtailed)], 0.0, most_kw)

    def _add_grid(self) -> None:
        program, table, hours, net_kw = self.program, self.table, self.hours, self.horizon.net_kw
        # The exchange may pass a limit only as far as it would with every asset at rest.
        lowest_kw = np.maximum(self._least_kw, np.minimum(table[:, P_MIN], net_kw + table[:, PV]))
        highest_kw = np.minimum(self._most_kw, np.maximum(table[:, P_MAX], net_kw))
        grid = self.grid = program.variable(len(table), lowest_kw, highest_kw)
        program.equal([*self._drawn, (-1, grid)], -net_kw)
        for sign, limit_kw, reach_kw in ((1, table[:, P_MAX], highest_kw), (-1, -table[:, P_MIN], -lowest_kw)):
            short = reach_kw > limit_kw
            program.overshoot([(sign, grid[short])], limit_kw[short], hours * self.rank.excess_per_kwh)

        # The exchange is paid at the selling price, and its import at the difference too.
        either_way = (lowest_kw < 0) & (highest_kw > 0)
        spread = (table[:, BUY] - table[:, SELL]) * either_way
        price = np.where(lowest_kw >= 0, table[:, BUY], table[:, SELL])
        program.cost(grid, hours * price, hours * np.maximum(table[:, QUADRATIC], self.rank.flat_per_kw2h))
        imported = program.overshoot(
            [(spread != 0, grid)], np.where(spread != 0, 0.0, np.inf), hours * spread, highest_kw * (spread != 0)
        )
        self.paid: list[Term] = [(price, grid), (spread, imported)]
        pump = spread < 0  # buying and selling at once would pay
        exported = program.variable(pump.sum(), 0.0, -lowest_kw[pump])
        program.equal([(1, imported[pump]), (-1, grid[pump]), (-1, exported)], 0.0)
        program.exclusive(imported[pump], exported)
        self._either_way = pump, imported[pump], exported

        for steps, before_kw in self.horizon.tariff.periods(len(table)):
            program.ceiling([(1, grid[steps])], 0.0, self.horizon.tariff.demand_per_kw, before_kw)

    def plan(self, x: np.ndarray, note: str = "") -> Plan:
        """The plan in a solution of `program`."""
        x = x * self.program.size
        ev_kw = np.reshape([x[car.charge] - x[car.discharge] for car in self._cars], (-1, len(self.table))).T
        return Plan(x[self.charge] - x[self.discharge], x[self._curtailed], note, x[self._generated], ev_kw)

    def directions(self, plan: Plan, columns: int) -> np.ndarray:
        """The exclusive variables as a plan has them, and zero for the others."""
        x, (pump, imported, exported) = np.zeros(columns), self._either_way
        battery_kw, grid_kw = np.asarray(plan.battery_kw), self.horizon.grid_kw(plan)[pump]
        x[self.charge], x[self.discharge], x[imported], x[exported] = battery_kw, -battery_kw, grid_kw, -grid_kw
        return np.maximum(x, 0.0) / self.program.size

    def charged_early(self, plan: Plan) -> Plan:
        """Settle the last tie as the chain solver does: with the same exchange, store first and curtail after."""
        store, hours, steps = self.store, self.hours, len(self.table)
        battery_kw, curtailed_kw = np.asarray(plan.battery_kw), np.asarray(plan.curtailed_kw)
        if store.quadratic_per_kw2h > 0 or curtailed_kw.max() < 1e-6 * self.program.size:
            return plan

        def moves_kwh(powers_kw: np.ndarray) -> np.ndarray:
            return np.array([stored_kwh(store, kw, hours) for kw in powers_kw])

        planned = moves_kwh(battery_kw)
        can_add = moves_kwh(np.minimum(battery_kw + curtailed_kw, store.charge_power_kw)) - planned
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
        return Plan(earlier_kw, np.maximum(curtailed_kw + battery_kw - earlier_kw, 0.0), plan.note)
