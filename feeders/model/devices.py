"""Devices that regulate voltage: tap changers, switched capacitors and voltage-controlled generators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from feeders.model.rows import Rows, across

# How a sensor makes one number of its rows: from their magnitudes, or as the power of (voltage, current) pairs.
MEAN, HIGHEST, LOWEST, DIFFERENCE, ACTIVE_POWER, REACTIVE_POWER = range(6)
# Or from three rows a phase: the second's magnitude less the third's, on the phase whose first is highest, or lowest.
AT_HIGHEST, AT_LOWEST = range(6, 8)
# How a device moves when it is out of its band: by one step, by most of the way at once, or smoothly.
STEPPED, PROPORTIONAL, CONTINUOUS = range(3)
# What a regulator does under reverse power: control the other side, change its band, or go to neutral.
BIDIRECTIONAL, COGENERATION, TO_NEUTRAL = range(3)


@dataclass(frozen=True)
class Sensor:
    """Each row is ``of_voltages @ V + of_currents @ I``, over the circuit's nodes and ends."""

    of_voltages: sp.csr_array
    of_currents: sp.csr_array | None = None
    combine: int = MEAN


@dataclass(frozen=True)
class Band:
    """The readings of a sensor at which a device rests."""

    sensor: Sensor
    low: float
    high: float

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2


@dataclass(frozen=True)
class Reversal:
    """A regulator changes mode once its `flow` is beyond `threshold` in the other direction."""

    mode: int
    band: Band
    flow: Sensor
    threshold: float
    delay_s: float
    within_envelope: bool = False  # whether the device's envelope covers this mode too


@dataclass(frozen=True)
class Device:
    """One controlled position. Several elements that move together share a device.

    The circuit is built at `position`. The device's *variable* u is zero there, and admittances are quadratic in it.

    Attributes
    ----------
    names
        Of the elements that it moves. A generator has none, as it has no position to report.
    ratio_per_position
        For a tap: the winding's turns, relative to those at `position`, rise by this much a unit of position.
    sensed_per_step
        About how far one step up moves the reading. Only its sign matters to a stepped device.
    delays_s
        Before it moves up, and down. Of the devices that want to move, those with the least delay go first.
    guard
        A voltage band that overrides `band`: a regulator's first-house limit, or a capacitor's override.
    envelope
        A band of voltage that covers every reading at which it may rest. Without one, it may rest anywhere.
    """

    names: tuple[str, ...]
    action: int
    position: float
    lowest: float
    highest: float
    step: float
    band: Band
    envelope: Band | None
    ratio_per_position: float = 0.0
    sensed_per_step: float = 1.0
    most_steps: int = 1
    delays_s: tuple[float, float] = (0.0, 0.0)
    guard: Band | None = None
    reversal: Reversal | None = None

    def variable(self, position: ArrayLike) -> np.ndarray:
        moved = np.subtract(position, self.position)
        return 1 / (1 + self.ratio_per_position * moved) - 1 if self.ratio_per_position else moved

    def position_at(self, variable: np.ndarray) -> np.ndarray:
        moved = (1 / (1 + variable) - 1) / self.ratio_per_position if self.ratio_per_position else variable
        return self.position + moved


def quadratic_through(variables: ArrayLike, changes: Sequence[sp.csr_array]) -> tuple[sp.csr_array, sp.csr_array]:
    """The linear and quadratic coefficients of two `changes`, which are at nonzero `variables`."""
    first, second = np.asarray(variables, dtype=float)
    quadratic = (changes[1] / second - changes[0] / first) / (second - first)
    return changes[0] / first - quadratic * first, quadratic


def holding_generator(
    pairs: np.ndarray, nodes: int, v_pu: float, absorbed_pu: tuple[float, float] = (-np.inf, np.inf)
) -> Device:
    """A generator that holds the mean voltage across `pairs`. Its position is the reactive power that it absorbs."""
    band = Band(Sensor(across(pairs, nodes)), v_pu, v_pu)
    return Device((), CONTINUOUS, 0.0, *absorbed_pu, 0.0, band, band)


@dataclass
class Controlled:
    """Gathers devices, and how each moves the currents of the ends (ends, nodes)."""

    fixed: sp.csr_array
    devices: list[Device] = field(default_factory=list)
    unmodelled: list[str] = field(default_factory=list)
    _changes: list[tuple[sp.csr_array, sp.csr_array]] = field(default_factory=list)
    _alike: dict[object, int] = field(default_factory=dict)

    def add(self, device: Device, linear: sp.csr_array, quadratic: sp.csr_array) -> None:
        """Transformers in parallel that read the same voltage by the same rule move together, as one device."""
        sensor = device.band.sensor
        rule = replace(device, names=(), band=replace(device.band, sensor=None), envelope=None)  # type: ignore[arg-type]
        ganged = device.ratio_per_position and sensor.of_currents is None and not (device.guard or device.reversal)
        key = (rule, sensor.of_voltages.indices.tobytes()) if ganged else len(self.devices)
        if (number := self._alike.setdefault(key, len(self.devices))) == len(self.devices):
            self.devices.append(device)
            self._changes.append((linear, quadratic))
        else:
            self.devices[number] = replace(device, names=self.devices[number].names + device.names)
            self._changes[number] = self._changes[number][0] + linear, self._changes[number][1] + quadratic

    def rows(self, more_devices: int = 0) -> Rows:
        """The ends' currents, in a circuit that has `more_devices` after these."""
        none = Rows.of(self.fixed, more_devices).linear
        linear, quadratic = (
            sp.hstack([*(change[k] for change in self._changes), none], format="csr") for k in range(2)
        )
        return Rows(self.fixed, linear, quadratic)
