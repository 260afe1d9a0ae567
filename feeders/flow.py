"""The result of a time-stepped power flow."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np


@dataclass(frozen=True)
class PowerFlow:
    """One row a step. A step that did not converge is NaN throughout.

    Attributes
    ----------
    converged, by_pandapower : (steps,) bool
        Whether the step has a solution, and whether it was given to `runpp`.
    vm_pu : (steps, buses)
        In the order of `Feeder.buses`.
    loading_pct, branch_loss_kw : (steps, branches)
        In the order of `Feeder.branches`. An unrated branch's loading is NaN.
    import_kw : (steps,)
        Drawn from all sources together.
    node_voltage, end_admittance
        The solved state that `Jacobian` linearises. Admittances have one row unless controllers move them.
    """

    converged: np.ndarray
    by_pandapower: np.ndarray
    vm_pu: np.ndarray
    loading_pct: np.ndarray
    branch_loss_kw: np.ndarray
    import_kw: np.ndarray
    node_voltage: np.ndarray
    end_admittance: np.ndarray

    @property
    def loss_kw(self) -> np.ndarray:
        """The losses of all branches together: (steps,)."""
        return np.where(self.converged, self.branch_loss_kw.sum(axis=1), np.nan)

    def __len__(self) -> int:
        return len(self.converged)

    def __getitem__(self, steps: slice | np.ndarray) -> PowerFlow:
        admittance = self.end_admittance if len(self.end_admittance) == 1 else self.end_admittance[steps]
        return PowerFlow(*(values[steps] for values in self._by_step()), admittance)  # type: ignore[call-arg]

    def overwrite(self, steps: np.ndarray, other: PowerFlow) -> None:
        """Put the rows of `other` in place of `steps`. Both must have the same fixed admittances."""
        for mine, theirs in zip(self._by_step(), other._by_step(), strict=True):
            mine[steps] = theirs

    def _by_step(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in fields(self)[:-1]]


def unsolved(steps: int, buses: int, branches: int, nodes: int, end_admittance: np.ndarray) -> PowerFlow:
    """A flow with no step solved, for an engine to fill in."""
    return PowerFlow(
        converged=np.zeros(steps, dtype=bool),
        by_pandapower=np.zeros(steps, dtype=bool),
        vm_pu=np.full((steps, buses), np.nan),
        loading_pct=np.full((steps, branches), np.nan),
        branch_loss_kw=np.full((steps, branches), np.nan),
        import_kw=np.full(steps, np.nan),
        node_voltage=np.full((steps, nodes), np.nan, dtype=complex),
        end_admittance=end_admittance,
    )
