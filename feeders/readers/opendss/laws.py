"""How OpenDSS's loads and generators are wired, and how their power follows the voltage."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from feeders.model.laws import CURRENT, IMPEDANCE, POWER, Law, Shares
from feeders.readers.opendss.elements import Element

_CONSTANT_Z, _MOTOR, EXPONENTIAL, _CONSTANT_I, _FIXED_Q, _FIXED_X, _ZIP = range(2, 9)  # load models
_GENERATOR_FIXED_Q, _GENERATOR_FIXED_X = 4, 5
_JUMPING = {"load": (_MOTOR, EXPONENTIAL, _FIXED_Q), "generator": (_GENERATOR_FIXED_Q,)}


def pairs_of(element: Element) -> list[tuple[int, int]]:
    """The two nodes of each closed phase."""
    nodes = element.nodes[0].tolist()
    others = nodes[1:] + nodes[:1] if is_delta(element) else [nodes[-1]] * len(nodes)
    return list(zip(nodes, others, strict=True))[: element.phases]


def is_delta(element: Element) -> bool:
    return str(element["conn"]).lower() in ("delta", "ll")


def rated_v(element: Element) -> float:
    """Across each phase."""
    return 1000 * element["kv"] / (3**0.5 if element.phases in (2, 3) and not is_delta(element) else 1)


def jumps(element: Element) -> bool:
    """Whether its power changes by a step at `vminpu` and `vmaxpu`."""
    return element["model"] in _JUMPING.get(element.kind, ())


def law_of(element: Element) -> Law:
    if element.kind != "load":
        return _generator_law(element)
    edges = element["vlowpu"], max(element["vminpu"], element["vlowpu"]), element["vmaxpu"]
    zipv = tuple(element["zipv"]) if element["model"] == _ZIP else ()
    return _load_law(element["model"], edges, zipv, (element["cvrwatts"], element["cvrvars"]))


@lru_cache(maxsize=256)  # most loads share a few
def _load_law(model: int, edges: tuple[float, float, float], zipv: tuple[float, ...], cvr: tuple[float, float]) -> Law:
    """Outside `vminpu` and `vmaxpu` a load is an impedance, but for a ramp in its *current* down to `vlowpu`."""
    collapsed, low, high = edges

    def ramp(current_at_low: float) -> np.ndarray:
        slope = (current_at_low - collapsed) / (low - collapsed) if low > collapsed else 0.0
        return np.array([0.0, collapsed * (1 - slope), slope])

    impedance = np.array([IMPEDANCE] * 4)
    power = np.array([IMPEDANCE, ramp(1 / (low or 1)), POWER, _impedance(high**-2)])
    current = np.array([IMPEDANCE, ramp(1.0), CURRENT, _impedance(1 / high)])
    sides = {_CONSTANT_Z: [impedance] * 2, _CONSTANT_I: [current] * 2}.get(model, [power, power.copy()])
    if model == _MOTOR:
        sides[1][2] = IMPEDANCE
    elif model in (_FIXED_Q, _FIXED_X):
        sides[0][1], sides[1] = _impedance((low or 1) ** -2), impedance
        sides[1][2] = POWER if model == _FIXED_Q else IMPEDANCE
    elif model == _ZIP:
        sides = [z * impedance + i * current + p * power for z, i, p in np.reshape(zipv[:6], (2, 3))]
        sides[0][0] = sides[1][0] = IMPEDANCE
    active, reactive = (_by_zone(side.tolist()) for side in sides)
    exponents = cvr if model == EXPONENTIAL else (0.0, 0.0)
    return Law(active, reactive, edges, exponents, zipv[6] if model == _ZIP else 0.0)


def _generator_law(one: Element) -> Law:
    low, high, model = one["vminpu"], one["vmaxpu"], one["model"]
    if model == _CONSTANT_Z:
        return Law.zip(IMPEDANCE, IMPEDANCE)
    if one.kind == "generator" and model == 3:  # it holds its voltage, at any voltage
        return Law.zip(POWER, POWER)
    power = _impedance((low or 1) ** -2), _impedance((low or 1) ** -2), POWER, _impedance(high**-2)
    reactive = {_GENERATOR_FIXED_Q: (IMPEDANCE, IMPEDANCE, POWER, IMPEDANCE), _GENERATOR_FIXED_X: (IMPEDANCE,) * 4}
    return Law(power, reactive.get(model, power), (0.0, low, high))


def _by_zone(rows: list[list[float]]) -> tuple[Shares, Shares, Shares, Shares]:
    collapsed, low, normal, high = ((a, b, c) for a, b, c in rows)
    return collapsed, low, normal, high


def _impedance(share: float) -> Shares:
    return 0.0, 0.0, share
