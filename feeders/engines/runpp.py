"""Power flow by pandapower's `runpp`, one step at a time: the referee, and the fallback."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from feeders.demand import POWER_COLUMNS, Demand, ElementScaling
from feeders.engines.settling import POSITION, SETTING_COLUMNS
from feeders.flow import PowerFlow
from feeders.model.balanced import INVERTER, load_laws, runpp_options, solved_currents, solved_voltages
from feeders.model.branches import solved_loading_pct
from feeders.model.circuit import Circuit
from feeders.model.controllers import acting_controllers
from feeders.model.laws import CONSTANT_POWER

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_CONVERTER_TABLES = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "dcline")
_POWERS = ["p_mw", "q_mvar"]
_LAW_ROUNDS, _LAW_TOLERANCE = 60, 1e-8
_MODEL_OPTIONS = ("distributed_slack", "tdpf", "enforce_p_lims", "enforce_q_lims")


def needs_pandapower(net: pandapowerNet) -> list[str]:
    """What `net` holds, besides controllers, that the fast engine cannot represent."""
    features = {
        "converters or FACTS devices": any(net[table].in_service.any() for table in _CONVERTER_TABLES),
        **{f"the option {name}": net.user_pf_options.get(name) for name in _MODEL_OPTIONS},
        "loading by power": net.user_pf_options.get("trafo_loading") == "power",
    }
    return [name for name, present in features.items() if present]


class PandapowerEngine:
    """Solves any balanced network that pandapower solves. It knows no inverters: their power comes as a demand."""

    def __init__(self, net: pandapowerNet, circuit: Circuit, branches: pd.DataFrame, scaling: ElementScaling) -> None:
        self._net, self._circuit, self._branches, self._scaling = net, circuit, branches, scaling
        frozen = [device.lowest == device.highest for device in circuit.devices if device.names]
        self._controlled = not acting_controllers(net).empty and not (frozen and all(frozen))
        self._options = runpp_options(net)
        laws = load_laws(net)
        self._dependent = np.flatnonzero([law != CONSTANT_POWER for law in laws])
        self._shares = np.reshape([(laws[k].active[0], laws[k].reactive[0]) for k in self._dependent], (-1, 2, 3))

    def solve(self, demand: Demand, start: np.ndarray) -> PowerFlow:
        """Devices start from the settings `start`, and then from the last step's; or each step from its own row."""
        flow, base = self._unsolved(len(demand)), self._with_sites(demand)
        base.user_pf_options.pop("init", None)  # it would overrule the start in our options
        settings, apart = start, start.ndim == flow.settings.ndim
        for step in range(len(demand)):
            flow.settings[step] = start[step] if apart else settings
            net = copy.deepcopy(base) if self._controlled else base
            self._set(net, demand[step : step + 1], flow.settings[step])
            if self._run_by_own_laws(net):
                self._read(net, flow, step)
            settings = flow.settings[step]
        return flow

    def network_at(self, demand: Demand, flow: PowerFlow) -> pandapowerNet:
        """A copy of the network that carries the first step of `demand`, in the state of its `flow`."""
        net = self._with_sites(demand)
        self._set(net, demand[:1], flow.settings[0])
        net.sgen = net.sgen.drop(columns=INVERTER, errors="ignore")
        # pandapower gives all the power at a bus one law. Where that would be wrong, a load gets its solved power.
        others = [bus for table in POWER_COLUMNS for bus in net[table].bus[net[table].in_service.astype(bool)]]
        node = self._circuit.node_of_bus
        loads = net.load.iloc[self._dependent]
        shared = (loads.bus.map(node).map(pd.Series(others, dtype=int).map(node).value_counts()) > 1).to_numpy()
        if shared.any() and flow.converged[0]:
            vm_pu = pd.Series(flow.vm_pu[0], list(node))
            net.load.loc[loads.index[shared], _POWERS] *= self._factors(vm_pu.reindex(loads.bus))[shared]
            net.load.loc[loads.index[shared], list(net.load.filter(regex="^const_"))] = 0.0
        return net

    def settled(self, demand: Demand) -> pandapowerNet:
        """A copy of the network with its controllers at rest under one step of `demand`."""
        net = copy.deepcopy(self._net)
        self._scaling.apply(net, self._scaling.weights(demand)[0])
        self._run(net)
        return net

    def _unsolved(self, steps: int) -> PowerFlow:
        circuit, branches = self._circuit, len(self._branches)
        vm_pu = np.full((steps, len(circuit.wiring)), np.nan)
        return PowerFlow(
            converged=np.zeros(steps, dtype=bool),
            by_pandapower=np.ones(steps, dtype=bool),
            vm_pu=vm_pu,
            loading_pct=np.full((steps, branches), np.nan),
            branch_loss_kw=np.full((steps, branches), np.nan),
            import_kw=np.full(steps, np.nan),
            node_voltage=np.full((steps, circuit.nodes), np.nan, dtype=complex),
            end_admittance=circuit.end_admittance[None],
            judged_pu=vm_pu,
            settings=np.zeros((steps, len(circuit.devices), len(SETTING_COLUMNS))),
            hunting=np.zeros(steps, dtype=bool),
        )

    def _with_sites(self, demand: Demand) -> pandapowerNet:
        from pandapower import create_sgens

        net = copy.deepcopy(self._net)
        if demand.buses:
            create_sgens(net, list(demand.buses), 0.0, name="site")
        return net

    def _set(self, net: pandapowerNet, step: Demand, settings: np.ndarray) -> None:
        for number, table, element, column in self._positions():
            net[table][column] = net[table][column].astype(float)
            net[table].loc[element, column] = settings[number, POSITION]
        if step.source_scale is not None:
            net.ext_grid["vm_pu"] = self._net.ext_grid.vm_pu * step.source_scale[0]
            net.gen["vm_pu"] = self._net.gen.vm_pu * np.where(self._net.gen.slack, step.source_scale[0], 1.0)
        self._scaling.apply(net, self._scaling.weights(step)[0])
        if step.buses:
            sites = net.sgen.index[-len(step.buses) :]
            net.sgen.loc[sites, "p_mw"] = -step.p_kw[0] / 1000
            net.sgen.loc[sites, "q_mvar"] = -step.q_kvar[0] / 1000

    def _positions(self) -> Iterator[tuple[int, str, int, str]]:
        """Each controlled element: its device's number, and the cell that holds its position."""
        for number, device in enumerate(self._circuit.devices):
            for table, element in map(str.split, device.names):
                yield number, table, int(element), "step" if table == "shunt" else "tap_pos"

    def _factors(self, vm_pu: pd.Series) -> np.ndarray:
        """What their laws multiply the voltage-dependent loads' P and Q by: (loads, 2)."""
        return np.einsum("lqk,lk->lq", self._shares, vm_pu.fillna(1.0).to_numpy()[:, None] ** np.arange(3))

    def _run_by_own_laws(self, net: pandapowerNet) -> bool:
        """pandapower would apply a load's law to all the power at its bus, so the laws are iterated here."""
        if not len(self._dependent):
            return self._run(net)
        loads, factors = net.load.iloc[self._dependent].copy(), np.ones((len(self._dependent), 2))
        for _ in range(_LAW_ROUNDS):
            if not self._run(net):
                return False
            before, factors = factors, self._factors(net.res_bus.vm_pu.loc[loads.bus])
            if np.abs(factors - before).max() < _LAW_TOLERANCE:
                return True
            net.load.loc[loads.index, _POWERS] = loads[_POWERS] * factors
        return False

    def _run(self, net: pandapowerNet) -> bool:
        from pandapower import runpp
        from pandapower.auxiliary import (
            ControllerNotConverged,
            LoadflowNotConverged,
            NetCalculationNotConverged,
        )

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a diverging step overflows; it is flagged instead
                runpp(net, run_control=self._controlled, voltage_depend_loads=False, **self._options)
        except (LoadflowNotConverged, ControllerNotConverged, NetCalculationNotConverged):
            return False
        return True

    def _read(self, net: pandapowerNet, flow: PowerFlow, step: int) -> None:
        flow.converged[step] = True
        flow.vm_pu[step] = net.res_bus.vm_pu.loc[list(self._circuit.node_of_bus)]
        flow.import_kw[step] = 1000 * (net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw[net.gen.slack].sum())
        flow.node_voltage[step] = solved_voltages(net, self._circuit.nodes)
        for number, table, element, column in self._positions():
            flow.settings[step, number, POSITION] = net[table].at[element, column]
        for (table, winding), rows in self._branches.groupby(["table", "winding"]).indices.items():
            branches = self._branches.iloc[rows]
            result = net[f"res_{table}"].loc[branches.element].fillna(0.0)
            if winding:  # pandapower reports only the three windings together
                loss_kw = self._losses_kw(net, flow.node_voltage[step])[rows]
            else:
                loss_kw = 1000 * (result.p_from_mw + result.p_to_mw if table == "switch" else result.pl_mw)
            flow.branch_loss_kw[step, rows] = loss_kw
        flow.loading_pct[step] = solved_loading_pct(net, self._branches)

    def _losses_kw(self, net: pandapowerNet, voltage: np.ndarray) -> np.ndarray:
        circuit = self._circuit
        current = solved_currents(net, circuit.nodes) @ voltage
        p_kw = circuit.base_kva * (voltage[circuit.ends.node] * current.conj()).real
        return np.bincount(circuit.ends.branch + 1, p_kw, len(self._branches) + 1)[1:]
