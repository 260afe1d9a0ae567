"""The loop one step at a time, with the sites that run in other processes."""

from __future__ import annotations

from collections.abc import Mapping

from testbed.building.study import Study
from testbed.cosimulation.remote import RemoteSite, Silence, connect
from testbed.errors import InputError
from testbed.loop.loop import Loop
from testbed.loop.readings import Reading
from testbed.progress import Progress
from testbed.results.data import ResultData


def run_stepwise(study: Study, progress: Progress) -> ResultData:
    """A whole study that has external sites."""
    stepper = Stepper(study)
    try:
        for step in range(study.clock.steps):
            progress("dispatch", step, study.clock.steps)
            stepper.step({})
    finally:
        stepper.close()
    return stepper.loop.result(progress)


class Stepper:
    """The loop, and the processes that take part in it."""

    def __init__(self, study: Study) -> None:
        if study.scenario.dms.policy == "central":
            raise InputError(
                'dms.policy: "central" dispatches every site itself, so it cannot be stepped or have an external site; '
                "choose another policy",
                source=study.scenario.source,
            )
        self.loop, self.closed = Loop(study), False
        self._remotes: dict[int, RemoteSite] | None = None

    def step(self, given: Mapping[int, Reading]) -> None:
        loop, now, measured = self.loop, self.loop.step, dict(given)
        if self.closed:
            raise InputError("the simulation has ended; call result(), or reset() to start again")
        if self._remotes is None:
            self._remotes = connect(loop.study.scenario)
        loop.issue()
        for number, remote in self._remotes.items():  # all are asked first, so that they work at the same time
            remote.ask(now, loop.study.clock, loop.links[number].limits_kw())
        for number, remote in self._remotes.items():
            answer, lost = remote.answer(), loop.links[number].lost
            if isinstance(answer, Silence):
                assert lost is not None  # every external site has one
                lost[now : None if remote.gone else now + 1] = True
                loop.readings.miss(number, now, *answer)
            else:
                measured[number] = answer
        loop.advance(now + 1, measured)
        if loop.step == loop.study.clock.steps:
            self.close()

    def close(self) -> None:
        remotes, self._remotes, self.closed = self._remotes or {}, {}, True
        for remote in remotes.values():
            remote.close()
