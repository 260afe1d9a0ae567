"""The convex dispatch problem of a site with cars, a generator or a demand charge, written for `banded_qp`.

It is that of `planning.formulation`, to which tests bind it. Variables are in kW or kWh, and costs are for an
hour. A cost with kinks is a sum of variables, one for each of its pieces. Stored energy is counted from the start.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from microgrids._jit import inlined, jit, part
from microgrids.assets.battery import Store
from microgrids.assets.vehicle import Record, change_kwh, eager_kw, presence_in, taper_share
from microgrids.planning.charging import owed_kwh
from microgrids.planning.compact import SET_BATTERY, SET_CARS, SET_CURTAILED, SET_GENERATOR, Billing, Compact
from microgrids.planning.horizon import BUY, LOAD, P_MAX, P_MIN, PV, QUADRATIC, SELL
from microgrids.planning.priorities import Weights, energy_bounds_kwh, shortfall_per_kwh, weights
from microgrids.solvers.banded_qp import BandedQP, add_entry, add_variable, begin, empty_qp
from microgrids.solvers.chain import curtailment_kw, terminal_kw

# Each step has a block of rows and a block of labels, of one length. From _CARS on, each car has two rows, for
# its energy and its taper, and two labels, for its charging and its discharging.
_BALANCE, _STORED, _PEAK = range(3)
_UNREAD, _CHARGE, _DISCHARGE, _CURTAILED, _GENERATED, _GRID, _CARS = range(7)
_VARIABLES_A_STEP, _VARIABLES_A_CAR, _ENTRIES_A_VARIABLE = 12, 5, 3  # at most
_LEAST, _MOST = range(2)

_ROUNDING = 1e-8  # of the site's size, and of that at its dearest price


class _Frame(NamedTuple):
    steps: int
    hours: float
    block: int
    rank: Weights


def workspace(steps: int, cars: int) -> BandedQP:
    variables, places = steps * (_VARIABLES_A_STEP + cars * _VARIABLES_A_CAR) + 2, steps * (_CARS + 2 * cars)
    return empty_qp(variables, _ENTRIES_A_VARIABLE * variables, places, places)


@jit
def formulate(site: Compact, qp: BandedQP) -> bool:
    """Write the problem. Returns false if a step could both buy and sell at a profit, which is not convex."""
    table, store, genset = site.table, site.store, site.genset
    frame = _Frame(len(table), site.hours, _CARS + 2 * len(site.cars), weights(table, store, site.others))
    begin(qp, frame.rank.power_kw, frame.rank.price_per_kwh)
    reach_kw = np.empty((len(table), 2))  # the least and the most that the site can draw, as its assets are added
    bounds_kwh = np.empty((len(table), 2))
    energy_bounds_kwh(table, store, site.start_kwh, site.hours, bounds_kwh)

    for t in range(len(table)):
        at, net_kw = t * frame.block, table[t, LOAD] - table[t, PV]
        qp.target[at + _BALANCE] = -net_kw
        reach_kw[t, _LEAST], reach_kw[t, _MOST] = net_kw - genset.power_kw, net_kw
        add_variable(qp, at + _GENERATED, 0.0, genset.power_kw, genset.cost_per_kwh, genset.quadratic_per_kw2h)
        add_entry(qp, at + _BALANCE, -1.0)
    for number in range(len(site.visits)):
        _add_visit(qp, frame, site.cars[site.visits[number].car], site.visits[number], reach_kw)
    for t in range(len(table)):
        low_kwh, high_kwh = bounds_kwh[t, 0] - site.start_kwh, bounds_kwh[t, 1] - site.start_kwh
        _add_battery(qp, frame, t, table[t], store, reach_kw[t])
        _add_stored(qp, frame, t, (low_kwh, store.final_kwh - site.start_kwh, high_kwh))
        if not _add_exchange(qp, frame, t, table[t], site.billing, reach_kw[t]):
            return False
    if site.billing.demand_per_kw:
        _add_peaks(qp, frame, site.billing, reach_kw)
    return True


@part
def _add_visit(qp: BandedQP, frame: _Frame, car: Record, visit: Record, reach_kw: np.ndarray) -> None:
    hours, waste_per_kwh, tapers = frame.hours, frame.rank.waste_per_kwh, car.taper_soc < 1
    in_kwh, out_kwh, tracking = hours * car.efficiency, hours / car.efficiency, car.tracking_weight / hours
    least_kwh = min(car.soc_min * car.energy_kwh - visit.stored_kwh, 0.0) if car.v2g_kw else 0.0
    room_kwh, eagerly_kwh = car.energy_kwh - visit.stored_kwh, visit.stored_kwh
    start, stop = max(math.floor(visit.arrival), 0), min(math.ceil(visit.departure), frame.steps)
    for t in range(start, stop):
        at, presence = t * frame.block, presence_in(visit, t + 0.0, t + 1.0)
        energy = charging = at + _CARS + 2 * visit.car
        taper = discharging = energy + 1
        reach_kw[t, _LEAST] -= presence * car.v2g_kw
        reach_kw[t, _MOST] += presence * car.power_kw
        tracked_kw = eager_kw(car, visit, eagerly_kwh, presence, hours)
        eagerly_kwh += change_kwh(car, tracked_kw, hours)

        per_kwh = waste_per_kwh * (1 / car.efficiency - 1) + 2 * tracking * tracked_kw
        add_variable(qp, discharging, 0.0, presence * car.v2g_kw, per_kwh, tracking)
        add_entry(qp, at + _BALANCE, -1.0)
        add_entry(qp, energy, out_kwh)
        per_kwh = waste_per_kwh * (1 - car.efficiency) - 2 * tracking * tracked_kw
        add_variable(qp, charging, 0.0, presence * car.power_kw, per_kwh, tracking)
        add_entry(qp, at + _BALANCE, 1.0)
        add_entry(qp, energy, -in_kwh)
        if tapers:  # what it takes in, and a margin, are a share of the room that it has left
            add_entry(qp, taper, in_kwh)
            add_variable(qp, at + _UNREAD, 0.0, car.energy_kwh, 0.0, 0.0)
            add_entry(qp, taper, 1.0)
            qp.target[taper] += taper_share(car, presence * hours) * room_kwh

        if t + 1 == stop:
            range_kwh = least_kwh, owed_kwh(visit, frame.steps), room_kwh
            _add_aim(qp, at + _UNREAD, energy, range_kwh, shortfall_per_kwh(frame.rank, car.urgency) / hours, 0.0)
            break
        add_variable(qp, at + _UNREAD, least_kwh, room_kwh, 0.0, 0.0)
        add_entry(qp, energy, 1.0)
        add_entry(qp, energy + frame.block, -1.0)
        if tapers:
            add_entry(qp, taper + frame.block, taper_share(car, presence_in(visit, t + 1.0, t + 2.0) * hours))


@part
def _add_aim(
    qp: BandedQP, label: int, row: int, range_kwh: tuple[float, float, float], under: float, over: float
) -> None:
    """A store's last energy, from its least, its aim and its most, with a cost `under` and `over` the aim."""
    low_kwh, aim_kwh, high_kwh = range_kwh
    aim_kwh = min(max(aim_kwh, low_kwh), high_kwh)
    add_variable(qp, label, low_kwh, aim_kwh, -under, 0.0)
    add_entry(qp, row, 1.0)
    add_variable(qp, label, 0.0, high_kwh - aim_kwh, over, 0.0)
    add_entry(qp, row, 1.0)


