"""Sensitivities from the power-flow Jacobian (Paul et al., eqs. 27-31).

``[ΔP, ΔQ] = J [Δθ, ΔV]``. Solving it with ΔQ = 0 gives the paper's reduced Jacobian without forming it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from feeders.demand import Demand
from feeders.feeder import Feeder
from feeders.flow import PowerFlow


class Jacobian:
    """The power flow linearised at each step of `flow`, per kW or kvar drawn at each of `buses`.

    Stepped taps and capacitors stay where the flow left them; loads, generators and inverters follow their laws.
    Branches are the rated ones, in the order of `Feeder.branches`, each at its most loaded terminal. An unbalanced
    bus is taken at the voltage that `PowerFlow.vm_pu` gives. If `buses` are those of the flow's demand, power is drawn
    through its services, and otherwise from all phases.
    """

    def __init__(self, feeder: Feeder, flow: PowerFlow, buses: Sequence[int]) -> None:
        demand = feeder.nominal()[np.zeros(len(flow), int)] if flow.demand is None else flow.demand
        if tuple(buses) != demand.buses:
            demand = demand.joined(Demand.of(demand.load_scale, buses))
        self._feeder, self._engine = feeder, feeder.engine_for(demand)
        self._point = self._engine.point_of(flow, demand)
        self._sites = np.arange(len(demand.buses) - len(buses), len(demand.buses))
        self._watched, self._quantities = self._engine.everything

    def voltage_pu_per_kw(self) -> np.ndarray:
        """dV/dP: (steps, the feeder's buses, `buses`)."""
        return self._voltages(self._per_kw)

    def voltage_pu_per_kvar(self) -> np.ndarray:
        """dV/dQ, for reactive power that is absorbed."""
        return self._voltages(self._per_kvar)

    def loading_pct_per_kw(self) -> np.ndarray:
        """The change of each rated branch's loading: (steps, rated branches, `buses`)."""
        return self._loadings(self._per_kw)

    def loading_pct_per_kvar(self) -> np.ndarray:
        """The same for reactive power that is absorbed."""
        return self._loadings(self._per_kvar)

    def active_loading(self) -> tuple[np.ndarray, np.ndarray]:
        """The part of each rated branch's loading that is active power, in percent, and its change per kW.

        It is positive from the branch's first end to its second, so it stays linear where a flow reverses.
        """
        values, slope, _ = self._slopes(active_from=len(self._watched.gauge))
        return self._loadings(values[:, :, None])[:, :, 0], self._loadings(slope)

    def gradient(self, quantity: np.ndarray) -> np.ndarray:
        """The change per kW of one quantity a step, in one solve however many `buses`: (steps, `buses`).

        Quantities are numbered through the bus voltages (pu), then the rated branches' loadings (percent).
        """
        chosen = np.hstack([self._bus_quantity, self._branch_quantity])[np.arange(len(quantity)), quantity]
        columns = self._engine.system.site_columns(self._sites)
        steps = np.arange(len(chosen))
        slope = self._engine.gradients(self._point, self._quantities, columns, steps, np.maximum(chosen, 0))
        return slope * np.where(quantity < len(self._feeder.buses), 1.0, 100.0 * (chosen >= 0))[:, None]

    def impedance_pu_per_kw(self) -> np.ndarray:
        """How far a kW at each of `buses` moves that bus's own complex voltage: (steps, `buses`)."""
        return self._slopes()[2]

    def _slopes(
        self, reactive: bool = False, active_from: int | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        columns = self._engine.system.site_columns(self._sites, reactive)
        active_from = self._quantities.signed_from if active_from is None else active_from
        return self._engine.slopes(self._point, self._quantities, columns, active_from)

    @cached_property
    def _per_kw(self) -> np.ndarray:
        return self._slopes()[1]

    @cached_property
    def _per_kvar(self) -> np.ndarray:
        return self._slopes(reactive=True)[1]

    def _voltages(self, slope: np.ndarray) -> np.ndarray:
        return slope[np.arange(len(slope))[:, None], self._bus_quantity]

    def _loadings(self, slope: np.ndarray) -> np.ndarray:
        chosen = self._branch_quantity
        return slope[np.arange(len(slope))[:, None], chosen] * (100.0 * (chosen >= 0))[:, :, None]

    @cached_property
    def _values(self) -> np.ndarray:
        return self._engine.measure(self._point, self._quantities, self._quantities.signed_from)[0]

    @cached_property
    def _bus_quantity(self) -> np.ndarray:
        by_bus = self._feeder.circuit.gauges.by_bus
        return by_bus[np.arange(len(by_bus)), np.abs(self._values[:, by_bus] - 1).argmax(axis=2)]

    @cached_property
    def _branch_quantity(self) -> np.ndarray:
        """(steps, rated branches): each one's most loaded conductor; -1 for one that is unsupplied."""
        branch, rated = self._feeder.circuit.ends.branch[self._watched.end], np.flatnonzero(self._feeder.branches.rated)
        first, stop = (np.searchsorted(branch, rated, side) for side in ("left", "right"))
        own = np.minimum(first[:, None] + np.arange((stop - first).max(initial=1)), stop[:, None] - 1)
        own = np.where((stop > first)[:, None], len(self._watched.gauge) + own, -1)
        return own[np.arange(len(own)), self._values[:, own].argmax(axis=2)]
