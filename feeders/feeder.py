"""A network made ready for many power flows."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from feeders.demand import Demand, ElementGroup, ElementScaling
from feeders.edits import Edit, Switch, Tap
from feeders.engines.block_lu import Pattern
from feeders.engines.fast import Engines, FastEngine
from feeders.engines.runpp import PandapowerEngine
from feeders.engines.settling import POSITION
from feeders.errors import FeederError
from feeders.flow import PowerFlow
from feeders.inverter import Inverter
from feeders.model.circuit import Circuit
from feeders.model.topology import bus_topology, source_buses
from feeders.network.from_pandapower import model_of
from feeders.network.model import NetworkModel
from feeders.readers import Network
from feeders.service import Service

if TYPE_CHECKING:
    from pandapower import pandapowerNet

Engine = Literal["fast", "pandapower"]

_THREE_PHASES = {1, 2, 3}


class Feeder:
    """A steady-state model of a network, balanced or phase by phase.

    Parameters
    ----------
    net
        A pandapower network, or what `read_network` returns. It is copied, and never modified.
    groups
        Elements that follow the columns of `Demand.group_scale`. Where groups overlap, the later wins.
    model
        By default "unbalanced" for an OpenDSS circuit, and "balanced" for all else.
    controls
        "frozen" holds taps and capacitors where the network's own load leaves them.

    Attributes
    ----------
    network
        Its elements, with their names, phases and ratings.
    buses : ndarray
        The supplied buses in rising order: the columns of `PowerFlow.vm_pu`.
    branches : DataFrame
        The in-service branches: the columns of `PowerFlow.loading_pct`. Each has a `name` that no edit changes.
    needs_pandapower : list of str
        What the fast engine cannot represent here. If there is anything, `runpp` solves every step.
    """

    def __init__(
        self,
        net: pandapowerNet | Network | NetworkModel,
        groups: Sequence[ElementGroup] = (),
        *,
        model: Literal["balanced", "unbalanced"] | None = None,
        controls: Literal["act", "frozen"] = "act",
    ) -> None:
        if model not in ("balanced", "unbalanced", None) or controls not in ("act", "frozen"):
            raise FeederError('model is "balanced" or "unbalanced", and controls is "act" or "frozen"')
        if not isinstance(net, NetworkModel):
            net = net.modelled(model) if isinstance(net, Network) else model_of(net, model)
        self.network, self.name, self.groups = net, net.name, tuple(groups)
        self.model: Literal["balanced", "unbalanced"] = "unbalanced" if net.by_phase else "balanced"
        self.controls = controls
        self.sources = source_buses(net.tables)
        if not self.sources:
            raise FeederError(f"{self.name} has no source; add an ext_grid on a bus that is in service")
        self.branches = net.branches.copy()
        self.scaling = ElementScaling(net.tables, groups)
        self._served: tuple[tuple[int, Service], ...] = ()
        self._take(*net.compiled(self.scaling))
        self.buses = np.fromiter(self.circuit.wiring, dtype=np.int64)
        self.bus_nodes = self.nodes_of(self.buses.tolist())
        if controls == "frozen":
            self._freeze()

    def solve(
        self,
        demand: Demand | None = None,
        engine: Engine = "fast",
        *,
        retry: bool = True,
        start: np.ndarray | None = None,
    ) -> PowerFlow:
        """The AC power flow at each step of `demand`; by default one step at nominal load.

        With `retry`, a step on which the fast engine fails is given to a sturdier method. A step with no
        solution is flagged in the result, and does not affect any other.

        Taps and capacitors settle at each step from where the last left them. They begin at the network's own
        positions, or at `start`: one step of an earlier flow's `settings`, or such a row for every step.
        """
        if engine not in ("fast", "pandapower"):
            raise FeederError(f'engine {engine!r} is unknown; use "fast" or "pandapower"')
        demand = self.nominal() if demand is None else demand
        fast = self.engine_for(demand)
        if engine == "pandapower" or self.needs_pandapower:
            return self._by_pandapower(demand, start)
        flow = fast.solve(demand, start, retry and not self._is_plain)
        if retry and self.circuit.balanced and not fast.system.inverters and not flow.converged.all():
            failed = np.flatnonzero(~flow.converged)
            _, first, row = np.unique(demand[failed].distinct()[1], return_index=True, return_inverse=True)
            flow.overwrite(failed, self._by_pandapower(demand[failed[first]], flow.settings[failed[first]])[row])
        return flow

    def edited(self, *edits: Edit) -> Feeder:
        """This feeder with the changes of `feeders.edits` made, in order. It is not changed itself.

        Frozen devices stay where they are, unless an edit is about them.
        """
        network = self.network.edited(edits)
        rows = {edit: network.row_of(edit.element, edit.tables) for edit in edits}
        placed = [network.device_name(row) for edit, row in rows.items() if isinstance(edit, Tap | Switch)]
        return self._on(network, placed, released=[network.device_name(row) for row in rows.values()])

    def with_tables(self, net: pandapowerNet) -> Feeder:
        """This feeder, modelled alike, with a changed copy of its `net`. Frozen devices stay where they are.

        Raises `FeederError` for a change to an OpenDSS circuit's tables that no edit makes.
        """
        return self._on(model_of(net, self.model))

    def _on(self, network: NetworkModel, placed: Sequence[str] = (), released: Sequence[str] = ()) -> Feeder:
        """This feeder's groups, sites and controls, on a variant of its network.

        Of the frozen devices, those `placed` stay where `network` has them. Those `released`, and new ones, settle.
        """
        feeder = Feeder(network, self.groups).serving(self._served)
        if self.controls == "frozen":
            feeder.controls = self.controls
            held = {name: d.lowest for d in self.circuit.devices for name in d.names if name not in released}
            held |= {name: d.position for d in feeder.circuit.devices for name in d.names if name in placed}
            feeder._hold(held)
            if any(device.names and device.lowest < device.highest for device in feeder.circuit.devices):
                feeder._freeze()
        return feeder

    @cached_property
    def net(self) -> pandapowerNet:
        """A copy of the network's tables. An OpenDSS circuit's only list its elements, and are not for `runpp`."""
        return self.network.view()

    def __getstate__(self) -> dict[str, Any]:
        """Factorisations do not pickle, and are made again."""
        return {name: value for name, value in vars(self).items() if name not in ("_engines", "_pandapower")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._take(self.circuit, self.needs_pandapower)

    def serving(self, sites: Sequence[tuple[int, Service]]) -> Feeder:
        """This feeder, with the voltages across these buses' services among those `judged`.

        A service that has no supply, or does not fit its bus, has none.
        """
        if self.circuit.balanced or not sites:
            return self
        wiring = dict(self.circuit.wiring)
        for bus, service in sites:
            with suppress(FeederError):
                pairs = self.pairs_of(bus, service)
                wiring[bus] = wiring[bus].serving(pairs)
        feeder, circuit = copy.copy(self), replace(self.circuit, wiring=wiring)
        feeder._served = (*self._served, *sites)
        if len(circuit.gauges.bus) > len(self.circuit.gauges.bus):
            feeder._take(circuit, self.needs_pandapower)
        return feeder

    def positions(self, flow: PowerFlow) -> pd.DataFrame:
        """Where each controlled tap and capacitor came to rest: one row a step, one column an element."""
        devices = self.circuit.devices
        columns = {name: flow.settings[:, k, POSITION] for k, device in enumerate(devices) for name in device.names}
        return pd.DataFrame(columns, pd.RangeIndex(len(flow)))

    @cached_property
    def judged(self) -> pd.Series:
        """The bus of each voltage that is judged against a band, by that voltage's name.

        It is what a customer sees: phase to neutral where there is a neutral, line to line on a three-wire delta, and
        else to ground; and the voltage across each load, generator and served site that is wired otherwise. A balanced
        bus has one, named by its number.
        """
        return pd.Series(self.circuit.gauges.bus, self.circuit.gauges.names, name="bus")

    def engine_for(self, demand: Demand) -> FastEngine:
        """Raises `FeederError` if a service does not fit its bus."""
        return self._engines.get((demand.buses, demand.services), lambda: self._sites(demand))

    def pairs_of(self, bus: int, service: Service) -> list[tuple[int, int]]:
        """The circuit's two nodes for each terminal of a service. Raises `FeederError` if it does not fit the bus."""
        self.nodes_of([bus])
        if self.circuit.balanced and set(service.phases or _THREE_PHASES) != _THREE_PHASES:
            raise FeederError(
                f'{self.name} is solved balanced, so a site has all three phases; use model = "unbalanced"'
            )
        try:
            return self.circuit.wiring[bus].pairs(Service() if self.circuit.balanced else service)
        except FeederError as error:
            raise FeederError(f"{self.bus_name(bus)} {error}") from None

    def bus_name(self, bus: int) -> str:
        """A bus as messages call it: by its name where buses go by name, and else by its number."""
        return f'bus "{label}"' if isinstance(label := self.network.bus_label(bus), str) else f"bus {bus}"

    def net_demand_kw(self, demand: Demand) -> np.ndarray:
        """Load less generation at each step, losses aside."""
        own_pu = self.scaling.weights(demand) @ self.circuit.terminals.power.sum(axis=0).real
        return self.circuit.base_kva * own_pu + demand.p_kw.sum(axis=1)

    def nominal(self) -> Demand:
        """One step with every element at the network's own value."""
        return Demand.of(group_scale=np.ones(len(self.groups)))

    def network_at(self, demand: Demand, start: np.ndarray | None = None) -> pandapowerNet:
        """A pandapower network that carries the first step of `demand`, its further power as `sgen`."""
        if not self.circuit.balanced:
            raise FeederError(
                f"{self.name} is unbalanced, so no balanced network holds its state; export it to OpenDSS"
            )
        flow = self.solve(demand[:1], start=start)
        return self._pandapower.network_at(self._without_inverters(demand[:1], flow), flow)

    def nodes_of(self, buses: Sequence[int]) -> np.ndarray:
        """The circuit's node for each bus. Raises `FeederError` for an unknown or unsupplied bus."""
        try:
            return np.array([self.circuit.node_of_bus[bus] for bus in buses], dtype=np.int64)
        except KeyError as error:
            bus, known = error.args[0], self.network.tables.bus.index
        if bus in known:
            raise FeederError(f"{self.bus_name(bus)} of {self.name} is not supplied; connect it, or choose another bus")
        gaps = ", with gaps" if known.min() < bus < known.max() else ""
        raise FeederError(f"bus {bus} is not in {self.name} ({known.min()}-{known.max()}{gaps})")

    @cached_property
    def topology(self) -> pd.DataFrame:
        """For every bus: `supplied`, `distance_km` from the nearest source, and its `parent` on that way."""
        topology = bus_topology(self.network.tables)
        return topology.assign(supplied=topology.supplied & topology.index.isin(self.buses))

    @cached_property
    def unsupplied_buses(self) -> list[int]:
        """The buses with no path to a source."""
        return self.network.tables.bus.index.difference(self.buses).tolist()

    @property
    def unsupplied_load_kw(self) -> float:
        """The nominal load at the unsupplied buses."""
        return self.load_kw(self.unsupplied_buses)

    def load_kw(self, buses: Sequence[int] | None = None) -> float:
        """The nominal power of the in-service loads at `buses`; by default, of all."""
        total_mw = 0.0
        for table, columns in (("load", ["p_mw"]), ("asymmetric_load", ["p_a_mw", "p_b_mw", "p_c_mw"])):
            loads = self.network.tables[table]
            loads = loads[loads.in_service & loads.bus.isin(self.network.tables.bus.index if buses is None else buses)]
            total_mw += (loads[columns].sum(axis=1) * loads.scaling).sum()
        return 1000 * float(total_mw)

    @property
    def is_dc(self) -> bool:
        """Whether the network is purely resistive with no reactive demand, so that its equations are DC."""
        circuit = self.circuit
        return not (circuit.ends.current.fixed.data.imag.any() or circuit.terminals.power.data.imag.any())

    @property
    def pattern(self) -> Pattern:
        """The sparsity pattern of this feeder's Jacobian, with no sites."""
        return self.engine_for(self.nominal()).system.equations.pattern

    @cached_property
    def rated_ends(self) -> np.ndarray:
        """Two of the circuit's ends for each rated branch: (rated branches, 2). An unsupplied one has -1."""
        ends = self.circuit.ends
        first = np.full(len(self.branches) + 1, -1)
        first[ends.branch[::-1]] = np.arange(len(ends.branch))[::-1]
        first = first[:-1][self.branches.rated]
        return np.column_stack([first, np.where(first < 0, -1, ends.partner[first])])

    def _take(self, circuit: Circuit, unmodelled: list[str]) -> None:
        self.circuit, self.needs_pandapower = circuit, unmodelled
        self._engines = Engines(circuit, self.branches.rated.to_numpy(), self.scaling)
        self._is_plain = circuit.balanced and len(circuit.terminals.laws) == 1
        for cached in ("_pandapower", "judged"):
            self.__dict__.pop(cached, None)

    def _freeze(self) -> None:
        flow = self.solve()
        if not flow.converged[0]:
            raise FeederError(f"{self.name} has no power flow at its own load to freeze the controls at; let them act")
        if self.needs_pandapower:
            settled = self._pandapower.settled(self.nominal())
            settled.controller["in_service"] = False
            self.network = self.network.with_tables(settled)
            self._take(*self.network.compiled(self.scaling))
            return
        self._hold(self.positions(flow).iloc[0].to_dict())

    def _hold(self, positions: Mapping[str, float]) -> None:
        """Fix the devices that are named in `positions` there."""
        circuit, devices = self.circuit, list(self.circuit.devices)
        variables, is_held = np.zeros(len(devices)), np.zeros(len(devices), bool)
        for number, device in enumerate(devices):
            at = next((positions[name] for name in device.names if name in positions), None)
            if at is not None:
                variables[number] = device.variable(at)
                is_held[number] = True
                devices[number] = replace(device, position=at, lowest=at, highest=at)
        if is_held.any():
            ends = replace(circuit.ends, current=circuit.ends.current.fixed_at(variables, is_held))
            self._take(replace(circuit, devices=tuple(devices), ends=ends), self.needs_pandapower)

    def _sites(self, demand: Demand) -> list[tuple[list[tuple[int, int]], Inverter | None]]:
        services = demand.services or [Service()] * len(demand.buses)
        return [(self.pairs_of(bus, one), one.inverter) for bus, one in zip(demand.buses, services, strict=True)]

    @cached_property
    def _pandapower(self) -> PandapowerEngine:
        if not self.circuit.balanced:
            raise FeederError(f'pandapower solves balanced feeders, and {self.name} is not; use engine = "fast"')
        return PandapowerEngine(self.network.tables, self.circuit, self.branches, self.scaling)

    def _by_pandapower(self, demand: Demand, start: np.ndarray | None) -> PowerFlow:
        """pandapower has no inverter laws, so it is given the power that the fast engine finds for them."""
        runpp, fast = self._pandapower, self.engine_for(demand)
        plain = demand
        inverter_kva = np.empty((len(demand), 0), complex)
        if fast.system.inverters:
            if self.needs_pandapower:
                raise FeederError(f"inverters cannot be solved together with {self.needs_pandapower[0]}; remove either")
            own = fast.solve(demand, start, retry=True)
            plain, inverter_kva = self._without_inverters(demand, own), own.inverter_kva
        flow = runpp.solve(plain, fast.first_settings if start is None else start)
        return replace(flow, inverter_kva=inverter_kva, demand=demand)

    def _without_inverters(self, demand: Demand, flow: PowerFlow) -> Demand:
        """The same power as plain demand. The feeder's own inverters come first."""
        terminals, own = self.circuit.terminals, len(self.circuit.inverters)
        bus_at = dict(zip(self.bus_nodes.tolist(), self.buses.tolist(), strict=True))
        buses = [bus_at[node] for node in terminals.nodes[terminals.inverter >= 0, 0].tolist()]
        s_kva = np.hstack([flow.inverter_kva[:, :own], demand.p_kw + 1j * demand.q_kvar])
        s_kva[:, own + self.engine_for(demand).system.inverter_sites] += flow.inverter_kva[:, own:]
        return replace(demand.without_sites(), buses=(*buses, *demand.buses), p_kw=s_kva.real, q_kvar=s_kva.imag)
