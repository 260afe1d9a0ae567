"""Every import checks itself: the circuit's own snapshot, solved by our engine, against OpenDSS's solution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from feeders.demand import Demand, ElementScaling
from feeders.engines.fast import Engines
from feeders.errors import FeederError
from feeders.flow import PowerFlow
from feeders.model import balanced
from feeders.model.branches import branch_table
from feeders.model.circuit import Circuit
from feeders.model.rows import across
from feeders.readers.opendss.circuit import ORIGIN, build_circuit
from feeders.readers.opendss.survey import CONVERTING, PASSIVE, Element, Survey

if TYPE_CHECKING:
    from pandapower import pandapowerNet

MOST_GAP_PU, _MOST_GAP_SHARE = 1e-4, 1e-3  # of a voltage; of the import
MOST_BALANCED_GAP_PU, _MOST_BALANCED_SHARE = 1e-3, 0.02  # of a voltage; of the loss
_SMALL_KW = 0.01
_UNMODELLED = ("upfc", "indmach012", "vsconverter", "vccs", "gicline", "gicsource", "windgen")
_KNOWN_MODELS = {"load": range(1, 9), "generator": range(1, 6), "pvsystem": (1, 2), "storage": (1, 2)}


@dataclass(frozen=True)
class Agreement:
    """How far our solution is from OpenDSS's, and what each judged voltage is there, by its bus."""

    gap_pu: float
    import_kw: float
    loss_kw: float
    judged_pu: pd.Series


def check_unbalanced(net: pandapowerNet) -> Agreement:
    """Raises `FeederError`, naming the likely element, if the gap matters."""
    branches, scaling, (found, conductors) = branch_table(net), ElementScaling(net, ()), net[ORIGIN].surveyed(net)
    circuit = build_circuit(net, branches, scaling, controls=False)
    flow, gauges = _snapshot(circuit, branches, scaling), circuit.gauges
    theirs = conductors.source_voltage.copy()
    theirs[~conductors.held] = found.voltage_v[conductors.number[:-1] >= 0] / conductors.base_v[~conductors.held]
    judged_pu = np.abs(across(gauges.nodes, circuit.nodes, gauges.scale) @ theirs)
    gaps = np.nan_to_num(np.abs(flow.judged_pu[0] - judged_pu), nan=np.inf)

    passing_kw = abs(found.import_kw) + 1000 * sum(net[table].p_mw.abs().sum() for table in ("load", "sgen"))
    balance_gap_kw = abs(flow.import_kw[0] - flow.loss_kw[0] - found.import_kw + found.loss_kw)
    if gaps.max() > MOST_GAP_PU or balance_gap_kw > _MOST_GAP_SHARE * passing_kw + _SMALL_KW:
        strange = [one for one in found.elements.values() if one.enabled and not _is_modelled(one)]
        culprit = (strange or _at_bus(found, net.bus.name[gauges.bus[gaps.argmax()]]))[0]
        gap = f"{gaps.max():.2g} pu at {gauges.names[gaps.argmax()]}, and {balance_gap_kw:,.3g} kW of load"
        said = f"differs from OpenDSS's by {gap}" if flow.converged[0] else "has no solution, where OpenDSS's has one"
        raise FeederError(
            f"our snapshot {said}: {culprit.label} {'is' if strange else 'seems to do something that is'} not "
            "modelled; replace it with loads or generators, or disable it"
        )
    return Agreement(
        float(gaps.max()), float(flow.import_kw[0]), float(flow.loss_kw[0]), pd.Series(judged_pu, gauges.bus)
    )


def check_balanced(net: pandapowerNet, found: Survey, exact: Agreement) -> float:
    """The equivalent's largest gap in pu. Raises `FeederError`, naming the likely element, if it matters."""
    branches, scaling = branch_table(net), ElementScaling(net, ())
    lopsided = [
        one
        for one in found.of_kind(*PASSIVE, *CONVERTING, "vsource")
        if one.phases < 3 or 0 < one.opened.mean(axis=1).max() < 1
    ]
    remedy = 'leave the model at "unbalanced"'
    try:
        circuit = balanced.build_circuit(net, branches, scaling)[0]
    except FeederError as error:
        raise FeederError(f"it has no balanced equivalent ({error}); {remedy}") from None
    flow = _snapshot(circuit, branches, scaling)
    gaps = (
        (pd.Series(flow.vm_pu[0], list(circuit.wiring)).reindex(exact.judged_pu.index) - exact.judged_pu)
        .abs()
        .fillna(np.inf)
    )
    loss_gap_kw = abs(flow.loss_kw[0] - exact.loss_kw)
    if gaps.max() <= MOST_BALANCED_GAP_PU and loss_gap_kw <= _MOST_BALANCED_SHARE * exact.loss_kw + _SMALL_KW:
        return float(gaps.max())
    first = net.bus.name[gaps.index[np.argmax(gaps.to_numpy() >= gaps.max() / 2)]]
    culprit = (lopsided or _at_bus(found, first))[0]
    said = f"is off by up to {gaps.max():.2g} pu, and loses {flow.loss_kw[0]:,.4g} kW for {exact.loss_kw:,.4g} kW"
    raise FeederError(
        f"its balanced equivalent {said if flow.converged[0] else 'has no solution'}: it cannot represent "
        f"{culprit.label}; {remedy}"
    )


def _snapshot(circuit: Circuit, branches: pd.DataFrame, scaling: ElementScaling) -> PowerFlow:
    return Engines(circuit, branches.rated.to_numpy(), scaling).get((), list).solve(Demand.of(), None, retry=True)


def _is_modelled(element: Element) -> bool:
    known = _KNOWN_MODELS.get(element.kind)
    plain = not (element.keys.get("balanced") or element.keys.get("limitcurrent") or element.keys.get("usermodel"))
    return element.kind not in _UNMODELLED and plain and (known is None or element["model"] in known)


def _at_bus(found: Survey, bus: str) -> list[Element]:
    return [one for one in found.of_kind("vsource", *CONVERTING, *PASSIVE) if bus in one.buses]
