"""Limits that hold together: whatever each site does inside its own, the feeder stays in bounds.

1. Linearise the feeder at zero exchange. Each constraint at its worst corner is a cut.
2. Share the room that the cuts leave, and correct them with the AC power flow until they are tight.
3. Search the limits for a breach. Add what is found as cuts, and go back to 2.

A step's limits are final only once the search finds nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dms._jit import jit
from dms.constraints import Constraints, Probe
from dms.cuts import Cuts
from dms.max_min import max_min
from dms.max_total import max_total
from dms.policy import CONNECTION, NO_SOLUTION, Limits, Outlook
from dms.worst_case import breaches
from feeders import Jacobian

STABILITY = "stability"  # binds a limit that is set by the power flow's solvability, not by a bound

# From cuts and the most that each limit may be (steps, 2n), to the boxes.
Share = Callable[[Cuts, np.ndarray], np.ndarray]

_ROUNDS = 12
_CORRECTIONS = 12
_NEW_SLOPES = 4
_SETTLED = 5e-5  # a correction this small leaves an error well inside the cuts' margin
_TRANSFER_LIMIT = 0.25  # of V²/|Z|: the most that a line can deliver at any X/R
_CHUNK_VALUES = 2_000_000  # bounds the memory of steps × constraints × sites


def _ratings_kw(outlook: Outlook) -> np.ndarray:
    return np.concatenate([outlook.import_max_kw, outlook.export_max_kw])


def _proportional(outlook: Outlook) -> Share:
    if np.isinf(_ratings_kw(outlook)).any():
        raise ValueError('share "proportional" needs import_max_kw and export_max_kw for every site')
    return partial(max_min, weight=_ratings_kw(outlook))


SHARES: dict[str, Callable[[Outlook], Share]] = {
    "equal": lambda outlook: partial(max_min, weight=np.ones(1)),
    "proportional": _proportional,
    "max_total": lambda outlook: max_total,
}


@dataclass(frozen=True)
class JointPolicy:
    """Limits on voltage and ratings for every step, verified by AC power flow.

    Parameters
    ----------
    share
        "equal" is max-min fair in kW, "proportional" is max-min fair as a share of the connection
        rating, and "max_total" makes the sum of the limits as large as it can be.
    """

    share: str = "equal"
    feedback = False

    def __post_init__(self) -> None:
        if self.share not in SHARES:
            raise ValueError(f"share {self.share!r} is unknown; use one of {', '.join(SHARES)}")

    def limits(self, outlook: Outlook) -> Limits:
        feeder, share = outlook.feeder, SHARES[self.share](outlook)
        demand, row = outlook.demand.distinct()
        size = 2 * len(outlook.connections)
        box = np.zeros((len(demand), size))
        binding = np.full(box.shape, NO_SOLUTION, dtype=object)
        chunk = max(1, _CHUNK_VALUES // (max(size, 1) * (len(feeder.buses) + len(feeder.branches))))
        for first in range(0, len(demand) if size else 0, chunk):
            base = feeder.solve(demand[first : first + chunk])
            steps = first + np.flatnonzero(base.converged)
            if len(steps):
                constraints = Constraints(outlook, demand[steps], base[base.converged])
                box[steps], binding[steps] = _safe_boxes(constraints, share, _ratings_kw(outlook))
        import_kw, export_kw = np.split(box[row], 2, axis=1)
        import_binding, export_binding = np.split(binding[row], 2, axis=1)
        return Limits(0.0 - export_kw, import_kw, export_binding, import_binding)


def _safe_boxes(constraints: Constraints, share: Share, rating_kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The boxes for all of the constraints' steps, and what binds each limit."""
    jacobian = Jacobian(constraints.feeder, constraints.base, constraints.demand.buses)
    impedance = np.tile(jacobian.impedance_pu_per_kw(), 2)
    at_source = impedance == 0  # such a site moves nothing: it is left out, and gets its rating
    cap_kw = np.where(at_source, 0.0, np.minimum(rating_kw, _TRANSFER_LIMIT / np.where(at_source, 1, impedance)))

    steps = np.arange(len(cap_kw))
    cuts = _linear_cuts(constraints, steps, cap_kw)
    box = share(cuts, cap_kw)
    cuts = cuts.where(_binds(cuts, box))
    for _ in range(_ROUNDS):
        _tighten(constraints, share, cuts, steps, cap_kw, box)
        found, steps = breaches(constraints, steps, box)
        if not len(found.step):
            break
        box[steps] = _reshare(share, cuts.joined(found), steps, cap_kw)
        cuts = cuts.joined(found.where(_binds(found, box)))
    _shrink(constraints, steps, box)

    labels = np.array([*constraints.labels(), STABILITY], dtype=object)
    binding = labels[np.append(cuts.constraint, -1)[_binding_cut(cuts, box, slack=1e-3)]]
    binding[box >= cap_kw] = STABILITY
    box = np.where(at_source, rating_kw, box)
    binding[box >= rating_kw] = CONNECTION
    binding[np.isinf(box)] = ""
    return box, binding


