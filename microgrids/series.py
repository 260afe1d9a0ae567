"""Series that many sites share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, DTypeLike


@dataclass(frozen=True, eq=False)
class Scaled:
    """``scale × base``, worked out only for the steps that are asked for. `np.asarray` gives them all."""

    base: np.ndarray
    scale: float

    def __len__(self) -> int:
        return len(self.base)

    def __getitem__(self, steps: slice) -> np.ndarray:
        return self.scale * self.base[steps]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def stretch(series: ArrayLike, steps: slice) -> np.ndarray:
    """A copy of some steps of a series. A number holds at every step."""
    if isinstance(series, Scaled):
        return series[steps]
    values = np.asarray(series)
    return values[steps].copy() if values.size > 1 else np.full(steps.stop - steps.start, values)
