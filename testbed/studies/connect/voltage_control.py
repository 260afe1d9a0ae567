"""Remedies that shift the voltage: a fixed tap, a regulator's set point, or the source's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from feeders.model.devices import Device
from feeders.model.taps import has_working_tap
from feeders.network.model import Row
from testbed.studies.connect.request import Remedy, Request, tables_of

_MOST_SHIFT_PU, _SET_POINT_STEP_PU = 0.05, 0.005
_SHIFTS_PU = [_SET_POINT_STEP_PU * k for k in range(1, round(_MOST_SHIFT_PU / _SET_POINT_STEP_PU) + 1)]
_BAND_PU, _BAND_IN_TAPS = 0.02, 1.3  # a band narrower than a tap would hunt


@dataclass(frozen=True)
class Bank:
    """Tapped transformers that feed `bus` side by side, and the device that moves them, if any does."""

    trafos: pd.DataFrame
    bus: int
    device: Device | None

    @property
    def tap_pu(self) -> float:
        return float(self.trafos.tap_step_percent.abs().max()) / 100


def banks_above(request: Request, bus: int) -> Iterator[Bank]:
    """From a bus towards its source, as far as the first that regulates: it would undo a change beyond it."""
    feeder, node = request.feeder, request.feeder.circuit.node_of_bus
    trafos = feeder.net.trafo
    trafos = trafos[trafos.in_service & has_working_tap(trafos) & (trafos.tap_step_percent.abs() > 0)]
    devices = {name: device for device in feeder.circuit.devices for name in device.names}
    for _, below, branches in request.way_up(bus):
        if not trafos.index.isin(branches.element[branches.table == "trafo"]).any():
            continue
        if (bank := trafos[trafos.lv_bus.map(node) == node[below]]).empty:  # fed from its low-voltage side
            continue
        names = [feeder.network.device_name(Row("trafo", index)) for index in bank.index]
        device = next((devices[name] for name in names if name in devices), None)
        yield Bank(bank, below, device)
        if device:
            return


def taps(request: Request, bank: Bank, way: int) -> list[Remedy]:
    """One more step at a time. `way` is 1 to raise the voltage, and -1 to lower it."""
    trafos, shifts = bank.trafos, []
    raises = trafos.tap_side.eq("lv").eq(trafos.tap_step_percent > 0).map({True: 1, False: -1})
    now = trafos.tap_pos.fillna(trafos.tap_neutral)
    for count in range(1, max(int(_MOST_SHIFT_PU / bank.tap_pu + 1e-6), 1) + 1):
        position = (now.round() + way * count * raises).astype(int)
        if ((position < trafos.tap_min) | (position > trafos.tap_max)).any():
            break
        words = (
            f"{request.in_words('trafo', trafos.index)} from tap {now.iloc[0]:g} to "
            f"{position.iloc[0]}, for {100 * count * bank.tap_pu:.3g}% {'more' if way > 0 else 'less'} voltage"
        )
        shifts.append(Remedy("tap", words, trafos=tables_of(position, "tap_pos")))
    return shifts


def set_points(request: Request, bank: Bank, way: int) -> list[Remedy]:
    """A regulator keeps its band and its compensation. A fixed tap starts from the mean voltage that it gave."""
    trafos, named = bank.trafos, request.in_words("trafo", bank.trafos.index)
    if not (trafos.tap_min < trafos.tap_max).all():
        return []
    own_pu = pd.Series({k: request.feeder.network.set_point_pu(Row("trafo", k)) for k in trafos.index}, dtype=float)
    if bank.device and len(own_pu := own_pu.dropna()):
        return [_shifted(named, own_pu, way * shift_pu) for shift_pu in _SHIFTS_PU]
    now_pu = _SET_POINT_STEP_PU * round(request.result.buses.v_mean_pu[bank.bus] / _SET_POINT_STEP_PU)
    band_pu = max(_BAND_PU, round(_BAND_IN_TAPS * bank.tap_pu, 3))

    def held_at(v_pu: float) -> Remedy:
        table = {"index": trafos.index.tolist(), "regulate": {"v_pu": v_pu, "band_pu": band_pu}}
        words = f"{named} holding {v_pu:g} ± {band_pu / 2:g} pu, which needs an on-load tap changer"
        return Remedy("set point", words, trafos=(table,))

    return [held_at(round(now_pu + way * shift_pu, 4)) for shift_pu in _SHIFTS_PU]


def _shifted(named: str, own_pu: pd.Series, shift_pu: float) -> Remedy:
    new_pu = (own_pu + shift_pu).round(4)
    now, then = (" and ".join(f"{v_pu:.4g}" for v_pu in values.unique()) for values in (own_pu, new_pu))
    words = f"{named} holding {then} pu, in place of {now} pu"
    return Remedy("set point", words, trafos=tables_of(new_pu, "set_point_pu"))


def source_voltages(request: Request, way: int) -> list[Remedy]:
    """None where the sources differ or follow a series, since one number would replace that."""
    net = request.feeder.net
    now = {*net.ext_grid.vm_pu[net.ext_grid.in_service], *net.gen.vm_pu[net.gen.slack & net.gen.in_service]}
    if len(now) > 1 or request.study.demand.source_scale is not None:
        return []
    now_pu = float(now.pop())
    return [
        Remedy("source voltage", f"the source at {v_pu:g} pu, in place of {now_pu:g} pu", {"feeder.source_pu": v_pu})
        for v_pu in (round(now_pu + way * shift_pu, 4) for shift_pu in _SHIFTS_PU)
    ]