@part
def _add_battery(qp: BandedQP, frame: _Frame, t: int, row: np.ndarray, store: Store, reach_kw: np.ndarray) -> None:
    """It is never the cause of exceeding a limit, once the other assets have made room for it."""
    at, rank = t * frame.block, frame.rank
    most_in_kw = min(store.charge_power_kw, max(row[P_MAX] - reach_kw[_LEAST], 0.0))
    most_out_kw = min(store.power_kw, max(reach_kw[_MOST] + row[PV] - row[P_MIN], 0.0))
    reach_kw[_LEAST] -= most_out_kw
    reach_kw[_MOST] += most_in_kw
    for label, sign, most_kw, stored in (
        (at + _CHARGE, 1.0, most_in_kw, store.charge_efficiency),
        (at + _DISCHARGE, -1.0, most_out_kw, 1 / store.discharge_efficiency),
    ):
        per_kwh = rank.wear_per_kwh + rank.waste_per_kwh * abs(1 - stored)
        add_variable(qp, label, 0.0, most_kw, per_kwh, store.quadratic_per_kw2h)
        add_entry(qp, at + _BALANCE, sign)
        add_entry(qp, at + _STORED, -sign * stored * frame.hours)


@part
def _add_stored(qp: BandedQP, frame: _Frame, t: int, range_kwh: tuple[float, float, float]) -> None:
    """The battery's energy after a step, from its least, the final one or NaN, and its most."""
    at, is_last = t * frame.block, t + 1 == frame.steps
    if is_last and not math.isnan(range_kwh[1]):
        pull = frame.rank.final_per_kwh / frame.hours
        _add_aim(qp, at + _UNREAD, at + _STORED, range_kwh, pull, pull)
        return
    add_variable(qp, at + _UNREAD, range_kwh[0], range_kwh[2], 0.0, 0.0)
    add_entry(qp, at + _STORED, 1.0)
    if not is_last:
        add_entry(qp, at + frame.block + _STORED, -1.0)


