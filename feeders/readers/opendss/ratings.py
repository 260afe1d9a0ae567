"""What each conductor and winding of an OpenDSS circuit may carry: what its script states, and no default."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from feeders.model.rows import GROUND
from feeders.model.wiring import ROOT_3
from feeders.readers.opendss.elements import TRANSFORMERS, Element, Survey

_DEFAULT_AMPS, _DEFAULT_SHARE = 400.0, 1.1  # of a line; of a transformer's first winding
_SAME = 1e-3


def conductor_amps(element: Element) -> float:
    """Of a line, a series reactor or the like. NaN if it is unrated."""
    amps = element.keys.get("normamps", 0.0)
    if element.kind == "line" and (amps <= 0 or (amps == _DEFAULT_AMPS and not element["from_wires"])):
        amps = element.rating.value if element.rating else 0.0
    return amps if amps > 0 else np.nan


def wire_shares(element: Element, rating_a: float) -> np.ndarray:
    """Each conductor's rating over its line's, which OpenDSS takes from the first wire alone.

    A `rating_a` that the line, its geometry or a scenario states holds for all conductors.
    """
    count, wires_a = element.nodes.shape[1], np.array(element.keys.get("wire_amps", ()))
    if len(wires_a) != count or element.rating or not math.isclose(wires_a[0], rating_a):
        return np.ones(count)
    return np.where(wires_a > 0, wires_a / rating_a, 1.0)


def winding_amps(transformer: Element) -> np.ndarray:
    """The line current of each winding at its nameplate kVA."""
    amps = np.divide(transformer["kva"], transformer["kv"])
    return amps if transformer.phases == 1 else amps * ROOT_3 / transformer.phases


def normal_share(transformer: Element) -> float:
    """Its normal rating over its nameplate, which holds for every winding."""
    share, stated = transformer["normhkva"] / transformer["kva"][0], transformer.rating
    if math.isclose(share, _DEFAULT_SHARE):
        nameplate = {"normhkva": transformer["kva"][0], "normamps": winding_amps(transformer)[0]}
        share = stated.value / nameplate[stated.key] if stated else 1.0
    return share if share > 0 else 1.0


def restored_ratings(found: Survey) -> Iterator[str]:
    """A note on those that OpenDSS replaces by its default, as it does when a size or a line code follows them."""
    restored = [one for one in found.of_kind("line", *TRANSFORMERS) if _is_restored(one)]
    if restored and (rating := restored[0].rating):
        others = f" and {len(restored) - 1:,} more" if len(restored) > 1 else ""
        yield (
            f"{rating.origin}{others}: {restored[0].label} is rated by its {rating.key}={rating.value:g}, although "
            "OpenDSS itself replaces that by its default."
        )


def inner_currents(element: Element) -> list[tuple[int, np.ndarray]]:
    """The rated currents that meet no node: each one's terminal, and its weights on the conductors' currents.

    They are those of a conductor that is grounded at both ends, of a winding's grounded phase, and of the coils of a
    delta-delta transformer, which are scaled to compare with its rated line current.
    """
    is_transformer = element.kind in TRANSFORMERS
    may_have_any = element.phases != 1 if is_transformer else GROUND in element.nodes.flat
    if not may_have_any or len(set(element.buses)) == 1:
        return []
    terminals, count = element.nodes.shape
    grounded = element.nodes == GROUND
    unit = np.eye(terminals * count).reshape(terminals, count, -1)
    if not is_transformer:
        return [(0, unit[0, conductor]) for conductor in np.flatnonzero(grounded.all(axis=0))]
    currents = [(winding, unit[winding, phase]) for winding, phase in np.argwhere(grounded[:, : element.phases])]
    if element.phases == 3 and set(element["conn"]) == {"delta"}:
        coils = (unit[:, :3] - np.roll(unit[:, :3], -1, axis=1)) / ROOT_3
        currents += [(winding, coil) for winding in range(terminals) for coil in coils[winding]]
    return currents


def rated_conductors(transformer: Element, live: np.ndarray) -> np.ndarray:
    """Flags (windings, conductors). `live` flags nodes. A single coil has one current, whichever end is its first."""
    if transformer.phases == 1 and transformer.kind == "transformer":
        is_live = live[transformer.nodes]
        return is_live | ~is_live.any(axis=1, keepdims=True)
    rated = np.zeros(transformer.nodes.shape, bool)
    rated[:, : transformer.phases] = True
    return rated


def _is_restored(element: Element) -> bool:
    if element.rating is None or element.rating.value <= 0:
        return False
    if element.kind == "line":
        return conductor_amps(element) != element["normamps"]
    return not math.isclose(normal_share(element) * element["kva"][0], element["normhkva"], rel_tol=_SAME)
