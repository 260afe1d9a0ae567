"""The switching that restores most load after one outage."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import networkx as nx
import numpy as np

from dms.today import Baseline
from testbed.results.data import OUT_OF_BAND_PU
from testbed.studies.reconfiguration.estimate import CLOSE_ERROR, Estimate, excess
from testbed.studies.reconfiguration.links import Change
from testbed.studies.reconfiguration.lost_load import LostLoad
from testbed.studies.reconfiguration.trials import Bench, Trial

MOST_TIES = 3  # closed after one outage
_MOST_TRIALS = 9  # of one tie, by the full power flow
_MOST_VALUES = 600_000  # buses × variants × steps, in one estimate
_LEAST_VARIANTS = 40


@dataclass(frozen=True)
class _Option:
    """One more tie closed, with what must be opened first. The figures are estimates."""

    change: Change
    gain_kwh: float
    loss_kw: float
    excess: np.ndarray


def _merit(option: _Option) -> tuple[float, int, float, float]:
    """The least is the best."""
    return -float(f"{option.gain_kwh:.9g}"), len(option.change.open), round(option.excess[0], 4), option.loss_kw


@dataclass(frozen=True)
class Restorer:
    """Closes one tie at a time: the one that restores most energy.

    Among equals it takes the fewest openings, then the most room above the voltage floor, then the least loss.
    With `firm_export_kw`, the later half of the estimate's steps repeats the earlier with the exports cut.
    """

    bench: Bench
    estimate: Estimate
    lost: LostLoad
    steps: np.ndarray
    baseline: Baseline
    firm_export_kw: np.ndarray | None

    def __call__(self, failed: int) -> Trial:
        """The network after the outage of a link and the best switching, if there is any."""
        outage = Change(open=(failed,))
        best = self._best(outage)
        return best if best.failure else replace(best, rejected=self._rejected(outage, best.change))

    def _rejected(self, outage: Change, chosen: Change) -> Trial | None:
        """The tie that would restore most by itself, if that is more than was chosen. It shows what is in the way."""
        cut_off_kwh, still_off_kwh = (self.lost.bus_kwh[self.cut_off(change)].sum() for change in (outage, chosen))
        ties = self.ties(outage) if still_off_kwh > 0 else []
        whole = [option for tie in ties for option in self._estimated(outage, tie, with_openings=False)]
        if not whole or (most := min(whole, key=_merit)).gain_kwh <= cut_off_kwh - still_off_kwh:
            return None
        return self._trial(outage + most.change)

    def _best(self, outage: Change) -> Trial:
        if restored := self._restore(outage, np.zeros(3)):
            return restored
        isolated = self._trial(outage)
        if isolated.failure or isolated.holds():
            return isolated
        # What the outage itself breaks is no reason to leave load off.
        return self._restore(outage, isolated.excess.clip(min=0)) or isolated

    def cut_off(self, change: Change) -> np.ndarray:
        """Flags the buses that lose their supply."""
        links = self.bench.links
        return links.supplied(links.present) & ~links.supplied(links.after(change))

    def ties(self, change: Change) -> list[int]:
        """The open links between a bus that is cut off and one that is supplied."""
        links = self.bench.links
        dead, live = self.cut_off(change)[links.ends], links.supplied(links.after(change))[links.ends]
        reaching = ~links.present & links.may_switch & dead.any(axis=1) & live.any(axis=1)
        return np.flatnonzero(reaching).tolist()

    def _restore(self, change: Change, allowed: np.ndarray) -> Trial | None:
        best = None
        while len(change.close) < MOST_TIES and (better := self._close_a_tie(change, allowed)):
            best, change = better, better.change
        return best

    def _close_a_tie(self, change: Change, allowed: np.ndarray) -> Trial | None:
        """Options that open a branch are worked out only if no tie can take everything."""
        ties, dead_kwh = self.ties(change), self.lost.bus_kwh[self.cut_off(change)].sum()
        whole = [option for tie in ties for option in self._estimated(change, tie, with_openings=False)]
        complete = [option for option in whole if np.isclose(option.gain_kwh, dead_kwh, rtol=1e-9)]
        for option in sorted(complete, key=_merit):
            if found := self._best_of([option], change, allowed):
                return found[1]

        best, tried = None, {option.change for option in complete}
        for tie in ties:
            options = [own for own in self._estimated(change, tie, with_openings=True) if own.change not in tried]
            better = [option for option in options if best is None or _merit(option) < _merit(best[0])]
            best = self._best_of(sorted(better, key=_merit), change, allowed) or best
        return best[1] if best else None

    def _best_of(self, options: list[_Option], change: Change, allowed: np.ndarray) -> tuple[_Option, Trial] | None:
        """The first of one tie's options that holds in the full power flow.

        A small error of the estimate is learnt, and rules out the options that would fail alike. After a large one,
        as where a regulator is fed from behind, the estimate is no guide, and the list is bisected.
        """
        best, bisecting = None, False
        error = -self.estimate.error  # at first in the options' favour
        for _ in range(_MOST_TRIALS):
            options = [option for option in options if (option.excess + error <= allowed + OUT_OF_BAND_PU).all()]
            if not options:
                break
            place = len(options) // 2 if bisecting else 0
            option, trial = options[place], self._trial(change + options[place].change)
            if trial.holds(allowed):
                best, options = (option, trial), options[:place]
                continue
            options, broken = options[place + 1 :], trial.excess > allowed
            missed_by = trial.excess - option.excess
            bisecting = bisecting or bool((missed_by > CLOSE_ERROR)[broken].any())
            if not bisecting:
                error = np.where(broken, missed_by, error)
        return best

    def _estimated(self, change: Change, tie: int, with_openings: bool) -> list[_Option]:
        links = self.bench.links
        state = links.after(change + Change(close=(tie,)))
        supplied = links.supplied(state)
        gained = supplied & ~links.supplied(links.after(change))
        variants = {(): np.zeros_like(gained)} | (self._openings(state, tie, gained) if with_openings else {})
        short = links.short_of_phases(state) & gained
        gains_kwh = {opened: self.lost.bus_kwh[gained & ~shed].sum() for opened, shed in variants.items()}
        useful = [opened for opened, shed in variants.items() if gains_kwh[opened] > 0 and not (short & ~shed).any()]
        if not useful:
            return []

        rough = self.estimate.solve(state, np.column_stack([supplied & ~variants[opened] for opened in useful]))
        past = excess(rough, self.estimate.against_today)
        if self.firm_export_kw is not None:
            held, cut = np.split(past, 2, axis=2)
            past = np.where(cut.max(axis=0) < held.max(axis=0), cut, held)
        figures = zip(useful, rough.loss_kw.sum(axis=1), past.max(axis=2).T, strict=True)
        return [_Option(Change((tie,), opened), gains_kwh[opened], loss_kw, own) for opened, loss_kw, own in figures]

    def _openings(self, state: np.ndarray, tie: int, gained: np.ndarray) -> dict[tuple[int, ...], np.ndarray]:
        """One or two links to open among the `gained` buses, with the buses that then stay off."""
        links = self.bench.links
        area = links.graph(state & gained[links.ends].all(axis=1))
        entry = next(bus for bus in links.ends[tie].tolist() if gained[bus])
        area.add_node(entry)
        tree, behind = nx.bfs_tree(area, entry), {}
        for start, end in nx.bridges(area, entry):
            if (position := links.opening(area[start][end])) is not None:
                far = end if tree.has_edge(start, end) else start
                behind[position] = np.isin(np.arange(len(gained)), [far, *nx.descendants(tree, far)])

        by_size = sorted(behind, key=lambda position: self.lost.bus_kwh[behind[position]].sum())
        most = max(_MOST_VALUES // (len(gained) * self.estimate.steps), _LEAST_VARIANTS)
        openings: dict[tuple[int, ...], np.ndarray] = {(one,): behind[one] for one in _spread(by_size, most)}
        for one, other in combinations(_spread(by_size, int(np.sqrt(2 * most))), 2):
            if not (behind[one] & behind[other]).any():
                openings[min(one, other), max(one, other)] = behind[one] | behind[other]
        return openings

    def _trial(self, change: Change) -> Trial:
        trial = self.bench.trial(change, self.steps, self.baseline, self.firm_export_kw)
        return replace(trial, loss_kwh=np.nan) if len(self.steps) < len(self.bench.demand) else trial


def _spread(items: list[int], most: int) -> list[int]:
    """At most so many, evenly spaced."""
    return items if len(items) <= most else [items[round(k)] for k in np.linspace(0, len(items) - 1, most)]
