"""What the sites might exchange at each step, and what they always may."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Ranges(NamedTuple):
    """Each site's credible range, laid out as boxes: (steps, 2n) magnitudes in kW, import and then export.

    Attributes
    ----------
    most_kw
        How far the range reaches in each direction.
    sure_kw
        How far its nearer end is from zero, if both lie on one side.
    floor_kw
        The part of `most_kw` that is never cut.
    """

    most_kw: np.ndarray
    sure_kw: np.ndarray
    floor_kw: np.ndarray

    @classmethod
    def between(
        cls, lowest_kw: np.ndarray, highest_kw: np.ndarray, ratings_kw: np.ndarray, floor_kw: np.ndarray | float = 0.0
    ) -> Ranges:
        """From the two ends of each site's exchange (steps, n). The ratings and floors are boxes."""
        most_kw = np.hstack([highest_kw, -lowest_kw]).clip(0.0, ratings_kw)
        sure_kw = np.hstack([lowest_kw, -highest_kw]).clip(0.0, most_kw)
        return cls(most_kw + 0.0, sure_kw, np.minimum(floor_kw, most_kw))

    def at(self, steps: np.ndarray | slice) -> Ranges:
        return Ranges(*(part[steps] for part in self))

    def ends_kw(self, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest exchange of each site inside the limits `box`, which is within `most_kw`."""
        import_kw, export_kw = np.hsplit(box, 2)
        sure_import_kw, sure_export_kw = np.hsplit(np.minimum(box, self.sure_kw), 2)
        return sure_import_kw - export_kw, import_kw - sure_export_kw
