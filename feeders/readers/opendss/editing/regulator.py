"""A new step regulator: a single-phase unit on each phase but the common one, as on a pole."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from feeders.edits import LineRegulator
from feeders.errors import FeederError
from feeders.model.wiring import Wiring
from feeders.readers.opendss.editing.excerpt import regulator_definition, terminal

_JUMPER_SHARE = 1e-4  # of the voltage, dropped at the rated current. Less would leave a delta's potential to rounding


def commands(
    edit: LineRegulator, buses: tuple[str, str], conductors: Sequence[int], wiring: Wiring, base_v: float, amps: float
) -> Iterator[str]:
    """From the first of `buses` to the second, which is new and names the units. `wiring` is the first's.

    On a wye the units return to the neutral or to ground. On a delta they form an open delta.
    """
    if wiring.earthed_delta:
        raise FeederError(f"a regulator on {edit.element} would shift its delta's earthed point; choose another line")
    above, name = buses
    number_of = {node: number for number, node in wiring.conductors.items()}
    phases = [number for number in conductors if number in wiring.live]
    common = number_of.get(wiring.neutral, 0) if number_of.get(wiring.neutral) in conductors else 0
    if wiring.three_wire:
        common = phases.pop(len(phases) // 2) if phases else 0
    if not phases:
        raise FeederError(f"{edit.element} has no live phase to regulate; choose another line")

    taps = f"mintap={1 - edit.RANGE_PU} maxtap={1 + edit.RANGE_PU} numtaps={2 * edit.STEPS}"
    for phase in phases:
        unit = f"{name}_{phase}"
        volts = base_v * wiring.nominal_pu((wiring.live[phase], wiring.conductors[common]))
        ends = " ".join(terminal(bus, (phase, common)) for bus in buses)
        kv, kva = f"{volts / 1000:.12g}", f"{volts * amps / 1000:.12g}"
        yield (
            f"new transformer.{unit} phases=1 buses=[{ends}] kvs=[{kv} {kv}] kvas=[{kva} {kva}] "
            f"xhl={edit.IMPEDANCE_PCT.imag} %loadloss={edit.IMPEDANCE_PCT.real} ppm=0 wdg=2 {taps}"
        )
        yield regulator_definition(f"regcontrol.{unit}", unit, (1, 1), volts, edit.band)
    for number in sorted(set(conductors) - {0, *phases}):
        ends = f"bus1={terminal(above, [number])} bus2={terminal(name, [number])}"
        ohm = f"{_JUMPER_SHARE * base_v / amps:.12g}"
        yield f"new line.{name}_{number} phases=1 {ends} switch=yes r1={ohm} r0={ohm} x1=0 x0=0 c1=0 c0=0 length=1"
