"""A few elements in a circuit of their own, where OpenDSS works out their admittances and their defaults."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from feeders.readers.opendss.controls import PT_VOLTS
from feeders.readers.opendss.editing.primitives import array
from feeders.readers.opendss.elements import Element, Survey
from feeders.readers.opendss.script import Script
from feeders.readers.opendss.session import trust
from feeders.readers.opendss.survey import unsolved_survey

_OF_A_WINDING = ("conn", "kv", "kva", "tap", "%r", "rneut", "xneut", "mintap", "maxtap", "numtaps")
_OF_A_TRANSFORMER = ("pctnoloadloss", "pctimag", "ppm_antifloat", "leadlag", "xrconst", "basefreq")


def surveyed(commands: Iterable[str], frequency_hz: float) -> Survey:
    start = f"set defaultbasefrequency={frequency_hz:g}", "new circuit.excerpt bus1=excerpt_source"
    script = Script((*start, *commands), (), (), {}, sets_voltage_bases=False)
    trust(script)
    return unsolved_survey(script)


def terminal(bus: str, conductors: Sequence[int]) -> str:
    return '"' + ".".join([bus, *map(str, conductors)]) + '"'


def transformer_definition(one: Element, label: str) -> str:
    """The command that makes a transformer like `one`, with all its conductors closed."""
    words = [f'new "{label}" phases={one.phases} windings={len(one.buses)}']
    for winding, (bus, conductors) in enumerate(zip(one.buses, one.named_nodes, strict=True)):
        words.append(f"wdg={winding + 1} bus={terminal(bus, conductors)}")
        words += [f"{key}={one[key][winding]}" for key in _OF_A_WINDING if key in one.keys]
    words.append(f"xscarray={array(np.array(one['xscarray']))}")
    words += [f"{key.replace('pct', '%')}={one[key]}" for key in _OF_A_TRANSFORMER if key in one.keys]
    return " ".join(words)


def regulator_definition(
    label: str, transformer: str, windings: tuple[int, int], nominal_v: float, band_pu: tuple[float, float]
) -> str:
    """A RegControl. Of `windings` it reads the first, and moves the second's tap."""
    (sensed, tapped), (low_v, high_v) = windings, np.multiply(PT_VOLTS, band_pu)
    return (
        f'new "{label}" transformer="{transformer}" winding={sensed + 1} tapwinding={tapped + 1} '
        f"ptratio={nominal_v / PT_VOLTS:.12g} vreg={(low_v + high_v) / 2:.12g} band={high_v - low_v:.12g}"
    )
