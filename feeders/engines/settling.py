"""Step taps and capacitors through time, settling them within each step as OpenDSS's static mode does.

A step starts where the last one left the devices, so steps cannot simply run side by side. Each lane therefore takes
one stretch of the study, from a guess of where the devices will be by then. A stretch whose guess was wrong is run
again, but only until it meets its earlier course: regulators soon forget where they started.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feeders._jit import inlined, jit, part
from feeders.engines import core as by_core
from feeders.engines.controls import Controls, Orders, reading_of
from feeders.engines.core import Core
from feeders.engines.lanes import LANES, Lanes, lane_of, load, read_column, store, with_lane
from feeders.engines.newton import Equations, Workspace, iterate
from feeders.engines.terminals import Loads, Steps, read_power, start_state
from feeders.model.devices import BIDIRECTIONAL, CONTINUOUS, PROPORTIONAL, TO_NEUTRAL

MOST_ROUNDS = 100  # of moves in one step; devices that still want to move are hunting
DECIMALS = 12  # of a position, so that it does not depend on the way there
NO_SENSOR = -1
POSITION, REVERSED = SETTING_COLUMNS = range(2)
_BAND, _GUARD, _REVERSE, _FLOW = SENSOR_ROLES = range(4)
_LOW, _HIGH = range(2)
_TOLERANCE_PU = 1e-4  # on Newton's last step: the readings are then good to about 1e-8
EXACT_PU = 5e-8  # on the fixed point's last changes, for the same
ROUGH_PU = 2e-5  # OpenDSS itself moves its devices on flows that are good to 1e-4
_SHARE_OF_THE_WAY = 0.7  # that OpenDSS moves a tap in one round
_SAME = 1e-9


class Rules(NamedTuple):
    """The fields of each `Device`. Sensors and bands are by role."""

    action: np.ndarray
    reversal_mode: np.ndarray
    most_steps: np.ndarray
    sensors: np.ndarray  # (devices, roles)
    bands: np.ndarray  # (devices, roles, [low, high])
    built_at: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    step: np.ndarray
    ratio_per_position: np.ndarray
    sensed_per_step: np.ndarray
    delays_s: np.ndarray  # (devices, [up, down, to reverse])


class Course(NamedTuple):
    """Where the devices came to rest at each step, and whether they hunted there."""

    settings: np.ndarray  # (steps, devices, columns); NaN until a step has been run
    hunting: np.ndarray
    states: np.ndarray  # the flow there, as phasor tables; none if it is not wanted


@jit
def march(
    equations: Equations,
    controls: Controls,
    core: Core | None,
    rules: Rules,
    inputs: Steps,
    orders: Orders,
    work: Workspace,
    state: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    settings: np.ndarray,
    tolerance_pu: float,
    course: Course,
) -> None:
    """Run each lane from its `first` step and its `settings` until `stop`, or until it meets the `course` so far.

    Lanes that have work must have it in rows of their own.
    """
    loads, devices = equations.loads, len(rules.action)
    steps, rounds, running = first.copy(), np.zeros(LANES, np.int64), first < stop
    for lane in range(LANES):
        if not running[lane]:
            steps[lane] = first[np.argmax(running)]
    before, wishes = settings.copy(), np.empty((devices, 3))
    readings = np.zeros((LANES, devices, rules.sensors.shape[1]))
    start_state(loads, read_column(inputs.source_scale, steps, 0)[0], 0, len(loads.start), state)
    while running.any():
        for lane in range(LANES):
            if running[lane]:
                _order(rules, settings[lane], steps[lane], orders)
        read_power(loads, inputs, steps, work.power)
        start_state(loads, read_column(inputs.source_scale, steps, 0)[0], loads.free, loads.ground, state)
        error = _solve(equations, controls, core, orders, steps, work, state, tolerance_pu)
        _read(controls, rules, state, readings)

        for lane in range(LANES):
            solved = lane_of(error, lane) <= 1
            if not solved:
                _restart(loads, state, lane)
            if not running[lane]:
                continue
            if not solved:  # a step with no solution leaves the devices as they were
                _copy(before[lane], settings[lane])
            elif rounds[lane] < MOST_ROUNDS and _move(rules, readings[lane], settings[lane], wishes):
                rounds[lane] += 1
                continue
            step = steps[lane]
            met = _copy(settings[lane], course.settings[step])
            course.hunting[step], rounds[lane] = rounds[lane] == MOST_ROUNDS, 0
            _copy(settings[lane], before[lane])
            if len(course.states):
                _keep_state(state, lane, step, course)
            running[lane] = not met and step + 1 < stop[lane]
            steps[lane] += running[lane]


@inlined
def _solve(
    equations: Equations,
    controls: Controls,
    core: Core | None,
    orders: Orders,
    steps: np.ndarray,
    work: Workspace,
    state: np.ndarray,
    tolerance_pu: float,
) -> Lanes:
    """By way of the `core`, and by Newton's method if there is none or that fails. Returns the error, as they do."""
    if core is not None:
        error = by_core.iterate(equations.loads, core, orders, steps, work, state, tolerance_pu)
        failed = False
        for lane in range(LANES):
            if not lane_of(error, lane) <= 1:
                _restart(equations.loads, state, lane)
                failed = True
        if not failed:
            return error
    return iterate(equations, controls, orders, steps, work, state, _TOLERANCE_PU)


