"""The inverter that PV and battery share in the battery-link topology (Nge et al., eq. 4)."""

from __future__ import annotations

import math
from typing import NamedTuple

from microgrids._jit import inlined


class Converter(NamedTuple):
    """Loses ``linear |P| + quadratic_per_kw P² + standby_kw`` at an AC power P. The default loses nothing."""

    linear: float = 0.0
    quadratic_per_kw: float = 0.0
    standby_kw: float = 0.0


@inlined
def dc_kw(converter: Converter, ac_kw: float) -> float:
    """The power from the DC link that delivers this AC power. It rises with the AC power."""
    if math.isinf(ac_kw):
        return ac_kw
    if converter.quadratic_per_kw > 0:  # drawing more than this would bring no more to the link
        ac_kw = max(ac_kw, (converter.linear - 1) / (2 * converter.quadratic_per_kw))
    return ac_kw + converter.linear * abs(ac_kw) + converter.quadratic_per_kw * ac_kw**2 + converter.standby_kw


@inlined
def ac_kw(converter: Converter, dc_kw: float) -> float:
    """The inverse of `dc_kw`."""
    spare_kw = dc_kw - converter.standby_kw
    slope = 1 + converter.linear if spare_kw > 0 else 1 - converter.linear
    return 2 * spare_kw / (slope + math.sqrt(max(slope**2 + 4 * converter.quadratic_per_kw * spare_kw, 0.0)))
