"""The scenario's changes to branches and switches, as edits of the network's tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from feeders.model.branches import UNRATED_FROM_MVA
from feeders.readers.pandapower.taps import has_working_tap
from testbed.building.feeder.selection import selected
from testbed.building.inputs import Inputs
from testbed.errors import InputError, nearest
from testbed.scenario.feeder_table import BranchChange, FeederTable, LineChange, TrafoChange

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_SWITCH_TYPES = {"line": "l", "trafo": "t"}
_CONDUCTOR = ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka")
_ZERO_SEQUENCE = ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km")


def change_network(net: pandapowerNet, table: FeederTable, inputs: Inputs) -> None:
    """Edit `net` in place, in the order of the scenario's tables."""
    for kind, changes in (("line", table.line), ("trafo", table.trafo), ("impedance", table.impedance)):
        for number, change in enumerate(changes, 1):
            with inputs.faults.at(field := f"feeder.{kind} (item {number})"):
                inputs.notes += [f"{field}: {note}" for note in _change_branches(net, kind, change)]
    for number, switch in enumerate(table.switch, 1):
        with inputs.faults.at(f"feeder.switch (item {number})"):
            net.switch.loc[selected(net, "switch", switch), "closed"] = switch.closed


def _change_branches(net: pandapowerNet, kind: str, change: BranchChange) -> list[str]:
    """Returns what was assumed."""
    chosen, notes = selected(net, kind, change), list[str]()
    own_switches = (net.switch.et == _SWITCH_TYPES.get(kind)) & net.switch.element.isin(chosen)
    if change.in_service is not None:
        net[kind].loc[chosen, "in_service"] = change.in_service
        if change.in_service:  # it is meant to carry power, so its own switches close too
            net.switch.loc[own_switches, "closed"] = True

    if isinstance(change, LineChange):
        notes = _reconductor(net, chosen, change)
        _rate_lines(net, chosen, change)
    elif isinstance(change, TrafoChange):
        _set_tap(net.trafo, chosen, change)
        _size_trafos(net.trafo, chosen, change)
        notes = _regulate(net, chosen, change)
    elif change.rating_kva:
        net.impedance.loc[chosen, "rating_mva"] = change.rating_kva / 1000

    if change.rating_kva or (isinstance(change, LineChange) and change.rating_a):
        net.switch.loc[own_switches, "in_ka"] = np.nan  # the rating is that of the whole branch
    return notes


def _reconductor(net: pandapowerNet, chosen: pd.Index, change: LineChange) -> list[str]:
    lines = net.line
    if change.parallel is not None:
        lines.loc[chosen, "parallel"] = change.parallel
    values = {} if change.std_type is None else _conductor(net, change.std_type)
    values |= change.model_dump(include={"r_ohm_per_km", "x_ohm_per_km"}, exclude_none=True)
    if not values:
        return []
    if _is_dc(net) and (values.get("x_ohm_per_km") or values.get("c_nf_per_km")):
        raise InputError("a line of a DC feeder has no reactance; give only r_ohm_per_km and rating_a")
    new = lines.loc[chosen].assign(**values)
    if (shorted := (new.r_ohm_per_km == 0) & (new.x_ohm_per_km == 0)).any():
        raise InputError(f"line {shorted.idxmax()} would have no impedance; give r_ohm_per_km a value above 0")

    for column, value in values.items():
        lines.loc[chosen, column] = value
    lines["std_type"] = lines.std_type.astype(object).mask(lines.index.isin(chosen), change.std_type)
    notes = []
    if (lines.length_km == 1).all():
        notes.append("every line of this feeder counts as 1 km, so a value per km is that of the whole line.")
    if "r0_ohm_per_km" not in values and "r0_ohm_per_km" in new and new.r0_ohm_per_km.notna().any():
        notes.append("the lines keep their zero-sequence impedance.")
    return notes


