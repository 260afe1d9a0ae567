"""What the sites do under active management: each runs on by itself, and is taken back if the DMS trims it.

Most sites are left alone at most steps, and a run of many steps costs a compiled site little more than one.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from microgrids.operation.plant import CURTAILED, GRID
from testbed.loop.link import Link

# A site runs ahead to the next multiple of a run length. It may use one after an eighth as many untrimmed steps.
_RUN_STEPS = np.array([1, 8, 64])
_UNTRIMMED_STEPS = _RUN_STEPS // 8
_DONE = [GRID, CURTAILED]


class Proposals:
    """A site *proposes* what it would do with its ratings in force, and the limits that it was sent for later steps.

    Sites are given by their number, and limits as boxes. How far a site runs on changes no result.
    """

    def __init__(self, links: Sequence[Link], ratings_kw: np.ndarray) -> None:
        self._links, self._ratings_kw = links, ratings_kw
        sites = len(links)
        import_kw, export_kw = ratings_kw.reshape(2, -1)
        self._rated_kw = np.column_stack([-export_kw, import_kw]).tolist()  # each site's P_min and P_max
        self._can_run_on = np.array([link.operation.compiled and link.lost is None for link in links])
        self._first, self._planned_kw = 0, np.empty((0, 2 * sites))
        # Each site can be taken back to where it `began`, and stands at the step that it has `reached`.
        self._began, self._reached, self._untrimmed_from = np.zeros((3, sites), int)
        self._proposed_kw = np.empty((len(_DONE), _RUN_STEPS[-1], sites))  # by step, modulo the longest run
        self._step, self._in_force_kw, self._done_kw = -1, ratings_kw.copy(), np.empty((len(_DONE), sites))

    def plan(self, step: int, start: int, limits_kw: np.ndarray) -> None:
        """Note P_min and P_max (2, steps, sites), which were sent before `step` for the steps from `start`."""
        kept_kw = self._planned_kw[step - self._first : start - self._first]
        new_kw = np.hstack([limits_kw[1], -limits_kw[0]])
        self._first, self._planned_kw = step, np.vstack([kept_kw, new_kw])

    def planned_kw(self, first: int, stop: int) -> np.ndarray:
        return self._planned_kw[first - self._first : stop - self._first]

    def reach(self, step: int, stop: int) -> int:
        """Have every site propose `step`, and none beyond `stop`. Returns the first step that some have not."""
        numbers = np.flatnonzero(self._reached == step)
        length = _RUN_STEPS[np.searchsorted(_UNTRIMMED_STEPS, step - self._untrimmed_from[numbers], "right") - 1]
        until = np.where(self._can_run_on[numbers], np.minimum((step // length + 1) * length, stop), step + 1)
        for number, own_stop in zip(numbers.tolist(), until.tolist(), strict=True):
            operation = self._links[number].operation
            operation.keep_place()
            self._run(number, own_stop)
            record = operation.rows_since(step)
            row = step % _RUN_STEPS[-1]
            self._proposed_kw[:, row : row + len(record), number] = record.T[_DONE]
            self._began[number], self._reached[number] = step, operation.step
        return int(self._reached.min())

    def proposed_kw(self, first: int, stop: int) -> np.ndarray:
        """The exchange and the curtailment (2, steps, sites) at some steps that all sites have reached."""
        return self._proposed_kw[:, np.arange(first, stop) % _RUN_STEPS[-1]]

    def under(self, step: int, box: np.ndarray) -> np.ndarray:
        """The exchange and the curtailment (2, 1, sites) with `box` in force at a step that all sites have reached."""
        if self._step != step:
            self._step, self._in_force_kw, self._done_kw = step, self._ratings_kw, self.proposed_kw(step, step + 1)
        import_kw, export_kw = box.reshape(2, -1).tolist()
        changed = np.flatnonzero((box != self._in_force_kw).reshape(2, -1).any(axis=0))
        for number in changed.tolist():
            link = self._links[number]
            self._take_back(number, step)
            link.run_under(-export_kw[number], import_kw[number], step + 1)
            row = link.operation.last_row
            self._done_kw[:, 0, number] = row[GRID], row[CURTAILED]
        self._reached[changed] = self._untrimmed_from[changed] = step + 1
        self._in_force_kw = box.copy()
        return self._done_kw.copy()

    def undo(self, step: int) -> None:
        """Put every site before `step` again, which all have reached. The limits that were in force there stay."""
        for number in range(len(self._links)):
            self._take_back(number, step)
        self._reached[:], self._step = step, -1

    def _take_back(self, number: int, step: int) -> None:
        link, began, reached = self._links[number], int(self._began[number]), int(self._reached[number])
        link.operation.rewind()
        if reached > began + 1:
            self._send_again(number, began, reached)
        if step > began:
            self._run(number, step)
            link.operation.keep_place()
            self._began[number] = step

    def _send_again(self, number: int, first: int, stop: int) -> None:
        """Restore the limits that a site was sent for some steps, where its ratings have replaced them."""
        import_kw, export_kw = self.planned_kw(first, stop)[:, number :: len(self._links)].T
        self._links[number].issue(first, np.array([-export_kw, import_kw]))

    def _run(self, number: int, stop: int) -> None:
        """Run a site with its ratings in force: for one step, and on until `stop` while the compiled solvers can."""
        link = self._links[number]
        p_min_kw, p_max_kw = self._rated_kw[number]
        link.run_under(p_min_kw, p_max_kw, stop)
        if (reached := link.operation.step) < stop:  # that step was tried, but has not come
            self._send_again(number, reached, reached + 1)