@part
def _add_exchange(qp: BandedQP, frame: _Frame, t: int, row: np.ndarray, billing: Billing, reach_kw: np.ndarray) -> bool:
    """Curtailment, and the exchange, which may pass a limit only as far as it would with every asset at rest."""
    at, rank = t * frame.block, frame.rank
    export_costs = _export_costs(row, reach_kw[_LEAST])
    most_curtailed_kw = row[PV] if export_costs else min(max(row[P_MIN] - reach_kw[_LEAST], 0.0), row[PV])
    add_variable(qp, at + _CURTAILED, 0.0, most_curtailed_kw, rank.waste_per_kwh, 0.0)
    add_entry(qp, at + _BALANCE, 1.0)

    reach_kw[_LEAST] = max(reach_kw[_LEAST], min(row[P_MIN], row[LOAD]))
    reach_kw[_MOST] = min(reach_kw[_MOST] + most_curtailed_kw, max(row[P_MAX], row[LOAD] - row[PV]))
    square = max(row[QUADRATIC], rank.flat_per_kw2h)
    from_kw = carried_kw = reach_kw[_LEAST]  # the first piece also carries the least exchange
    for kink_kw, price in (
        (row[P_MIN], row[SELL] - rank.excess_per_kwh),
        (0.0, row[SELL]),
        (row[P_MAX], row[BUY]),
        (math.inf, row[BUY] + rank.excess_per_kwh),
    ):
        to_kw = max(min(kink_kw, reach_kw[_MOST]), from_kw)
        per_kwh = price + 2 * square * (from_kw - carried_kw)
        add_variable(qp, at + _GRID, carried_kw, carried_kw + to_kw - from_kw, per_kwh, square)
        add_entry(qp, at + _BALANCE, -1.0)
        if billing.demand_per_kw:
            _add_to_level(qp, frame.block, t, billing.period)
        from_kw, carried_kw = to_kw, 0.0
    return not (row[SELL] > row[BUY] and reach_kw[_LEAST] < 0 < reach_kw[_MOST])


@part
def _add_to_level(qp: BandedQP, block: int, t: int, period: np.ndarray) -> None:
    """A step's exchange and its margin add up to a level, which equals the next step's, or at last the peak."""
    add_entry(qp, t * block + _PEAK, 1.0)
    if t > 0 and period[t - 1] == period[t]:
        add_entry(qp, (t - 1) * block + _PEAK, -1.0)


