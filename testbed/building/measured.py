"""What the utility's meters and the feeder's head have given a study."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from feeders.network.model import Row


@dataclass
class Measured:
    """Empty for a scenario with neither. Powers are at each step, on today's feeder with no `load_scale`.

    Attributes
    ----------
    metered, with_kvar
        The loads whose active power comes from meters, and those whose reactive power does too.
    metered_kw, filled_kw
        The metered loads' total, and the part of it that stands in for missing readings.
    head_kw
        As it was measured. The model's own `import_kw`, `loss_kw` and `generation_kw` are known only where it is.
    unscaled_kw
        The model's import before its unmetered loads were scaled.
    told
        For `testbed check`.
    """

    metered: set[Row] = field(default_factory=set)
    with_kvar: set[Row] = field(default_factory=set)
    unmetered_loads: int = 0
    metered_kw: np.ndarray | float = 0.0
    filled_kw: np.ndarray | float = 0.0
    head_kw: np.ndarray | None = None
    import_kw: np.ndarray | float = np.nan
    unscaled_kw: np.ndarray | float = np.nan
    loss_kw: np.ndarray | float = np.nan
    generation_kw: np.ndarray | float = np.nan
    told: list[str] = field(default_factory=list)

    def columns(self, steps: int) -> dict[str, np.ndarray]:
        """For the feeder's table of results."""
        if self.head_kw is None:
            return {}
        return {"head_kw": self.head_kw[:steps], "unaccounted_kw": (self.head_kw - self.import_kw)[:steps]}

    def balance(self, steps: int, step_hours: float) -> dict[str, float]:
        """Where the energy that came in at the head went, over the steps that have a power flow."""
        assert self.head_kw is not None
        drawn_kw = self.import_kw + self.generation_kw - self.loss_kw
        powers_kw = {
            "head_kwh": self.head_kw,
            "generation_kwh": self.generation_kw,
            "metered_kwh": self.metered_kw - self.filled_kw,
            "filled_kwh": self.filled_kw,
            "unmetered_kwh": drawn_kw - self.metered_kw,
            "loss_kwh": self.loss_kw,
            "unaccounted_kwh": self.head_kw - self.import_kw,
        }
        solved = np.flatnonzero(np.isfinite(np.asarray(self.import_kw)[:steps]))
        shape = self.head_kw.shape
        totals = {name: step_hours * float(np.broadcast_to(kw, shape)[solved].sum()) for name, kw in powers_kw.items()}
        return totals | {"metered_loads": len(self.metered), "unmetered_loads": self.unmetered_loads}
