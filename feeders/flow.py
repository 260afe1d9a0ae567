"""The result of a time-stepped power flow."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from feeders.demand import Demand


@dataclass(frozen=True)
class PowerFlow:
    """One row a step. A step that did not converge is NaN throughout.

    Attributes
    ----------
    converged, by_pandapower : (steps,) bool
        Whether the step has a solution, and whether it was given to `runpp`.
    vm_pu : (steps, buses)
        In the order of `Feeder.buses`. Of an unbalanced bus, its judged voltage that is furthest from 1 pu.
    loading_pct, branch_loss_kw : (steps, branches)
        In the order of `Feeder.branches`. An unrated branch's loading is NaN.
    import_kw : (steps,)
        Drawn from all sources together.
    node_voltage, end_admittance
        The complex voltage of each node, and in one row the admittances of a balanced feeder at its file's taps.
    judged_pu : (steps, judged voltages)
        In the order of `Feeder.judged`.
    settings : (steps, devices, 2)
        Each device's position, and 1 if it is in reverse mode. `Feeder.positions` names them.
    hunting : (steps,) bool
        Whether the devices found no rest.
    inverter_kva : (steps, inverters) complex
        The kW that each inverter curtails and the kvar that it absorbs: the feeder's own, and then the sites'.
    demand
        What was solved.
    """

    converged: np.ndarray
    by_pandapower: np.ndarray
    vm_pu: np.ndarray
    loading_pct: np.ndarray
    branch_loss_kw: np.ndarray
    import_kw: np.ndarray
    node_voltage: np.ndarray
    end_admittance: np.ndarray
    judged_pu: np.ndarray = None  # type: ignore[assignment]  # the engines fill in all of these
    settings: np.ndarray = None  # type: ignore[assignment]
    hunting: np.ndarray = None  # type: ignore[assignment]
    inverter_kva: np.ndarray = None  # type: ignore[assignment]
    demand: Demand | None = None

    @property
    def loss_kw(self) -> np.ndarray:
        """The losses of all branches together: (steps,)."""
        return np.where(self.converged, self.branch_loss_kw.sum(axis=1), np.nan)

    def __len__(self) -> int:
        return len(self.converged)

    def __getitem__(self, steps: slice | np.ndarray) -> PowerFlow:
        sliced = {name: values[steps] for name, values in self._by_step().items()}
        return replace(self, **sliced, demand=None if self.demand is None else self.demand[steps])

    def overwrite(self, steps: np.ndarray, other: PowerFlow) -> None:
        """Put the rows of `other` in place of `steps`."""
        for name, theirs in other._by_step().items():
            getattr(self, name)[steps] = theirs

    def _by_step(self) -> dict[str, Any]:
        arrays = {name: values for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        return {name: values for name, values in arrays.items() if name != "end_admittance"}


def as_metered(demand: Demand, flow: PowerFlow) -> tuple[Demand, np.ndarray]:
    """The demand with what the sites' inverters curtailed in its exchange; and their kW curtailed + j kvar absorbed."""
    sites = np.flatnonzero([service.inverter is not None for service in demand.services or ()])
    inverter_kva = np.zeros(demand.p_kw.shape, complex)
    if not len(sites):
        return demand, inverter_kva
    inverter_kva[:, sites] = np.nan_to_num(flow.inverter_kva[:, -len(sites) :]).round(9)
    return replace(demand, p_kw=demand.p_kw + inverter_kva.real, generation_kw=None), inverter_kva
