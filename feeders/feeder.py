"""A pandapower network made ready for many power flows."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from feeders.demand import Demand, ElementGroup, ElementScaling
from feeders.engines.block_lu import Pattern, analyse
from feeders.engines.fast import FastEngine
from feeders.engines.runpp import PandapowerEngine, needs_pandapower
from feeders.errors import FeederError
from feeders.flow import PowerFlow
from feeders.model.branches import branch_table
from feeders.model.circuit import build_circuit
from feeders.model.topology import bus_topology, source_buses

if TYPE_CHECKING:
    from pandapower import pandapowerNet

Engine = Literal["fast", "pandapower"]


class Feeder:
    """A balanced, steady-state model of a pandapower network.

    Parameters
    ----------
    net
        Copied, and never modified.
    groups
        Elements that follow the columns of `Demand.group_scale`. Where groups overlap, the later wins.

    Attributes
    ----------
    buses : ndarray
        The supplied buses in rising order: the columns of `PowerFlow.vm_pu`.
    branches : DataFrame
        The in-service branches: the columns of `PowerFlow.loading_pct`.
    needs_pandapower : list of str
        What the fast engine cannot represent here. If there is anything, `runpp` solves every step.
    """

    def __init__(self, net: pandapowerNet, groups: Sequence[ElementGroup] = ()) -> None:
        self.net = copy.deepcopy(net)
        self.name = str(net.name or "the feeder")
        self.groups = tuple(groups)
        self.sources = source_buses(net)
        if not self.sources:
            raise FeederError(f"{self.name} has no source; add an ext_grid on a bus that is in service")
        self.branches = branch_table(net)
        self._scaling = ElementScaling(self.net, groups)
        self.circuit = build_circuit(self.net, self.branches, self._scaling)
        self.buses = np.fromiter(self.circuit.node_of_bus, dtype=np.int64)
        self.bus_nodes = self.nodes_of(self.buses.tolist())
        self.needs_pandapower = needs_pandapower(self.net, self.circuit)
        self._pandapower = PandapowerEngine(self.net, self.circuit, self.branches, self._scaling)
        self._fast = None if self.needs_pandapower else FastEngine(self.circuit, self.branches.rated.to_numpy())

    def solve(self, demand: Demand | None = None, engine: Engine = "fast", *, retry: bool = True) -> PowerFlow:
        """The AC power flow at each step of `demand`; by default one step at nominal load.

        With `retry`, a step on which the fast engine fails is given to pandapower. A step with no
        solution is flagged in the result, and does not affect any other.
        """
        if engine not in ("fast", "pandapower"):
            raise FeederError(f'engine {engine!r} is unknown; use "fast" or "pandapower"')
        demand = self.nominal() if demand is None else demand
        nodes = self.nodes_of(demand.buses)
        if engine == "pandapower" or self._fast is None:
            return self._pandapower.solve(demand)
        flow = self._fast.solve(self._scaling.weights(demand), nodes, demand.p_kw + 1j * demand.q_kvar)
        if retry and not flow.converged.all():
            failed = np.flatnonzero(~flow.converged)
            distinct, row = demand[failed].distinct()
            flow.overwrite(failed, self._pandapower.solve(distinct)[row])
        return flow

    def net_demand_kw(self, demand: Demand) -> np.ndarray:
        """Load less generation at each step, losses aside."""
        own_pu = self._scaling.weights(demand) @ self.circuit.demand_basis.sum(axis=0).real
        return self.circuit.base_kva * own_pu + demand.p_kw.sum(axis=1)

    def nominal(self) -> Demand:
        """One step with every element at the network's own value."""
        return Demand.of(group_scale=np.ones(len(self.groups)))

    def network_at(self, demand: Demand) -> pandapowerNet:
        """A pandapower network that carries the first step of `demand`, its further power as `sgen`."""
        self.nodes_of(demand.buses)
        return self._pandapower.network_at(demand)

    def nodes_of(self, buses: Sequence[int]) -> np.ndarray:
        """The circuit's node for each bus. Raises `FeederError` for an unknown or unsupplied bus."""
        try:
            return np.array([self.circuit.node_of_bus[bus] for bus in buses], dtype=np.int64)
        except KeyError as error:
            bus, known = error.args[0], self.net.bus.index
        if bus in known:
            raise FeederError(f"bus {bus} of {self.name} is not supplied; connect it, or choose another bus")
        raise FeederError(f"bus {bus} is not in {self.name} ({known.min()}-{known.max()})")

    @cached_property
    def topology(self) -> pd.DataFrame:
        """For every bus: `supplied`, `distance_km` from the nearest source, and its `parent` on that way."""
        return bus_topology(self.net)

    @cached_property
    def unsupplied_buses(self) -> list[int]:
        """The buses with no path to a source."""
        return [int(bus) for bus in self.topology.index[~self.topology.supplied]]

    @property
    def unsupplied_load_kw(self) -> float:
        """The nominal load at the unsupplied buses."""
        return self.load_kw(self.unsupplied_buses)

    def load_kw(self, buses: Sequence[int] | None = None) -> float:
        """The nominal power of the in-service loads at `buses`; by default, of all."""
        total_mw = 0.0
        for table, columns in (("load", ["p_mw"]), ("asymmetric_load", ["p_a_mw", "p_b_mw", "p_c_mw"])):
            loads = self.net[table]
            loads = loads[loads.in_service & loads.bus.isin(self.net.bus.index if buses is None else buses)]
            total_mw += (loads[columns].sum(axis=1) * loads.scaling).sum()
        return 1000 * float(total_mw)

    @property
    def is_dc(self) -> bool:
        """Whether the network is purely resistive with no reactive demand, so that its equations are DC."""
        circuit = self.circuit
        return not (circuit.end_admittance.imag.any() or circuit.demand_basis.data.imag.any())

    @cached_property
    def pattern(self) -> Pattern:
        """The sparsity pattern that every Jacobian of this feeder shares."""
        return analyse(self.circuit.nodes, self.circuit.end_nodes)

    @cached_property
    def rated_ends(self) -> np.ndarray:
        """The circuit's two ends of each rated branch: (rated branches, 2)."""
        end_branch = self.circuit.end_branch
        # An unsupplied branch has no ends; the last shunt, which has no loading, stands in.
        ends = np.full((len(self.branches), 2), len(end_branch) - 1)
        owned = np.flatnonzero(end_branch >= 0)
        ends[end_branch[owned], np.repeat([0, 1], len(owned) // 2)] = owned
        return ends[self.branches.rated]
