"""Power flow by pandapower's `runpp`, one step at a time: the referee, and the fallback."""

from __future__ import annotations

import copy
import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from feeders.demand import Demand, ElementScaling
from feeders.flow import PowerFlow, unsolved
from feeders.model.branches import solved_loading_pct
from feeders.model.circuit import GENERATOR, Circuit, runpp_options, solved_state

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_CONVERTER_TABLES = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "dcline")
_MODEL_OPTIONS = ("distributed_slack", "tdpf", "enforce_p_lims", "enforce_q_lims")


def needs_pandapower(net: pandapowerNet, circuit: Circuit) -> list[str]:
    """What `net` holds that the fast engine cannot represent."""
    features = {
        "voltage-controlled generators": (circuit.node_kind == GENERATOR).any(),
        "voltage-dependent loads": circuit.zip_shares.any(),
        "controllers": _is_controlled(net),
        "converters or FACTS devices": any(net[table].in_service.any() for table in _CONVERTER_TABLES),
        **{f"the option {name}": net.user_pf_options.get(name) for name in _MODEL_OPTIONS},
        "loading by power": net.user_pf_options.get("trafo_loading") == "power",
    }
    return [name for name, present in features.items() if present]


def _is_controlled(net: pandapowerNet) -> bool:
    return bool(net.controller.in_service.any() and net.user_pf_options.get("run_control", True))


class PandapowerEngine:
    """Solves any network that pandapower solves."""

    def __init__(self, net: pandapowerNet, circuit: Circuit, branches: pd.DataFrame, scaling: ElementScaling) -> None:
        self._net, self._circuit, self._branches, self._scaling = net, circuit, branches, scaling
        self._controlled = _is_controlled(net)
        self._options = runpp_options(net)

    def solve(self, demand: Demand) -> PowerFlow:
        circuit, steps = self._circuit, len(demand)
        admittance = np.repeat(circuit.end_admittance[None], steps if self._controlled else 1, axis=0)
        flow = unsolved(steps, len(circuit.node_of_bus), len(self._branches), circuit.nodes, admittance)
        flow.by_pandapower[:] = True
        start = self._with_sites(demand)
        start.user_pf_options.pop("init", None)  # it would overrule the start in our options
        for step in range(steps):
            # Controllers leave taps moved; every step starts from the network's own positions.
            net = copy.deepcopy(start) if self._controlled else start
            self._set(net, demand[step : step + 1])
            if self._run(net):
                self._read(net, flow, step)
        return flow

    def network_at(self, demand: Demand) -> pandapowerNet:
        """A copy of the network that carries the first step of `demand`."""
        net = self._with_sites(demand)
        self._set(net, demand[:1])
        return net

    def _with_sites(self, demand: Demand) -> pandapowerNet:
        from pandapower import create_sgens

        net = copy.deepcopy(self._net)
        if demand.buses:
            # As loads they would dilute the voltage dependence, which pandapower averages by bus.
            create_sgens(net, list(demand.buses), 0.0, name="site")
        return net

    def _set(self, net: pandapowerNet, step: Demand) -> None:
        self._scaling.apply(net, self._scaling.weights(step)[0])
        if step.buses:
            sites = net.sgen.index[-len(step.buses) :]
            net.sgen.loc[sites, "p_mw"] = -step.p_kw[0] / 1000
            net.sgen.loc[sites, "q_mvar"] = -step.q_kvar[0] / 1000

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
                runpp(net, run_control=self._controlled, **self._options)
        except (LoadflowNotConverged, ControllerNotConverged, NetCalculationNotConverged):
            return False
        return True

    def _read(self, net: pandapowerNet, flow: PowerFlow, step: int) -> None:
        flow.converged[step] = True
        flow.vm_pu[step] = net.res_bus.vm_pu.loc[list(self._circuit.node_of_bus)]
        flow.import_kw[step] = 1000 * (net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw[net.gen.slack].sum())
        flow.node_voltage[step], admittance = solved_state(net, self._circuit.nodes)
        if self._controlled:
            flow.end_admittance[step] = admittance
        for (table, winding), rows in self._branches.groupby(["table", "winding"]).indices.items():
            branches = self._branches.iloc[rows]
            result = net[f"res_{table}"].loc[branches.element].fillna(0.0)
            if winding:  # pandapower reports only the three windings together
                loss_kw = self._losses_kw(flow.node_voltage[step], admittance)[rows]
            else:
                loss_kw = 1000 * (result.p_from_mw + result.p_to_mw if table == "switch" else result.pl_mw)
            flow.branch_loss_kw[step, rows] = loss_kw
        flow.loading_pct[step] = solved_loading_pct(net, self._branches)

    def _losses_kw(self, voltage: np.ndarray, admittance: np.ndarray) -> np.ndarray:
        circuit = self._circuit
        v = voltage[circuit.end_nodes]
        p_kw = circuit.base_kva * (v[:, 0] * (admittance * v).sum(axis=1).conj()).real
        return np.bincount(circuit.end_branch + 1, p_kw, len(self._branches) + 1)[1:]
