"""Remedies that shift the voltage: a fixed tap, a regulator's set point, or the source's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from feeders.model.devices import Device
from feeders.readers.opendss.inventory import LABEL
from feeders.readers.pandapower.taps import has_working_tap
from testbed.studies.connect.request import Remedy, Request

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
        names = bank[LABEL] if LABEL in bank else [f"trafo {index}" for index in bank.index]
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
        tables = [
            {"index": same.tolist(), "tap_pos": int(at)} for at, same in position.groupby(position).groups.items()
        ]
        shifts.append(Remedy("tap", words, trafos=tuple(tables)))
    return shifts


def set_points(request: Request, bank: Bank, way: int) -> list[Remedy]:
    """From the regulator's own band where that is in pu, and else from the mean voltage that the bank gave."""
    trafos, named = bank.trafos, request.in_words("trafo", bank.trafos.index)
    if not (trafos.tap_min < trafos.tap_max).all():
        return []
    if bank.device and LABEL not in trafos:
        now_pu, band_pu = bank.device.band.middle, round(bank.device.band.high - bank.device.band.low, 4)
        before = f"in place of {now_pu:.4g} pu"
    else:
        now_pu = _SET_POINT_STEP_PU * round(request.result.buses.v_mean_pu[bank.bus] / _SET_POINT_STEP_PU)
        band_pu = 0.0
        before = "in place of its own control" if bank.device else "which needs an on-load tap changer"
    band_pu = band_pu or max(_BAND_PU, round(_BAND_IN_TAPS * bank.tap_pu, 3))

    def held_at(v_pu: float) -> Remedy:
        table = {"index": trafos.index.tolist(), "regulate": {"v_pu": v_pu, "band_pu": band_pu}}
        return Remedy("set point", f"{named} holding {v_pu:g} ± {band_pu / 2:g} pu, {before}", trafos=(table,))

    return [held_at(round(now_pu + way * shift_pu, 4)) for shift_pu in _SHIFTS_PU]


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