@inlined
def _keep_state(state: np.ndarray, lane: int, step: int, course: Course) -> None:
    """The last step also fills the lanes beyond it, as `take_steps` has them."""
    target, first = course.states[step // LANES], step % LANES
    for slot in range(first, LANES if step + 1 == len(course.hunting) else first + 1):
        for offset in range(0, len(state), LANES):
            target[offset + slot] = state[offset + lane]


@inlined
def _copy(source: np.ndarray, target: np.ndarray) -> bool:
    """Returns whether the target held the same already."""
    same = True
    for device in range(len(source)):
        for column in range(source.shape[1]):
            same &= abs(source[device, column] - target[device, column]) < _SAME
            target[device, column] = source[device, column]
    return same


@inlined
def _order(rules: Rules, settings: np.ndarray, step: int, orders: Orders) -> None:
    for device in range(len(settings)):
        if rules.action[device] != CONTINUOUS:
            moved, ratio = settings[device, POSITION] - rules.built_at[device], rules.ratio_per_position[device]
            variable = 1 / (1 + ratio * moved) - 1 if ratio else moved
            orders.lowest[step, device] = orders.highest[step, device] = variable


@inlined
def _restart(loads: Loads, state: np.ndarray, lane: int) -> None:
    """Put a lane back to no load. Its sources keep their voltage."""
    for place in range(len(loads.start)):
        if not loads.free <= place < loads.ground:
            (re, im), start = load(state, place), loads.start[place]
            store(state, place, (with_lane(re, start.real, lane), with_lane(im, start.imag, lane)))


@inlined
def _read(controls: Controls, rules: Rules, state: np.ndarray, readings: np.ndarray) -> None:
    for device in range(len(rules.sensors)):
        for role in range(rules.sensors.shape[1]):
            if rules.sensors[device, role] != NO_SENSOR:
                reading = reading_of(controls, rules.sensors[device, role], state)
                for lane in range(LANES):
                    readings[lane, device, role] = lane_of(reading, lane)


@part
def _move(rules: Rules, readings: np.ndarray, settings: np.ndarray, wishes: np.ndarray) -> bool:
    """Make the moves that are due first. Returns whether there were any."""
    soonest = np.inf
    for device in range(len(settings)):
        position, reverse = settings[device, POSITION], settings[device, REVERSED] > 0
        wanted = position + rules.step[device] * _steps_wanted(rules, device, readings, position, reverse)
        wanted = min(max(wanted, min(rules.lowest[device], position)), max(rules.highest[device], position))
        move_s = rules.delays_s[device, int(wanted < position)] if abs(wanted - position) > _SAME else np.inf
        flow, band = readings[device, _FLOW], rules.bands[device, _FLOW]
        turns = rules.sensors[device, _FLOW] != NO_SENSOR and (flow > band[_HIGH] if reverse else flow < band[_LOW])
        turn_s = rules.delays_s[device, 2] if turns else np.inf
        wishes[device, 0], wishes[device, 1], wishes[device, 2] = wanted, move_s, turn_s
        soonest = min(soonest, move_s, turn_s)
    if soonest == np.inf:
        return False
    for device in range(len(settings)):
        wanted, move_s, turn_s = wishes[device, 0], wishes[device, 1], wishes[device, 2]
        if move_s == soonest:
            settings[device, POSITION] = np.rint(wanted * 10.0**DECIMALS) / 10.0**DECIMALS
        if turn_s == soonest:
            settings[device, REVERSED] = 1 - settings[device, REVERSED]
    return True


@inlined
def _steps_wanted(rules: Rules, device: int, readings: np.ndarray, position: float, reverse: bool) -> float:
    action, per_step, mode = rules.action[device], rules.sensed_per_step[device], rules.reversal_mode[device]
    role = _REVERSE if reverse else _BAND
    reading, low, high = readings[device, role], rules.bands[device, role, _LOW], rules.bands[device, role, _HIGH]
    guarded, guard = rules.sensors[device, _GUARD] != NO_SENSOR, readings[device, _GUARD]
    guard_low, guard_high = rules.bands[device, _GUARD, _LOW], rules.bands[device, _GUARD, _HIGH]
    if action == CONTINUOUS:
        return 0.0
    if action != PROPORTIONAL:
        if guarded and (guard > guard_high if position > 0 else guard < guard_low):
            return -1.0 if position > 0 else 1.0
        return np.sign(per_step) * (1.0 if reading < low else -1.0 if reading > high else 0.0)

    if reverse and mode == BIDIRECTIONAL:  # it reckons the voltage of its other side
        reading, per_step = reading / position, -per_step
    if reverse and mode == TO_NEUTRAL:
        steps = np.rint((1 - position) / rules.step[device])
    elif guarded and guard > guard_high:
        steps = np.rint((guard_high - guard) / per_step)
    else:
        steps = 0.0 if low <= reading <= high else np.rint(((low + high) / 2 - reading) / per_step)
    return np.sign(steps) * min(max(np.trunc(_SHARE_OF_THE_WAY * abs(steps)), 1.0), rules.most_steps[device])
