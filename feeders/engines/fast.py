"""The fast engine: eight steps at a time, by fixed-point iteration, and by Newton's method for the controls."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from feeders.demand import Demand, ElementScaling
from feeders.engines import core, fixed_point, newton, outputs, settling, tangents
from feeders.engines.controls import Controls, Orders
from feeders.engines.grid import Grid
from feeders.engines.lanes import LANES, phasor_table, phasor_tables
from feeders.engines.settling import EXACT_PU, POSITION, ROUGH_PU, SETTING_COLUMNS, Course, Rules
from feeders.engines.system import Pairs, System
from feeders.engines.tangents import Point, Quantities
from feeders.engines.terminals import Steps
from feeders.engines.watched import Watched
from feeders.flow import PowerFlow
from feeders.inverter import Inverter
from feeders.model.circuit import Circuit
from feeders.model.devices import CONTINUOUS

T = TypeVar("T")

_KEPT = 8
_TRIAL_LOAD = 0.1  # a circuit on which the fixed point fails at this share of its load goes straight to Newton


class Prepared:
    """What all sites on one grid share, each part made when it is first needed."""

    def __init__(self, grid: Grid, rated: np.ndarray) -> None:
        self.grid, self._rated = grid, rated

    @cached_property
    def factors(self) -> fixed_point.Factors | None:
        return fixed_point.factorise(self.grid)

    @cached_property
    def layout(self) -> outputs.Layout:
        return outputs.Layout.of(self.grid, self._rated)


class Engines:
    """One engine for each set of sites on a circuit. The last few are kept."""

    def __init__(self, circuit: Circuit, rated: np.ndarray, scaling: ElementScaling) -> None:
        self._circuit, self._rated, self._scaling = circuit, rated, scaling
        self._engines: dict[Hashable, FastEngine] = {}
        self._grids: dict[Hashable, Prepared] = {}

    def get(self, key: Hashable, sites: Callable[[], Sequence[tuple[Pairs, Inverter | None]]]) -> FastEngine:
        return _kept(self._engines, key, lambda: self._build(sites()))

    def _build(self, sites: Sequence[tuple[Pairs, Inverter | None]]) -> FastEngine:
        circuit = self._circuit
        nodes = np.array([pair for pairs, _ in sites if not circuit.balanced for pair in pairs], dtype=int)
        needed = np.setdiff1d(nodes, circuit.terminals.nodes)
        prepared = _kept(self._grids, needed.tobytes(), lambda: Prepared(Grid(circuit, needed), self._rated))
        return FastEngine(prepared, System(prepared.grid, sites), self._scaling)


def _kept(store: dict[Hashable, T], key: Hashable, make: Callable[[], T]) -> T:
    if (found := store.get(key)) is None:
        if len(store) >= _KEPT:
            store.clear()
        found = store[key] = make()
    return found


class Solved(NamedTuple):
    point: Point
    converged: np.ndarray
    at_sources_pu: np.ndarray


class FastEngine:
    """Solves demands that all have the same sites."""

    def __init__(self, prepared: Prepared, system: System, scaling: ElementScaling) -> None:
        self._prepared, self.system, self._scaling = prepared, system, scaling
        self._circuit, self._devices = system.circuit, system.circuit.devices

    def solve(self, demand: Demand, start: np.ndarray | None, retry: bool) -> PowerFlow:
        """Devices settle at each step from where the last left them, or from their own row of `start`."""
        inputs, hunting = self.inputs(demand), np.zeros(len(demand), bool)
        settings = np.empty((len(demand), len(self._devices), len(SETTING_COLUMNS)))
        settings[:] = self.first_settings if start is None else start
        if len(demand) and any(d.action != CONTINUOUS and d.lowest < d.highest for d in self._devices):
            apart = start is not None and start.ndim == settings.ndim
            orders = self.orders(demand, settings)
            settings, hunting, _ = self._settle(self.system.rules, inputs, orders, settings, apart)
        solved = self.solve_under(inputs, self.orders(demand, settings), retry)
        return self._flow(demand, solved, settings, hunting)

    def solve_held(self, demand: Demand, settings: np.ndarray) -> PowerFlow:
        """Stepped devices stay at each step's row of `settings`."""
        solved = self.solve_under(self.inputs(demand), self.orders(demand, settings), retry=True)
        return self._flow(demand, solved, settings.copy(), np.zeros(len(demand), bool))

    @cached_property
    def first_settings(self) -> np.ndarray:
        settings = np.zeros((len(self._devices), len(SETTING_COLUMNS)))
        settings[:, POSITION] = [d.lowest if d.lowest == d.highest else d.position for d in self._devices]
        return settings.round(settling.DECIMALS)

    def inputs(self, demand: Demand) -> Steps:
        source_scale = _table(1.0 if demand.source_scale is None else demand.source_scale[:, None], len(demand), 1)
        site_kva = np.empty(demand.p_kw.shape, complex)
        site_kva.real, site_kva.imag = demand.p_kw, demand.q_kvar
        return Steps(self._scaling.weights(demand), site_kva, source_scale)

    def orders(self, demand: Demand, settings: np.ndarray) -> Orders:
        """Stepped devices stay at their `settings`; the others hold the middle of their band."""
        lowest, highest, target = np.empty((3, len(demand), len(self._devices)))
        for k, device in enumerate(self._devices):
            lowest[:, k] = highest[:, k] = device.variable(settings[..., k, POSITION])
            target[:, k] = device.band.middle
            if device.action == CONTINUOUS:
                lowest[:, k], highest[:, k] = sorted(device.variable([device.lowest, device.highest]))
        shape = len(demand), len(demand.buses) if len(self.system.inverter_sites) else 0
        generation_kw, share = (demand.generation_kw, demand.inverter_share) if shape[1] else (None, None)
        generation = _table(0.0 if generation_kw is None else generation_kw / self._circuit.base_kva, *shape)
        return Orders(lowest, highest, target, generation, _table(1.0 if share is None else share, *shape))

    def solve_under(self, inputs: Steps, orders: Orders, retry: bool, start: np.ndarray | None = None) -> Solved:
        """Newton's method takes the steps on which the fixed point fails: with controls always, else on `retry`.

        The states of a `Course` are a good `start`, and are written over.
        """
        if self._iterates:
            solved = self._by_fixed_point(inputs, orders)
        elif self._core:
            solved, retry = self._by_core(self._core, inputs, orders, start), True
        else:
            return self._by_newton(inputs, orders, start)
        if retry and len(failed := np.flatnonzero(~solved.converged)):
            again = self._by_newton(
                Steps(*(part[failed] for part in inputs)), Orders(*(part[failed] for part in orders))
            )
            _by_lane(solved.point.states)[failed // LANES, failed % LANES] = _by_step(again.point.states, len(failed))
            solved.converged[failed], solved.at_sources_pu[failed] = again.converged, again.at_sources_pu
        return solved

    def point_of(self, flow: PowerFlow, demand: Demand) -> Point:
        """The state of a finished flow, whose `demand` may have gained sites that draw nothing."""
        system, grid, steps = self.system, self.system.grid, len(flow)
        settings = self.first_settings if flow.settings is None else flow.settings
        state = np.zeros((steps, system.places), complex)
        state[:, : grid.ground] = flow.node_voltage[:, grid.node]
        for k, device in enumerate(self._devices):
            state[:, grid.ground + 1 + k] = 1j * device.variable(settings[..., k, POSITION])
        if flow.inverter_kva is not None:
            state[:, system.first_inverter :] = flow.inverter_kva / self._circuit.base_kva
        states = self._states(steps)
        padded = state[np.minimum(np.arange(len(states) * LANES), steps - 1)]
        _by_lane(states)[:] = padded.view(float).reshape(len(states), LANES, 2 * system.places)
        return Point(self.inputs(demand), self.orders(demand, settings), states)

    @cached_property
    def everything(self) -> tuple[Watched, Quantities]:
        """Every gauge and every rated conductor."""
        watched = Watched.everything(self.system)
        return watched, watched.quantities(self.system)

    def measure(self, point: Point, quantities: Quantities, active_from: int) -> tuple[np.ndarray, np.ndarray]:
        """Every quantity at each step, and the active part of those from `active_from` on."""
        steps, count = len(point.inputs.weights), len(quantities.start) - 1
        found = np.empty((steps, count)), np.empty((steps, count - active_from))
        tangents.measure(quantities, point.states, *found)
        return found

    def slopes(
        self, point: Point, quantities: Quantities, columns: np.ndarray, active_from: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `tangents.slopes` fills them: the values, their slopes, and each column's own effect."""
        steps, count = len(point.inputs.weights), len(quantities.start) - 1
        found = np.empty((steps, count)), np.empty((steps, count, len(columns))), np.empty((steps, len(columns)))
        tangents.slopes(*self._linear(point, quantities, columns), active_from, *self._tables(quantities), *found)
        return found

    def gradients(
        self, point: Point, quantities: Quantities, columns: np.ndarray, step: np.ndarray, chosen: np.ndarray
    ) -> np.ndarray:
        """The slopes of each `chosen` quantity at its `step`: (chosen, columns)."""
        slope = np.empty((len(chosen), len(columns)))
        if not len(chosen):
            return slope
        order, edges, whole_groups = _deal_to_lanes(step)
        linear = self._linear(point.taken(step[order[edges[:-1]]]), quantities, columns)
        tables = self._tables(quantities)
        tangents.gradients(*linear, chosen.astype(np.int64), order, edges, whole_groups, *tables, slope)
        return slope

    def switched(self, inputs: Steps, orders: Orders, start: np.ndarray, devices: list[int]) -> Course:
        """Where `devices` settle from each step's row of `start`, while the others follow their `orders`."""
        rules = self.system.rules
        action = np.full_like(rules.action, CONTINUOUS)
        action[devices] = rules.action[devices]
        return self._settle(rules._replace(action=action), inputs, orders, start, apart=True, rough=True)

    def _linear(
        self, point: Point, quantities: Quantities, columns: np.ndarray
    ) -> tuple[newton.Equations, Controls | None, Point, Quantities, np.ndarray]:
        controls = self.system.controls if self.system.controlled else None  # None compiles without them
        return self.system.equations, controls, point, quantities, columns

    def _tables(self, quantities: Quantities) -> tuple[newton.Workspace, np.ndarray]:
        return self.system.workspace(), phasor_table(len(quantities.place))

    @cached_property
    def _iterates(self) -> bool:
        """Whether the fixed point suits this circuit."""
        moving = any(device.lowest < device.highest or not device.names for device in self._devices)
        if moving or self.system.inverters or self._prepared.factors is None:
            return False
        if self._circuit.balanced:
            return True
        return bool(self._by_fixed_point(self._light_load(), Orders(*np.empty((5, 1, 0)))).converged[0])

    @cached_property
    def _core(self) -> core.Core | None:
        """The system's core, if the fixed point suits this circuit."""
        if (found := self.system.core) is None:
            return None
        orders = self.orders(Demand.of(), self.first_settings)
        return found if self._by_core(found, self._light_load(), orders).converged[0] else None

    def _light_load(self) -> Steps:
        light = np.full((1, self._scaling.size), _TRIAL_LOAD)
        return Steps(light, np.zeros((1, len(self.system.loads.by_site)), complex), np.ones((1, 1)))

    def _states(self, steps: int) -> np.ndarray:
        return phasor_tables(-(-steps // LANES), self.system.places)

    def _blank(self, inputs: Steps, orders: Orders, start: np.ndarray | None = None) -> Solved:
        steps = len(inputs.weights)
        states = self._states(steps) if start is None else start
        return Solved(Point(inputs, orders, states), np.empty(steps, bool), np.empty(steps))

    def _by_fixed_point(self, inputs: Steps, orders: Orders) -> Solved:
        system, factors, solved = self.system, self._prepared.factors, self._blank(inputs, orders)
        assert factors is not None
        tables = phasor_table(system.power_rows), phasor_table(system.places)
        fixed_point.solve(system.loads, factors, inputs, *tables, solved.point.states, *solved[1:])
        return solved

    def _by_core(self, found: core.Core, inputs: Steps, orders: Orders, start: np.ndarray | None = None) -> Solved:
        system, solved = self.system, self._blank(inputs, orders, start)
        filled = solved.point.states, solved.converged, solved.at_sources_pu
        core.solve(system.loads, found, inputs, orders, system.workspace(), start is not None, *filled)
        return solved

    def _by_newton(self, inputs: Steps, orders: Orders, start: np.ndarray | None = None) -> Solved:
        system, solved = self.system, self._blank(inputs, orders, start)
        filled = solved.point.states, solved.converged, solved.at_sources_pu
        newton.solve(system.equations, system.controls, inputs, orders, system.workspace(), start is not None, *filled)
        return solved

    def _settle(
        self, rules: Rules, inputs: Steps, orders: Orders, start: np.ndarray, apart: bool, rough: bool = False
    ) -> Course:
        """Steps that are `apart` each begin from their own row of `start`. `rough` flows are kept, to go on from."""
        system, steps, tolerance_pu = self.system, len(start), ROUGH_PU if rough else EXACT_PU
        course = Course(np.full_like(start, np.nan), np.zeros(steps, bool), self._states(steps if rough else 0))
        model = system.equations, system.controls, self._core, rules
        tables = system.workspace(), self._states(1)[0]

        def march(first: np.ndarray, stop: np.ndarray, settings: np.ndarray) -> None:
            settling.march(*model, inputs, orders, *tables, first, stop, settings.copy(), tolerance_pu, course)

        if apart:
            for group in range(0, steps, LANES):
                first = np.minimum(group + np.arange(LANES), steps)
                march(first, np.minimum(first + 1, steps), start[np.minimum(first, steps - 1)])
            return course

        edges = np.minimum(np.arange(LANES + 1) * -(-steps // LANES), steps)
        first, stop = edges[:-1].copy(), edges[1:].copy()
        guess, wrong = start[np.zeros(LANES, int)], first < stop
        while wrong.any():
            march(first, np.where(wrong, stop, first), guess)
            before = np.concatenate([start[:1], course.settings[first[1:] - 1]])
            wrong = (first < stop) & ~np.isclose(before, guess, rtol=0, atol=1e-9).all(axis=(1, 2))
            guess = before
        return course

    def _flow(self, demand: Demand, solved: Solved, settings: np.ndarray, hunting: np.ndarray) -> PowerFlow:
        circuit, layout, steps, states = self._circuit, self._prepared.layout, len(demand), solved.point.states
        voltage, judged_pu = np.empty((steps, circuit.nodes), complex), np.empty((steps, len(layout.gauges)))
        loading_pct, loss_kw = np.empty((2, steps, len(layout.unrated)))
        found = outputs.Outputs(voltage.view(float), judged_pu, loading_pct, loss_kw, np.empty(steps))
        outputs.write(layout, states, phasor_table(circuit.nodes + 1), found)
        import_kw = found.import_kw + circuit.base_kva * solved.at_sources_pu

        controls = _by_step(states, steps, self.system.grid.ground + 1).view(complex)
        for k, device in enumerate(self._devices):
            if device.action == CONTINUOUS:
                position = device.position_at(controls[:, k].imag)
                settings[:, k, POSITION] = np.where(solved.converged, position, device.position)
        inverter_kva = circuit.base_kva * controls[:, len(self._devices) :]
        if not solved.converged.all():
            for values in (voltage, judged_pu, loading_pct, loss_kw, import_kw, inverter_kva):
                values[~solved.converged] = np.nan
        return PowerFlow(
            converged=solved.converged,
            by_pandapower=np.zeros(steps, bool),
            vm_pu=circuit.gauges.furthest(judged_pu, 1.0),
            loading_pct=loading_pct,
            branch_loss_kw=loss_kw,
            import_kw=import_kw,
            node_voltage=voltage,
            end_admittance=circuit.end_admittance[None] if circuit.balanced else np.empty((1, 0, 2), complex),
            judged_pu=judged_pu,
            settings=settings,
            hunting=hunting,
            inverter_kva=inverter_kva,
            demand=demand,
        )


def _deal_to_lanes(step: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Share out quantities, given the `step` of each. Lane k takes ``order[edges[k]:edges[k + 1]]``, all of one step.

    Returns those two, and how many of the first groups of lanes each have a step to themselves.
    """
    count = np.bincount(step)[step]
    order = np.lexsort((step, -count))  # so that the lanes of a group have similar work
    step, count, place = step[order], count[order], np.arange(len(order))
    starts_step = np.append(True, step[1:] != step[:-1])
    in_step = place - np.maximum.accumulate(place * starts_step)
    fills_group = count >= LANES * LANES  # enough solves to pay for a factorisation of its own
    most_a_lane = max(-(-int(np.count_nonzero(~fills_group)) // LANES), 1)
    lane = np.where(fills_group, in_step * LANES // count, in_step // most_a_lane)
    first = np.flatnonzero(starts_step | (np.diff(lane, prepend=0) != 0))
    return order, np.append(first, len(order)), int(np.count_nonzero(starts_step & fills_group))


def _table(values: np.ndarray | float, rows: int, columns: int) -> np.ndarray:
    """A fresh array: the kernels would be compiled again for a broadcast or read-only one."""
    table = np.empty((rows, columns))
    table[:] = values
    return table


def _by_lane(states: np.ndarray) -> np.ndarray:
    """A view of `states` as (groups, lanes, the two parts of each place)."""
    return states.reshape(len(states), states.shape[1] // LANES, LANES).transpose(0, 2, 1)


def _by_step(states: np.ndarray, steps: int, first_place: int = 0) -> np.ndarray:
    part = _by_lane(states)[:, :, 2 * first_place :]
    return np.ascontiguousarray(part.reshape(len(states) * LANES, part.shape[2])[:steps])
