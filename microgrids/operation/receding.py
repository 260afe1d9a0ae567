"""The default controller's work on a plant's own table, with no `Horizon` built."""

from __future__ import annotations

import numpy as np

from microgrids._jit import jit
from microgrids.operation.plant import NO_DEVICES, STORED, Plant, carry_out
from microgrids.planning.horizon import LOAD, P_MAX, P_MIN, PV
from microgrids.solvers import chain


@jit
def recede(plant: Plant, start: int, stop: int, horizon_steps: int, work: chain.Workspace) -> int:
    """Plan and carry out each step. Stops early at a step that the chain cannot solve, and returns where it stopped."""
    battery_kw, curtailed_kw, devices = np.empty(1), np.empty(1), np.empty((0, NO_DEVICES.shape[1]))
    for t in range(start, stop):
        ahead, held_kwh = plant.truth[t : t + horizon_steps], plant.record[t, STORED]
        if chain.solve_chain(ahead, plant.store, held_kwh, plant.hours, work, battery_kw, curtailed_kw) != chain.SOLVED:
            return t
        carry_out(plant, t, battery_kw[0], curtailed_kw[0], devices)
    return stop


@jit
def request(plant: Plant, t: int, limits_kw: np.ndarray, work: chain.Workspace, grid_kw: np.ndarray) -> bool:
    """Write the cheapest exchange from step t inside `limits_kw` (2, steps). Returns whether the chain solved it."""
    steps = limits_kw.shape[1]
    ahead, battery_kw, curtailed_kw = plant.truth[t : t + steps].copy(), np.empty(steps), np.empty(steps)
    for k in range(steps):
        ahead[k, P_MIN], ahead[k, P_MAX] = limits_kw[0, k], limits_kw[1, k]
    held_kwh = plant.record[t, STORED]
    if chain.solve_chain(ahead, plant.store, held_kwh, plant.hours, work, battery_kw, curtailed_kw) != chain.SOLVED:
        return False
    for k in range(steps):
        grid_kw[k] = ahead[k, LOAD] - ahead[k, PV] + (battery_kw[k] + curtailed_kw[k])
    return True
