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
from feeders.model.balanced import INVERTER
from feeders.model.branches import branch_table
from feeders.model.circuit import Circuit
from feeders.readers.opendss.checks.comparison import SMALL_KW, Model, Solution
from feeders.readers.opendss.checks.jumps import REMEDY, jump_between
from feeders.readers.opendss.checks.options import unmodelled
from feeders.readers.opendss.checks.verdict import likely_causes
from feeders.readers.opendss.elements import CONVERTING, PASSIVE, Element, Survey
from feeders.readers.opendss.model import OpenDssModel

if TYPE_CHECKING:
    from pandapower import pandapowerNet

MOST_BALANCED_GAP_PU, _MOST_BALANCED_SHARE = 1e-3, 0.02  # of a voltage; of the loss
_UNMODELLED = ("upfc", "indmach012", "vsconverter", "vccs", "gicline", "gicsource", "windgen")
_NOT_IN_SNAPSHOT = """yearly daily dispmode dischargetrigger chargetrigger timechargetrig usefuel %pminkvarmax
    pfpriority""".split()


@dataclass(frozen=True)
class Agreement:
    """How far our solution is from OpenDSS's, and what each judged voltage is there, by its bus."""

    gap_pu: float
    import_kw: float
    loss_kw: float
    judged_pu: pd.Series
    with_controls: bool = False  # whether every control that we follow was acting


def check_unbalanced(network: OpenDssModel) -> Agreement:
    """With any InvControl off. Raises `FeederError`, naming the likely element, if the gap matters."""
    found = network.found
    drawn_kva = {one.label: one["solved_kva"] for one in found.of_kind(*CONVERTING)}
    theirs = Solution(found.voltage_v, found.drawn_kw, drawn_kva)
    has_inverters = any(INVERTER in network.tables[table] for table in ("sgen", "storage"))
    for controls in (False,) if has_inverters or found.hunts else (True, False):
        model = Model(network, controls=controls)
        gaps, gauges = model.gaps(Demand.of(), [theirs]), model.circuit.gauges
        if not gaps.matter[0]:
            judged_pu = pd.Series(gaps.their_judged_pu[0], gauges.bus)
            import_kw, loss_kw = float(gaps.flow.import_kw[0]), float(gaps.flow.loss_kw[0])
            return Agreement(float(gaps.judged_pu.max()), import_kw, loss_kw, judged_pu, controls)

    worst = gaps.judged_pu.argmax()
    gap = f"{gaps.judged_pu.max():.2g} pu at {gauges.names[worst]}, and {gaps.drawn_kw[0]:,.3g} kW of load"
    said = f"differs from OpenDSS's by {gap}" if gaps.flow.converged[0] else "has no solution, where OpenDSS's has one"
    raise FeederError(f"our snapshot {said}: {_blame(model, gaps.flow, theirs)}")


def check_balanced(net: pandapowerNet, found: Survey, exact: Agreement) -> float:
    """The equivalent's largest gap in pu. Raises `FeederError`, naming the likely element, if it matters."""
    branches, scaling = branch_table(net), ElementScaling(net, ())
    lopsided = [
        one
        for one in found.of_kind(*PASSIVE, *CONVERTING, "vsource")
        if one.phases < 3 or 0 < one.opened.mean(axis=1).max() < 1
    ]
    remedy = 'leave the model at "unbalanced"'
    if INVERTER in net.storage:
        raise FeederError(f"its balanced equivalent cannot represent storage under an InvControl; {remedy}")
    try:
        circuit = balanced.build_circuit(net, branches, scaling)[0]
    except FeederError as error:
        raise FeederError(f"it has no balanced equivalent ({error}); {remedy}") from None
    flow = _snapshot(circuit, branches, scaling)
    balanced_pu = pd.Series(flow.vm_pu[0], list(circuit.wiring)).reindex(exact.judged_pu.index)
    gaps = (balanced_pu - exact.judged_pu).abs().fillna(np.inf)
    loss_gap_kw = abs(flow.loss_kw[0] - exact.loss_kw)
    if gaps.max() <= MOST_BALANCED_GAP_PU and loss_gap_kw <= _MOST_BALANCED_SHARE * exact.loss_kw + SMALL_KW:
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


def _blame(model: Model, flow: PowerFlow, theirs: Solution) -> str:
    found, remedy = model.found, "replace it with loads or generators, or disable it"
    if found.as_admittances:
        return "Set LoadModel=Admittance is not modelled; remove it, or give the loads model=2"
    if strange := found.of_kind(*_UNMODELLED):
        return f"{strange[0].label} is not modelled; {remedy}"
    for one in found.of_kind(*CONVERTING, "vsource", "isource"):
        if keys := [key for key in unmodelled(one, found) if key not in _NOT_IN_SNAPSHOT]:
            return f"{' and '.join(keys)} of {one.label} is not modelled; remove that, or disable the element"
    if jump := jump_between(model, flow, theirs):
        return f"the likely cause is {jump}; {REMEDY}"
    return f"{likely_causes(model, flow, theirs)} seems to do something that is not modelled; {remedy}"


def _at_bus(found: Survey, bus: str) -> list[Element]:
    return [one for one in found.of_kind("vsource", *CONVERTING, *PASSIVE) if bus in one.buses]
