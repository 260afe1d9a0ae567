"""pandapower's tap and shunt controllers, as devices."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from feeders.model.circuit import Ends
from feeders.model.devices import CONTINUOUS, STEPPED, Band, Controlled, Device, Sensor, quadratic_through
from feeders.model.rows import across
from feeders.model.wiring import ROOT_3, Wiring
from feeders.service import Service

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_TRIAL_MOVES = (-2, 2, 3)  # taps: two to find a transformer's admittance as a function of its ratio, one to check it
_FIT = 1e-9
_UNBOUNDED_PCT = 50  # the range of a continuous tap whose controller ignores its bounds
_UNBOUNDED_STEPS = 1000


class _Tap(NamedTuple):
    table: str
    element: int
    device: Device


def acting_controllers(net: pandapowerNet) -> pd.DataFrame:
    return net.controller[net.controller.in_service.astype(bool) & bool(net.user_pf_options.get("run_control", True))]


def controlled_ends(
    net: pandapowerNet,
    branches: pd.DataFrame,
    wiring: dict[int, Wiring],
    ends: Ends,
    shunt_end: np.ndarray,
    currents_of: Callable[[pandapowerNet], sp.csr_array],
) -> Controlled:
    """`shunt_end` is each node's end for its shunts, and `currents_of` gives the ends' currents in any net."""
    found, taps = Controlled(ends.current.fixed), list[_Tap]()
    nodes = found.fixed.shape[1]
    for row in acting_controllers(net).itertuples():
        kind, level = type(row.object).__name__, float(np.min(row.level))
        if kind in ("DiscreteTapControl", "ContinuousTapControl"):
            taps += _taps(net, row.object, level, wiring, nodes)
        elif kind == "DiscreteShuntController":
            _add_shunt(found, net, row.object, level, wiring, shunt_end)
        else:
            found.unmodelled.append("controllers")
    if len({tap[:2] for tap in taps}) < len(taps):
        found.unmodelled.append("two controllers on one transformer")
    elif taps:
        _add_taps(found, net, taps, branches.reset_index().reindex(ends.branch), currents_of)
    return found


def _voltage_at(bus: Wiring, nodes: int) -> Sensor:
    """The mean of its phases, in per unit."""
    return Sensor(across(bus.pairs(Service()), nodes, 1 / ROOT_3 if bus.three_wire else 1.0))


def _taps(net: pandapowerNet, controller: Any, level: float, wiring: dict[int, Wiring], nodes: int) -> Iterator[_Tap]:
    table, continuous = controller.element, type(controller).__name__ == "ContinuousTapControl"
    elements = np.atleast_1d(controller.element_index)
    if continuous:
        low, high = controller.vm_set_pu * (1 - controller.tol), controller.vm_set_pu * (1 + controller.tol)
    else:
        low, high = controller.vm_lower_pu, controller.vm_upper_pu
    sources = set(net.ext_grid.bus[net.ext_grid.in_service.astype(bool)])
    for element, *edges in zip(elements.tolist(), *np.broadcast_arrays(low, high, elements)[:2], strict=True):
        trafo = net[table].loc[element] if element in net[table].index else None
        if (
            trafo is None
            or not trafo.in_service
            or (bus := trafo[f"{controller.side}_bus"]) in sources
            or bus not in wiring
        ):
            continue
        position = float(trafo.tap_neutral if pd.isna(trafo.tap_pos) else trafo.tap_pos)
        per_tap = trafo.tap_step_percent / 100
        lowest, highest = float(trafo.tap_min), float(trafo.tap_max)
        if continuous and not controller.check_tap_bounds:
            lowest, highest = trafo.tap_neutral + np.array([-1, 1]) * _UNBOUNDED_PCT / abs(trafo.tap_step_percent)
        band = Band(_voltage_at(wiring[bus], nodes), *map(float, edges))
        device = Device(
            names=(f"{table} {element}",),
            action=CONTINUOUS if continuous else STEPPED,
            position=position,
            lowest=lowest,
            highest=highest,
            step=1.0,
            band=band,
            envelope=band,
            ratio_per_position=per_tap / (1 + per_tap * (position - trafo.tap_neutral)),
            sensed_per_step=per_tap if (trafo.tap_side == "hv") == (controller.side == "hv") else -per_tap,
            delays_s=(level, level),
        )
        yield _Tap(table, element, device)


def _add_taps(
    found: Controlled,
    net: pandapowerNet,
    taps: list[_Tap],
    owners: pd.DataFrame,
    currents_of: Callable[[pandapowerNet], sp.csr_array],
) -> None:
    """Let pandapower work out the admittances at other taps. `owners` has each end's branch."""
    if not all(
        np.isfinite([d.position, d.lowest, d.highest, 1 / (d.ratio_per_position or np.nan)]).all() for *_, d in taps
    ):
        found.unmodelled.append("a controlled transformer without tap_min, tap_max or tap_step_percent")
        return
    changes = []
    for move in _TRIAL_MOVES:
        moved = copy.deepcopy(net)
        for table, element, device in taps:
            moved[table]["tap_pos"] = moved[table].tap_pos.astype(float)
            moved[table].loc[element, "tap_pos"] = device.position + move
        changes.append(currents_of(moved) - found.fixed)
    for table, element, device in taps:
        own = sp.diags_array(((owners.table == table) & (owners.element == element)).to_numpy(float))
        variables = device.variable(device.position + np.array(_TRIAL_MOVES))
        linear, quadratic = quadratic_through(variables[:2], [sp.csr_array(own @ change) for change in changes[:2]])
        misfit = own @ changes[2] - linear * variables[2] - quadratic * variables[2] ** 2
        if not abs(misfit).max() <= _FIT * abs(own @ found.fixed).max():
            found.unmodelled.append("a controlled tap that shifts the phase or changes the impedance")
        found.add(device, linear, quadratic)


def _add_shunt(
    found: Controlled,
    net: pandapowerNet,
    controller: Any,
    level: float,
    wiring: dict[int, Wiring],
    shunt_end: np.ndarray,
) -> None:
    shunt = net.shunt.loc[controller.shunt_index]
    if not shunt.in_service or shunt.bus not in wiring or controller.controlled_bus not in wiring:
        return
    if controller.reset_at_init or shunt.get("step_dependency_table") in (True, 1):
        found.unmodelled.append("a controlled shunt that is reset, or has a table of steps")
        return
    voltage_ratio = 1.0 if pd.isna(shunt.vn_kv) else net.bus.vn_kv[shunt.bus] / shunt.vn_kv
    per_step = complex(shunt.p_mw, -shunt.q_mvar) * voltage_ratio**2 / net.sn_mva
    at = list(wiring[shunt.bus].live.values())
    linear = sp.csr_array((np.full(len(at), per_step), (shunt_end[at], at)), shape=found.fixed.shape)
    sensor = _voltage_at(wiring[controller.controlled_bus], found.fixed.shape[1])
    band = Band(sensor, controller.vm_set_pu - controller.tol, controller.vm_set_pu + controller.tol)
    bounds = (
        (controller.step_min, controller.step_max)
        if controller.check_step_bounds
        else (-_UNBOUNDED_STEPS, _UNBOUNDED_STEPS)
    )
    device = Device(
        names=(f"shunt {controller.shunt_index}",),
        action=STEPPED,
        position=float(shunt.step),
        lowest=float(bounds[0]),
        highest=float(bounds[1]),
        step=float(controller.increment),
        band=band,
        envelope=band,
        sensed_per_step=-float(np.sign(shunt.q_mvar)),
        delays_s=(level, level),
    )
    found.add(device, linear, 0 * linear)
