"""Smart inverters: reactive power and curtailment as laws of the voltage."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

from feeders.errors import FeederError

Curve = tuple[tuple[float, float], ...]

_AUSTRALIAN_VOLTS = 230
_VDE_SMALL_KVA = 4.6


@dataclass(frozen=True)
class Inverter:
    """An inverter's rating and grid-support settings.

    Attributes
    ----------
    volt_var
        Points of (mean voltage in pu, reactive power injected as a share of `kva`). The ends hold beyond them.
    volt_watt
        Points of (mean voltage in pu, the most active power as a share of `kva`).
    power_factor
        In place of `volt_var`: held on the export, absorbing; injecting if negative.
    reactive_kvar, active_kw
        What the curves' shares are of, where that is not `kva`.
    spare_only
        `volt_var` is a share of what the active power leaves of the rating.
    least_kw
        Below this much generation the inverter is off, and gives no reactive power.
    full_reactive_kw
        Below this much output, its limits of reactive power shrink in proportion.
    injects_kvar, absorbs_kvar
        Those limits, where they are not `kva`.
    active_first
        Whether active power has priority within the rating. By default reactive power has.
    kvar_per_kw
        In place of `volt_var`: what it injects for each kW of output, within those limits.
    """

    kva: float
    volt_var: Curve = ()
    volt_watt: Curve = ()
    power_factor: float = 1.0
    reactive_kvar: float | None = None
    active_kw: float | None = None
    spare_only: bool = False
    least_kw: float = 0.0
    full_reactive_kw: float = 0.0
    injects_kvar: float | None = None
    absorbs_kvar: float | None = None
    active_first: bool = False
    kvar_per_kw: float = 0.0

    def __post_init__(self) -> None:
        for name, curve in (("volt-var", self.volt_var), ("volt-watt", self.volt_watt)):
            for (v_before, before), (v_after, after) in pairwise(curve):
                if v_after < v_before or after > before or (v_after == v_before and after != before):
                    raise FeederError(
                        f"the {name} curve should not rise or jump as the voltage rises; "
                        f"correct its points ({v_before:g}, {before:g}) and ({v_after:g}, {after:g})"
                    )


def standard_curves(name: str, kva: float) -> tuple[Curve, Curve]:
    """A standard's default volt-var and volt-watt curves, as other implementations give them."""
    if name == "vde4105":
        share = math.sin(math.acos(0.95 if kva <= _VDE_SMALL_KVA else 0.90))
        return _volt_var((0.93, 0.97, 1.03, 1.07), share, share), ()
    return _STANDARDS[name]


def _volt_var(volts: tuple[float, ...], injected: float, absorbed: float, nominal: float = 1.0) -> Curve:
    return tuple(zip((v / nominal for v in volts), (injected, 0.0, 0.0, -absorbed), strict=True))


def _volt_watt(start: float, stop: float, nominal: float = 1.0) -> Curve:
    return (start / nominal, 1.0), (stop / nominal, 0.2)


def _australian(volts: tuple[float, ...], injected: float, absorbed: float, start: float) -> tuple[Curve, Curve]:
    return _volt_var(volts, injected, absorbed, _AUSTRALIAN_VOLTS), _volt_watt(start, 260, _AUSTRALIAN_VOLTS)


_STANDARDS = {
    "ieee1547-a": (_volt_var((0.90, 1.0, 1.0, 1.10), 0.25, 0.25), _volt_watt(1.06, 1.10)),
    "ieee1547-b": (_volt_var((0.92, 0.98, 1.02, 1.08), 0.44, 0.44), _volt_watt(1.06, 1.10)),
    "australia-a": _australian((207, 220, 240, 258), 0.44, 0.60, 253),
    "australia-b": _australian((205, 220, 235, 255), 0.30, 0.40, 250),
    "australia-c": _australian((215, 230, 240, 255), 0.44, 0.60, 253),
}