@part
def _add_peaks(qp: BandedQP, frame: _Frame, billing: Billing, reach_kw: np.ndarray) -> None:
    period, top_kw = billing.period, billing.peak_kw
    for t in range(frame.steps):
        top_kw = max(top_kw, reach_kw[t, _MOST])
    top_kw += frame.rank.power_kw  # a bound that is never reached
    for t in range(frame.steps):
        at = t * frame.block
        add_variable(qp, at + _UNREAD, 0.0, top_kw - reach_kw[t, _LEAST], 0.0, 0.0)
        _add_to_level(qp, frame.block, t, period)
        if t + 1 == frame.steps or period[t + 1] != period[t]:
            so_far_kw = billing.peak_kw if period[t] == period[0] else 0.0
            add_variable(qp, at + _UNREAD, so_far_kw, top_kw, billing.demand_per_kw / frame.hours, 0.0)
            add_entry(qp, at + _PEAK, -1.0)


@jit
def read_plan(site: Compact, totals: np.ndarray, set_points: np.ndarray) -> bool:
    """Write the solution's set points, for every step. Returns whether they are a plan that the assets can run.

    A store that runs both ways at once is given the one power that stores the same. That draws less, which
    must cost nothing: otherwise burning energy pays, and the problem is not convex.
    """
    table, store, rank = site.table, site.store, weights(site.table, site.store, site.others)
    block, rounding_kw = _CARS + 2 * len(site.cars), _ROUNDING * rank.power_kw
    for number in range(len(site.visits)):
        visit = site.visits[number]
        car, held_kwh = site.cars[visit.car], visit.stored_kwh
        for t in range(max(math.floor(visit.arrival), 0), min(math.ceil(visit.departure), len(table))):
            charging = t * block + _CARS + 2 * visit.car
            stored_kw = totals[charging] * car.efficiency - totals[charging + 1] / car.efficiency
            held_kwh += stored_kw * site.hours
            if stored_kw < -rounding_kw and held_kwh < car.soc_min * car.energy_kwh - rounding_kw * site.hours:
                return False  # it discharges under its floor
            ev_kw = stored_kw / car.efficiency if stored_kw > 0 else stored_kw * car.efficiency
            set_points[t, SET_CARS + visit.car] = _tidy_kw(ev_kw, rounding_kw)

    for t in range(len(table)):
        at, row = t * block, table[t]
        stored_kw = (
            totals[at + _CHARGE] * store.charge_efficiency - totals[at + _DISCHARGE] / store.discharge_efficiency
        )
        set_points[t, SET_BATTERY] = _tidy_kw(terminal_kw(store, stored_kw, 1.0), rounding_kw)
        set_points[t, SET_GENERATOR] = _tidy_kw(totals[at + _GENERATED], rounding_kw)
        drawn_kw = set_points[t, SET_BATTERY] - set_points[t, SET_GENERATOR]
        for column in range(SET_CARS, set_points.shape[1]):
            drawn_kw += set_points[t, column]

        planned_kw = totals[at + _GRID]
        export_costs = _export_costs(row, row[LOAD] - row[PV] + drawn_kw)
        curtailed_kw = curtailment_kw(table, t, drawn_kw, planned_kw if export_costs else row[P_MIN])
        set_points[t, SET_CURTAILED] = _tidy_kw(curtailed_kw, rounding_kw)
        grid_kw = row[LOAD] - row[PV] + drawn_kw + curtailed_kw
        price = (row[BUY] if grid_kw > 0 else row[SELL]) + row[QUADRATIC] * (grid_kw + planned_kw)
        if grid_kw < row[P_MIN] - rounding_kw and grid_kw < planned_kw - rounding_kw:
            return False
        if (grid_kw - planned_kw) * price > rounding_kw * rank.price_per_kwh:
            return False
    return True


@inlined
def _export_costs(row: np.ndarray, grid_kw: float) -> bool:
    """Whether curtailing may pay at this exchange."""
    return min(row[SELL] + 2 * row[QUADRATIC] * grid_kw, row[BUY]) < 0


@inlined
def _tidy_kw(power_kw: float, rounding_kw: float) -> float:
    """An interior point never quite reaches zero."""
    return power_kw if abs(power_kw) > rounding_kw / 10 else 0.0
