"""A circuit's own load shapes, as multipliers of its inventory's powers."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from feeders.demand import ElementGroup
from feeders.errors import FeederError
from feeders.readers.opendss.circuit import ORIGIN
from feeders.readers.opendss.inventory import LABEL
from feeders.readers.opendss.survey import Element, Shape, Survey

if TYPE_CHECKING:
    from pandapower import pandapowerNet

ShapeKind = Literal["daily", "yearly"]
_UNEVEN_INTERVAL_H = 1 / 60
_SIZES = ("kw", "kvar", "kva", "pmpp", "irradiance", "pctpmpp", "pctcutout", "effcurve", "ptcurve", "temperature")


@dataclass(frozen=True)
class Cycle:
    """Values that each hold for `interval_h`, from hour 0, and then repeat."""

    interval_h: float
    values: np.ndarray

    def means(self, starts_h: np.ndarray, hours: float) -> np.ndarray:
        """Over the steps of `hours` that begin at `starts_h`."""
        edges_h = self.interval_h * np.arange(len(self.values) + 1)
        integral = np.concatenate([[0.0], np.cumsum(self.values) * self.interval_h])
        start_h = starts_h % edges_h[-1]
        cycles, stop_h = np.divmod(start_h + hours, edges_h[-1])
        return (
            cycles * integral[-1] + np.interp(stop_h, edges_h, integral) - np.interp(start_h, edges_h, integral)
        ) / hours


def shape_name(element: Element, kind: ShapeKind) -> str:
    """As in OpenDSS, a daily shape stands in for a missing yearly one."""
    return str(element.keys.get(kind) or element.keys.get("daily") or "").lower()


def has_shapes(found: Survey) -> bool:
    return any(shape_name(element, "yearly") for element in found.of_kind("load", "generator", "pvsystem"))


def cycles(net: pandapowerNet, kind: ShapeKind) -> list[tuple[ElementGroup, Cycle]]:
    """One group for each set of loads or generators whose multipliers are the same."""
    found = net[ORIGIN].found
    alike: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    for table in ("load", "sgen"):
        for index, label in net[table].get(LABEL, {}).items():
            element = found.elements[label]
            if (name := shape_name(element, kind)) in found.shapes and str(
                element.keys.get("status")
            ).lower() != "fixed":
                own = found.shapes[name].actual or element.kind == "pvsystem"
                sizes = [*(element.keys.get(key) for key in _SIZES), "kvar" in element.stated] if own else []
                alike[table, name, element.kind, *sizes].append(index)
    found_cycles = []
    for (table, name, *_), index in alike.items():
        if fault := net[ORIGIN].script.unread_shapes.get(f"loadshape.{name}"):
            raise FeederError(fault)
        element, shape = found.elements[net[table].at[index[0], LABEL]], found.shapes[name]
        active, reactive = (
            _pv_multipliers(element, shape, found) if element.kind == "pvsystem" else _multipliers(element, shape)
        )
        found_cycles.append((ElementGroup(table, tuple(index)), _cycle(shape, active)))
        if reactive is not active:
            found_cycles.append((ElementGroup(table, tuple(index), "q"), _cycle(shape, reactive)))
    return found_cycles


def _cycle(shape: Shape, values: np.ndarray) -> Cycle:
    if shape.interval_h > 0:
        return Cycle(shape.interval_h, values)
    middles_h = np.arange(_UNEVEN_INTERVAL_H / 2, max(shape.hours[-1], _UNEVEN_INTERVAL_H), _UNEVEN_INTERVAL_H)
    return Cycle(_UNEVEN_INTERVAL_H, np.interp(middles_h, shape.hours, values))


def _multipliers(element: Element, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    if not shape.actual:
        return shape.active, shape.active if shape.reactive is None else shape.reactive
    active = shape.active / (element["kw"] or np.inf)
    if shape.reactive is not None:
        return active, shape.reactive / (element["kvar"] or np.inf)
    return active, active if "pf" in element.stated else 0 * active


def _pv_multipliers(system: Element, shape: Shape, found: Survey) -> tuple[np.ndarray, np.ndarray]:
    """The shape is of the irradiance, which the inverter's efficiency, cut-out and rating turn into power."""

    def on_curve(key: str, x: np.ndarray | float) -> np.ndarray | float:
        points = found.curves.get(str(system.keys.get(key)).lower())
        return 1.0 if points is None else np.interp(x, *points.T)

    kva = system["kva"]
    panel_kw = shape.active * system["irradiance"] * system["pmpp"] * on_curve("ptcurve", system["temperature"])
    kw = np.minimum(panel_kw * on_curve("effcurve", panel_kw / kva), system["pmpp"] * system["pctpmpp"] / 100)
    kw = np.where(panel_kw < kva * system["pctcutout"] / 100, 0.0, kw)
    kvar = np.full(len(kw), system["kvar"])
    if "kvar" not in system.stated:
        kvar = kw * np.sign(system["pf"]) * np.sqrt(1 / system["pf"] ** 2 - 1)
    kw = np.minimum(kw, np.sqrt(np.maximum(kva**2 - kvar**2, 0.0)))
    active = kw / (system["kw"] or np.inf)
    return active, kvar / system["kvar"] if system["kvar"] else active
