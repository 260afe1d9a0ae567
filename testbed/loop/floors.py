"""What each site may exchange whatever the DMS says: its promises, and under some policies the load it has today."""

from __future__ import annotations

import numpy as np

from dms.policy import both_ways_kw, floors_kw
from testbed.building.study import Study

PROMISE = "promise"  # binds a limit that was raised to its floor
_BLOCK_STEPS = 256


class Floors:
    """From the sites' true load. Each is a box: the imports, then the exports, within the ratings."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self.exist = study.keeps_own_load or bool(both_ways_kw(study.connections, "promised").any())
        self._first, self._block_kw, self._load_kw = 0, np.empty((0, 0)), np.empty((0, 0))

    def over(self, steps: slice) -> np.ndarray:
        study = self._study
        load_kw, today_kw = study.site_series.loads_kw(steps)
        floor_kw = floors_kw(study.connections, load_kw, today_kw if study.keeps_own_load else 0.0)
        return np.minimum(floor_kw, study.ratings_kw)

    def of_sites(self, numbers: list[int]) -> dict[int, np.ndarray]:
        """For some sites, P_min and P_max (2, steps) over the whole study; none, if there are no floors."""
        if not (self.exist and numbers):
            return {}
        reach, sites = self._study.clock.reach, len(self._study.sites)
        blocks = (self.over(slice(first, min(first + _BLOCK_STEPS, reach))) for first in range(0, reach, _BLOCK_STEPS))
        chosen = [block.reshape(-1, 2, sites)[:, :, numbers].swapaxes(0, 1) for block in blocks]
        import_kw, export_kw = np.hstack(chosen)
        return {number: np.array([-export_kw[:, k], import_kw[:, k]]) for k, number in enumerate(numbers)}

    def at(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """One row of floors, and one of the sites' load, for a loop that asks at every step."""
        if not 0 <= step - self._first < len(self._block_kw):
            steps = slice(step, min(step + _BLOCK_STEPS, self._study.clock.reach))
            self._first = step
            self._block_kw = self.over(steps)
            self._load_kw, _ = self._study.site_series.loads_kw(steps)
        return self._block_kw[step - self._first][None], self._load_kw[step - self._first][None]