def _linear_cuts(constraints: Constraints, steps: np.ndarray, cap_kw: np.ndarray) -> Cuts:
    """Every constraint that the sites could reach, linearised at zero exchange, at its worst corner."""
    slack, slope = constraints.linearise(steps, constraints.base)
    step, constraint = np.indices(slack.shape).reshape(2, -1)
    slope = slope.reshape(len(step), -1)
    probe = Probe(slack.ravel(), slope, np.ones(len(step), dtype=bool))
    cuts = constraints.cuts(step, constraint, (slope > 0).astype(float), probe, np.zeros_like(cap_kw))
    return cuts.where(cuts.used(cap_kw) > cuts.room)


def _reshare(share: Share, cuts: Cuts, steps: np.ndarray, cap_kw: np.ndarray) -> np.ndarray:
    """The boxes of `steps` alone: the others get no cuts and no room, which costs nothing to share."""
    only_kw = np.zeros_like(cap_kw)
    only_kw[steps] = cap_kw[steps]
    return share(cuts.where(np.isin(cuts.step, steps)), only_kw)[steps]


def _tighten(
    constraints: Constraints, share: Share, cuts: Cuts, steps: np.ndarray, cap_kw: np.ndarray, box: np.ndarray
) -> None:
    """Newton's method on `cuts` and `box`, in place: relinearise where the limits are, and share again."""
    for correction in range(_CORRECTIONS):
        rows = np.isin(cuts.step, steps)
        if not rows.any():
            return
        place = cuts.step[rows], cuts.constraint[rows], cuts.position[rows]
        probe = constraints.probe(*place, box)
        # After a while only the values are renewed: new slopes can flip a share back and forth for ever.
        fresh = constraints.cuts(*place, probe, box, None if correction < _NEW_SLOPES else cuts.use[rows])
        cuts.use[rows], cuts.room[rows] = fresh.use, fresh.room
        before = box.copy()
        box[steps] = _reshare(share, fresh, steps, cap_kw)
        steps = np.unique(fresh.step[fresh.used(np.abs(box - before)) > _SETTLED])


def _shrink(constraints: Constraints, steps: np.ndarray, box: np.ndarray) -> None:
    """The last resort for steps that the cuts did not settle: draw the whole box in until it is safe."""
    for loss in (0.0, 1e-4, 1e-3, 0.003, 0.01, 0.02, 0.05, *[0.1] * 8, *[0.5] * 8):
        if not len(steps):
            return
        box[steps] *= 1 - loss
        steps = breaches(constraints, steps, box)[1]
    box[steps] = 0.0


def _binds(cuts: Cuts, box: np.ndarray) -> np.ndarray:
    """Which cuts bind some limit."""
    return np.isin(np.arange(len(cuts.step)), _binding_cut(cuts, box, slack=1e-6))


def _binding_cut(cuts: Cuts, box: np.ndarray, slack: float) -> np.ndarray:
    """For each limit, the cut that it weighs on most among those within `slack` of full, or -1."""
    return _heaviest(cuts.step, cuts.use, cuts.room - cuts.used(box), slack, len(box))


@jit
def _heaviest(step: np.ndarray, use: np.ndarray, left: np.ndarray, slack: float, steps: int) -> np.ndarray:
    best = np.full((steps, use.shape[1]), -1)
    score = np.zeros(best.shape)
    for k in range(len(step)):
        if left[k] <= slack:
            largest = use[k].max()
            for j in range(use.shape[1]):
                # Fuller cuts come first; of two alike, the one at the far end of the line.
                weight = use[k, j] / largest / max(left[k], 1e-8) * (1 + 1e-6 * largest / (largest + 1e-6))
                if use[k, j] > 0 and weight > score[step[k], j]:
                    best[step[k], j], score[step[k], j] = k, weight
    return best
