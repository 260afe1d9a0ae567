"""Bounds on every constraint over a whole box, from two power flows: for feeders too large to search.

Each constraint is solved at its *anchor*, the all-import or all-export corner that is nearly its worst.
What the sites could add by leaving that corner is bounded with sensitivities that are taken once, at
the study's two extremes, and given a safety factor. The limits lose a little room to that bound.
"""

from __future__ import annotations

import numpy as np

from dms._jit import jit_sums
from dms.constraints import Constraints
from dms.cuts import exchange_kw
from feeders.watch import State, Watch

_SAFETY = 1.2
_LEAST_BACKWARDS = 0.4  # one part of the feeder may export heavily while the whole does not
_INDIRECT = 0.1  # of a branch's largest slope
_FAMILY = 0.3  # of a constraint's largest slope
_NOISE = 1e-6
_FAR = 0.01  # slack, in pu or of a rating, beyond which a rough bound is enough
_LOW_INSET, _HIGH_INSET = 0.3, 0.1  # how far from each extreme a typical step lies
_MOST_BACKWARDS = 3.0  # times the effect at the heaviest export
_WARY = 0.3  # of a site's voltage drop under import: the least that its export counts for on a full bound


class CornerBounds:
    """In the order of `Constraints`, but a branch's two rows are anchored at import and at export.

    Parameters
    ----------
    extremes
        Two steps: the heaviest import and the heaviest export that the study will see.

    Attributes
    ----------
    family
        Constraints with the same number answer to much the same sites.
    """

    def __init__(self, watch: Watch, extremes: State, heaviest_export_kw: float) -> None:
        slope = watch.slopes(extremes)[1][:, :, : watch.sites].astype(np.float32)
        (drop_in, drop_out), (push_in, push_out) = -slope[:, : len(watch.gauge)], slope[:, len(watch.gauge) :]
        # Count each branch's flow in the direction that import mostly takes.
        push_in *= np.where(push_in.sum(axis=1, keepdims=True) < 0, -1, 1)
        push_out *= np.where((push_out * push_in).sum(axis=1, keepdims=True) < 0, -1, 1)
        # Under heavy export, reactive losses turn a site's effect on distant voltages backwards.
        backwards = _SAFETY * np.maximum(-np.minimum(drop_in, drop_out), 0)
        self._heaviest_export_kw = heaviest_export_kw
        against = _SAFETY * np.maximum(-np.minimum(push_in, push_out), 0)  # on a mesh
        # A current rises as its voltage falls, whichever sites make it fall.
        ends = _end_rows(watch)
        indirect = push_in < _INDIRECT * push_in.max(axis=1, keepdims=True, initial=0.0)
        sag = np.maximum(np.maximum(drop_in[ends[0]], drop_in[ends[1]]), 0) * indirect

        # Each constraint's slope in its anchor's direction, and the most that it gains per kW of leaving it.
        # Most steps lie well inside the extremes, so the voltages' slopes are drawn in from them.
        low = np.maximum((1 - _LOW_INSET) * drop_in + _LOW_INSET * drop_out, 0)
        high = np.maximum(_HIGH_INSET * drop_in + (1 - _HIGH_INSET) * drop_out, 0)
        own = [low, high, np.maximum(push_in, 0) + sag, np.maximum(push_out, 0)]
        counts = [len(part) for part in own]
        self._own = np.vstack(own)
        self._gain = np.vstack([backwards, backwards, against + np.maximum(*backwards[ends]), against + _SAFETY * sag])
        largest = self._own.max(axis=1, keepdims=True)
        for slopes in (self._own, self._gain):
            slopes[slopes < _NOISE * largest] = 0.0
        self._total_gain = self._gain.sum(axis=1, dtype=float)
        self._kind = np.repeat(np.arange(4), counts)
        self.family = (self._own >= _FAMILY * largest).argmax(axis=1) + watch.sites * self._kind

    def gain_scales(self, constraints: Constraints, steps: np.ndarray, export_kw: np.ndarray) -> np.ndarray:
        """How much of the gain applies to each kind of constraint, when the sites export this much: (steps, 4).

        The backwards effect grows with the export. It is left out for a bound that the feeder breaks
        by itself, where it would stop all exchange in the direction that helps.
        """
        export_kw = export_kw - constraints.watch.feeder.net_demand_kw(constraints.demand[steps])
        scales = np.ones((len(steps), 4))
        if self._heaviest_export_kw > 0:
            scales[:, :3] = np.clip(export_kw / self._heaviest_export_kw, _LEAST_BACKWARDS, _MOST_BACKWARDS)[:, None]
        scales[:, 2] = np.maximum(scales[:, 2], 1.0)
        scales[:, :2] *= ~constraints.out_of_band[steps]
        return scales

    def reach(self, cap_kw: np.ndarray) -> np.ndarray:
        """About how far each constraint would rise with every limit at its cap (2n,)."""
        import_kw, export_kw = np.split(cap_kw.astype(np.float32), 2)
        return np.where(self._kind % 2, self._own @ export_kw, self._own @ import_kw)

    def use(self, constraint: np.ndarray, scales: np.ndarray, nearly_full: np.ndarray) -> np.ndarray:
        """How fast these constraints' bounds rise with each limit: (constraints, 2n). Each has a row of `scales`."""
        kind = self._kind[constraint]
        use = np.empty((len(constraint), 2, self._own.shape[1]), dtype=np.float32)
        rows = np.arange(len(constraint))
        use[rows, kind % 2] = self._own[constraint]
        use[rows, 1 - kind % 2] = self._gain[constraint] * scales[rows, kind, None].astype(np.float32)
        # With no room to absorb it, an export whose effect may be either way must count as raising the voltage.
        wary = nearly_full & (kind == 1)
        use[wary, 1] = np.maximum(use[wary, 1], _WARY * self._own[constraint[wary] - np.count_nonzero(self._kind == 0)])
        return use.reshape(len(constraint), 2 * self._own.shape[1])

    def slack(self, constraints: Constraints, steps: np.ndarray, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least slack of every constraint anywhere in each step's box, and whether both corners were solved."""
        import_kw, export_kw = exchange_kw(box, 1.0), exchange_kw(box, 0.0)
        both = np.tile(steps, 2)
        wide = constraints.widened(box)
        flow = constraints.solve(both, np.vstack([exchange_kw(wide, 1.0), exchange_kw(wide, 0.0)]))
        slacks, share = constraints.slack(both, flow), flow.share
        for row in np.flatnonzero(share < 1):  # no solution: extrapolate from where there is one
            slacks[row] -= (1 - share[row]) * self.reach(box[row % len(steps)])
        slack = np.where(self._kind % 2, slacks[len(steps) :], slacks[: len(steps)])
        scales = self.gain_scales(constraints, steps, -export_kw.sum(axis=1))
        _take_gains(slack, self._gain, self._total_gain, self._kind, scales, (import_kw - export_kw).astype(np.float32))
        return slack, (share == 1).reshape(2, -1).all(axis=0)


@jit_sums
def _take_gains(
    slack: np.ndarray, gain: np.ndarray, total: np.ndarray, kind: np.ndarray, scales: np.ndarray, width_kw: np.ndarray
) -> None:
    """Far from its bound, a constraint is charged as if every site were as wide as the widest, which is quicker."""
    widest_kw = np.array([row.max() for row in width_kw])
    for k in range(len(gain)):
        for t in range(len(slack)):
            most = total[k] * widest_kw[t]
            if slack[t, k] - scales[t, kind[k]] * most < _FAR and most > 0:
                exact = np.float32(0.0)
                for j in range(gain.shape[1]):
                    exact += gain[k, j] * width_kw[t, j]
                most = exact
            slack[t, k] -= scales[t, kind[k]] * most


def _end_rows(watch: Watch) -> np.ndarray:
    """For each rated branch, the positions of its two buses in `feeder.buses`; an unsupplied one takes the other's."""
    feeder = watch.feeder
    ends = feeder.branches[["from_bus", "to_bus"]].to_numpy()[watch.branch].T
    rows = np.searchsorted(feeder.buses, ends).clip(max=len(feeder.buses) - 1)
    return np.where(feeder.buses[rows] == ends, rows, rows[::-1])