def _conductor(net: pandapowerNet, std_type: str) -> dict[str, float]:
    """A standard type's values: the network's own, or else pandapower's."""
    from pandapower.std_types import basic_line_std_types

    types = {**basic_line_std_types(), **net.std_types.get("line", {})}
    if std_type not in types:
        raise InputError(f'std_type "{std_type}" is not known; {nearest(std_type, types)}')
    stated = types[std_type]
    if missing := [column for column in _CONDUCTOR if pd.isna(stated.get(column))]:
        raise InputError(f'std_type "{std_type}" states no {missing[0]}; give r_ohm_per_km, x_ohm_per_km and rating_a')
    columns = (*_CONDUCTOR, *_ZERO_SEQUENCE, "g_us_per_km")
    return {"g_us_per_km": 0.0} | {column: float(stated[column]) for column in columns if pd.notna(stated.get(column))}


def _rate_lines(net: pandapowerNet, chosen: pd.Index, change: LineChange) -> None:
    lines = net.line
    if change.rating_kva:
        rating_a = change.rating_kva / (np.sqrt(3) * net.bus.vn_kv[lines.from_bus[chosen]].to_numpy())
    elif change.rating_a:
        # pandapower's current is S / (√3 V), which on a DC feeder is the true current over √3.
        rating_a = change.rating_a / (np.sqrt(3) if _is_dc(net) else 1)
    else:
        return
    lines.loc[chosen, "max_i_ka"] = rating_a / 1000 / lines.parallel[chosen]
    lines.loc[chosen, "df"] = 1.0


def _is_dc(net: pandapowerNet) -> bool:
    return not net.line.x_ohm_per_km.any() and net.trafo.empty and not net.load.q_mvar.any()


def _set_tap(trafos: pd.DataFrame, chosen: pd.Index, change: TrafoChange) -> None:
    if change.tap_pos is None:
        return
    if not (works := has_working_tap(trafos)[chosen]).all():
        raise InputError(
            f"trafo {works.idxmin()} has no tap changer; pick another, or give it tap_side, tap_neutral and "
            "tap_step_percent in the network"
        )
    for index, trafo in trafos.loc[chosen].iterrows():
        if change.tap_pos < trafo.tap_min or change.tap_pos > trafo.tap_max:
            raise InputError(
                f"tap_pos is {change.tap_pos}, but the taps of trafo {index} run from {trafo.tap_min:g} to "
                f"{trafo.tap_max:g}; choose one of those"
            )
    trafos.loc[chosen, "tap_pos"] = change.tap_pos


def _regulate(net: pandapowerNet, chosen: pd.Index, change: TrafoChange) -> list[str]:
    """Hold the low-voltage side in a band, in place of any controller that the transformer has."""
    from pandapower.control import DiscreteTapControl

    if (rule := change.regulate) is None:
        return []
    trafos = net.trafo.loc[chosen]
    if not (works := has_working_tap(net.trafo)[chosen] & (trafos.tap_min < trafos.tap_max)).all():
        raise InputError(
            f"trafo {works.idxmin()} has no tap changer to regulate with; pick another, or give it tap_side, "
            "tap_neutral, tap_min, tap_max and tap_step_percent in the network"
        )
    for row in net.controller.itertuples():
        if getattr(row.object, "element", "") == "trafo" and np.isin(row.object.element_index, chosen).any():
            if not np.isin(row.object.element_index, chosen).all():
                raise InputError(f"controller {row.Index} moves other transformers too; regulate all of them")
            net.controller = net.controller.drop(row.Index)
    for index in chosen.tolist():
        DiscreteTapControl(net, index, rule.v_pu - rule.band_pu / 2, rule.v_pu + rule.band_pu / 2)
    if rule.band_pu < (step_pu := trafos.tap_step_percent.abs().max() / 100):
        return [f"band_pu is the band's whole width, and less than one tap of {step_pu:g} pu, so the taps may hunt."]
    return []


def _size_trafos(trafos: pd.DataFrame, chosen: pd.Index, change: TrafoChange) -> None:
    if change.sn_kva:
        if (unsized := trafos.sn_mva[chosen] >= UNRATED_FROM_MVA).any():
            raise InputError(
                f"trafo {unsized.idxmax()} has no size from which to scale its impedance; give rating_kva instead"
            )
        trafos.loc[chosen, "sn_mva"] = change.sn_kva / 1000
    if change.rating_kva:  # sn_mva would change the impedance too
        trafos.loc[chosen, "df"] = change.rating_kva / 1000 / (trafos.sn_mva[chosen] * trafos.parallel[chosen])
