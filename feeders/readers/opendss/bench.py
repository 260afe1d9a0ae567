"""Ask OpenDSS what its elements draw at their rated voltage, so that its rules for that are not written twice.

The network is switched off, and the elements are wired to one ideal source instead. Nothing of the circuit can be
used afterwards.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

_KV = 100
_SOURCE = f"new vsource.test_bench bus1=test_bench phases=1 basekv={_KV} z1=[0 1e-8] z0=[0 1e-8] z2=[0 1e-8]"
_REWIRED = f"phases=1 bus1=test_bench.1 conn=wye kv={_KV} vminpu=0.9 vmaxpu=1.1"
_TESTED = ("load", "generator", "pvsystem")
_CHUNK_VALUES = 1_000_000  # of a monitor's channel


class Bench:
    """Takes over an OpenDSS context.

    `plain` are the labels of elements whose model must give way to constant power: a ZIP load, whose shares need
    not add up to 1, and a generator that holds its voltage.
    """

    def __init__(self, dss: Any, plain: Sequence[str]) -> None:
        self._dss = dss
        self._kinds = {label.partition(".")[0].lower() for label in dss.Circuit.AllElementNames()}
        self._command(*(f"batchedit {kind}..* {_REWIRED}" for kind in self._kinds.intersection(_TESTED)))
        self._command(*(f'edit "{label}" model=1' for label in plain))
        self._command(*(f"disable {kind}.*" for kind in self._kinds.difference(_TESTED)), _SOURCE)
        self._command(f"edit vsource.test_bench frequency={dss.Solution.Frequency()}")
        self._command("set controlmode=off maxiterations=15 tolerance=1e-6")

    def take(self, labels: Sequence[str]) -> None:
        """Leave only these elements on the bench. A source gets a bus of its own, with nothing on it."""
        self._command(*(f"disable {kind}.*" for kind in self._kinds.intersection(_TESTED)))
        for number, label in enumerate(labels):
            if label.startswith("vsource."):
                self._command(f'edit "{label}" bus1=test_bench_{number} bus2=test_bench_{number}.0.0.0')
            self._command(f'enable "{label}"')

    def now(self, labels: Sequence[str]) -> np.ndarray:
        """The kVA that each element draws in a snapshot."""
        self._command("solve")
        return self._read(labels)

    def at(self, labels: Sequence[str], mode: str, hours: Sequence[float]) -> np.ndarray:
        """(hours, elements): the kVA that each draws at these hours of a mode. For a source it is its volts."""
        self._command(f"set mode={mode}", "set controlmode=off")
        found = []
        for hour in hours:
            solve_at(self._dss, hour)
            found.append(self._read(labels))
        return np.array(found)

    def through(self, labels: Sequence[str], mode: str, first_h: float, interval_h: float, count: int) -> np.ndarray:
        """(count, elements): the kVA at the end of each interval from `first_h`. States carry over."""
        dss, monitors = self._dss, [f"test_bench_{number}" for number in range(len(labels))]
        self.take(labels)
        existing = dss.Monitors.Count()
        for number, (monitor, label) in enumerate(zip(monitors, labels, strict=True)):
            verb = "edit" if number < existing else "new"
            self._command(f'{verb} monitor.{monitor} element="{label}" mode=1 ppolar=no enabled=yes')
        self._command(f"set mode={mode}", "set controlmode=off")
        dss.Solution.StepSize(3600 * interval_h)
        dss.Solution.DblHour(first_h)
        kva = np.empty((count, len(labels)), complex)
        chunk = max(_CHUNK_VALUES // len(labels), 1)
        for part in np.split(kva, range(chunk, count, chunk)):
            self._command("reset monitors", f"solve number={len(part)}")
            for column, monitor in enumerate(monitors):
                dss.Monitors.Name(monitor)
                kw, kvar = dss.Monitors.AsMatrix()[:, 2:4].T  # after the hour and the second
                part[:, column] = kw + 1j * kvar
        self._command("disable monitor.*")
        return kva

    def _read(self, labels: Sequence[str]) -> np.ndarray:
        dss, values = self._dss, []
        for label in labels:
            dss.Circuit.SetActiveElement(label)
            if label.startswith("vsource."):
                values.append(complex(dss.CktElement.VoltagesMagAng()[0]))
            else:
                values.append(complex(*dss.CktElement.Powers()[:2]))
        return np.array(values, complex)

    def _command(self, *commands: str) -> None:
        for command in commands:
            self._dss.Text.Command(command)


def solve_at(dss: Any, hour: float) -> None:
    """One solution in the daily or yearly mode. Its step is so short that storage neither fills nor empties."""
    step_s = 1e-3
    dss.Solution.StepSize(step_s)
    dss.Solution.DblHour(hour - step_s / 3600)
    dss.Text.Command("solve number=1")
