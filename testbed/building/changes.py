"""The scenario's changes to lines, transformers and switches, as edits of the network's tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from testbed.building.selection import selected
from testbed.errors import Faults
from testbed.scenario.feeder_table import BranchChange, FeederTable, LineChange

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def change_network(net: pandapowerNet, table: FeederTable, faults: Faults) -> None:
    """Edit `net` in place, in the order of the scenario's tables."""
    for kind, changes in (("line", table.line), ("trafo", table.trafo)):
        for number, change in enumerate(changes, 1):
            with faults.at(f"feeder.{kind} (item {number})"):
                _change_branches(net, kind, change)
    for number, switch in enumerate(table.switch, 1):
        with faults.at(f"feeder.switch (item {number})"):
            net.switch.loc[selected(net, "switch", switch), "closed"] = switch.closed


def _change_branches(net: pandapowerNet, kind: str, change: BranchChange) -> None:
    chosen, elements = selected(net, kind, change), net[kind]
    if change.in_service is not None:
        elements.loc[chosen, "in_service"] = change.in_service
        if change.in_service:  # it is meant to carry power, so its own switches close too
            net.switch.loc[(net.switch.et == kind[0]) & net.switch.element.isin(chosen), "closed"] = True
    parallel = elements.parallel[chosen]
    if not isinstance(change, LineChange):
        if change.rating_kva:  # sn_mva would change the impedance too
            elements.loc[chosen, "df"] = change.rating_kva / 1000 / (elements.sn_mva[chosen] * parallel)
    elif change.rating_kva or change.rating_a:
        # pandapower's current is S / (√3 V), which on a DC feeder is the true current over √3.
        if change.rating_kva:
            rating_a = change.rating_kva / (np.sqrt(3) * net.bus.vn_kv[elements.from_bus[chosen]].to_numpy())
        else:
            is_dc = not elements.x_ohm_per_km.any() and net.trafo.empty and not net.load.q_mvar.any()
            rating_a = (change.rating_a or 0.0) / (np.sqrt(3) if is_dc else 1)
        elements.loc[chosen, "max_i_ka"], elements.loc[chosen, "df"] = rating_a / 1000 / parallel, 1.0
