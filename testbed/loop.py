"""The co-simulation loop.

At each step the DMS issues limits, each site plans inside them, its plant makes the first move, and
the feeder's power flow is solved. Only limits and metered exchange cross between the DMS and a site.
Nothing reads the power flow back, so it is solved for many steps at once, afterwards.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from microgrids import Operation
from testbed.recording import record
from testbed.result import Result
from testbed.scenario import ScenarioLike, load_scenario
from testbed.study import Study, prepare

Progress = Callable[[str, int, int], None]

_BLOCK_VALUES = 10_000_000  # steps × buses × sites in one request to a policy with no feedback
_STRETCHES = 50  # how often the progress of such a run is reported


def run(
    scenario: ScenarioLike, overrides: Mapping[str, Any] | None = None, *, progress: Progress | None = None
) -> Result:
    """Run a study. Raises `InputError` for bad input.

    Parameters
    ----------
    scenario, overrides
        As for `load_scenario`.
    progress
        Called with a stage's name, the steps done and the steps in all.
    """
    study = prepare(load_scenario(scenario, overrides))
    progress = progress or (lambda stage, done, total: None)
    loop, steps = Loop(study), study.clock.steps
    for stop in np.unique(np.linspace(1, steps, _STRETCHES, dtype=int)).tolist():
        progress("dispatch", loop.step, steps)
        loop.advance(stop)
    return loop.result(progress)


class Loop:
    """The DMS and the sites, moving forward together. How far each `advance` goes changes no result."""

    def __init__(self, study: Study) -> None:
        self.study, self.step = study, 0
        self.operations = [Operation(site) for site in study.sites]
        self._bindings = np.full((2, study.clock.reach, len(study.sites)), "", dtype=object)
        self._feedback = getattr(study.policy, "feedback", True)
        self._ahead = max((operation.horizon_steps for operation in self.operations), default=1) - 1
        self._block = max(48, _BLOCK_VALUES // (len(study.feeder.buses) * max(len(study.sites), 1)))
        self._issued = self._next_update = 0

    def advance(self, stop: int) -> None:
        """Run every step before `stop`."""
        while self.step < stop:
            if self.step == self._next_update and self.operations:
                self._update_limits()
            self.step = min(stop, self._next_update) if self.operations else stop
            for operation in self.operations:
                operation.advance(self.step)

    def result(self, progress: Progress) -> Result:
        """Solve the feeder for the steps run so far, and gather the tables."""
        return record(self.study, self.operations, self._bindings[:, : self.step], progress)

    def _update_limits(self) -> None:
        study = self.study
        self._next_update = self.step + (study.update_steps if self._feedback else self._block)
        start = self.step if self._feedback else self._issued
        self._issued = stop = min(self._next_update + self._ahead, study.clock.reach)
        if start == stop:
            return
        metered_kw = np.array([operation.grid_kw[-1] if self.step else 0.0 for operation in self.operations])
        outlook = study.outlook(start, stop, metered_kw)
        limits = study.policy.limits(outlook)

        shape = (stop - start, len(self.operations))
        p_min_kw = np.broadcast_to(np.maximum(limits.p_min_kw, -outlook.export_max_kw), shape)
        p_max_kw = np.broadcast_to(np.minimum(limits.p_max_kw, outlook.import_max_kw), shape)
        if not ((p_min_kw <= 0) & (p_max_kw >= 0)).all():
            raise ValueError(f"the DMS policy's limits at step {start} must satisfy p_min_kw <= 0 <= p_max_kw")
        self._bindings[0, start:stop], self._bindings[1, start:stop] = (
            limits.p_min_binding,
            limits.p_max_binding,
        )
        for number, operation in enumerate(self.operations):
            operation.set_limits(start, p_min_kw[:, number], p_max_kw[:, number])
