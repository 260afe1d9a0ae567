"""A lossy battery's dispatch as a plain QP, and general solvers for it.

The variables are each step's charging and discharging power. Sparse solvers also get the stored energy,
and dense ones have it eliminated. Each solver is set up once, keeps its warm start if it has one, and
is then given only what changes: the linear cost and the energy held.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from microgrids import Battery

Solve = Callable[[np.ndarray, float], np.ndarray]  # (linear cost, kWh held) to [charging, discharging, ...]


class BatteryQP:
    """Minimise ``½ x' hessian x + linear x``: the cost of an hour at each step's powers, less a constant."""

    def __init__(self, battery: Battery, steps: int, hours: float, quadratic_per_kw2h: float) -> None:
        self.steps, self._quadratic = steps, quadratic_per_kw2h
        one = sp.eye(steps)
        power = sp.hstack([one, -one])
        self.hessian = 2 * (quadratic_per_kw2h * power.T @ power + battery.quadratic_per_kw2h * sp.eye(2 * steps))
        stored = hours * sp.hstack([battery.charge_efficiency * one, -one / battery.discharge_efficiency])
        self.most_kw = np.full(2 * steps, float(battery.power_kw))
        self.low_kwh, self.high_kwh = np.full(steps, battery.store.min_kwh), np.full(steps, battery.store.max_kwh)
        self.gained = np.cumsum(stored.toarray(), axis=0)

        self.sparse_hessian = sp.block_diag([sp.triu(self.hessian), sp.csc_matrix((steps, steps))], format="csc")
        self.balance = sp.hstack([-stored, one - sp.eye(steps, k=-1)], format="csc")  # is [held, 0, 0, ...]
        self.lower, self.upper = np.append(0 * self.most_kw, self.low_kwh), np.append(self.most_kw, self.high_kwh)

    def linear(self, net_kw: np.ndarray, price_per_kwh: np.ndarray) -> np.ndarray:
        marginal = price_per_kwh + 2 * self._quadratic * net_kw
        return np.concatenate([marginal, -marginal])


def piqp(qp: BatteryQP) -> Solve:
    import piqp

    cost, held, solver = np.zeros(3 * qp.steps), np.zeros(qp.steps), piqp.SparseSolver()
    solver.setup(qp.sparse_hessian, cost, qp.balance, held, x_l=qp.lower, x_u=qp.upper)

    def solve(linear: np.ndarray, held_kwh: float) -> np.ndarray:
        cost[: len(linear)], held[0] = linear, held_kwh
        solver.update(c=cost, b=held)
        solver.solve()
        return solver.result.x

    return solve


def osqp(qp: BatteryQP) -> Solve:
    import osqp

    cost, solver = np.zeros(3 * qp.steps), osqp.OSQP()
    rows = sp.vstack([qp.balance, sp.eye(3 * qp.steps)], format="csc")
    lower, upper = (np.append(np.zeros(qp.steps), bound) for bound in (qp.lower, qp.upper))
    solver.setup(qp.sparse_hessian, cost, rows, lower, upper, verbose=False, eps_abs=1e-5, eps_rel=1e-5, max_iter=10**5)

    def solve(linear: np.ndarray, held_kwh: float) -> np.ndarray:
        cost[: len(linear)], lower[0], upper[0] = linear, held_kwh, held_kwh
        solver.update(q=cost, l=lower, u=upper)
        return solver.solve(raise_error=True).x

    return solve


def daqp(qp: BatteryQP) -> Solve:
    import daqp

    model, is_energy = daqp.Model(), np.arange(3 * qp.steps) >= 2 * qp.steps
    model.setup(qp.hessian.toarray(), np.zeros(2 * qp.steps), qp.gained, qp.upper.copy(), qp.lower.copy())

    def solve(linear: np.ndarray, held_kwh: float) -> np.ndarray:
        shift = held_kwh * is_energy
        model.update(f=linear, bupper=qp.upper - shift, blower=qp.lower - shift)
        return model.solve()[0]

    return solve


def quadprog(qp: BatteryQP) -> Solve:
    import quadprog

    inverse_factor = np.linalg.inv(np.linalg.cholesky(qp.hessian.toarray()).T)
    rows, is_energy = np.vstack([np.eye(2 * qp.steps), qp.gained]), np.arange(3 * qp.steps) >= 2 * qp.steps
    sides = np.vstack([rows, -rows]).T

    def solve(linear: np.ndarray, held_kwh: float) -> np.ndarray:
        shift = held_kwh * is_energy
        floor = np.concatenate([qp.lower - shift, shift - qp.upper])
        return quadprog.solve_qp(inverse_factor, -linear, sides, floor, factorized=True)[0]

    return solve


SOLVERS = {"PIQP": piqp, "DAQP": daqp, "OSQP": osqp, "quadprog": quadprog}
