"""The cheapest works that keep some cases within their bounds.

A power flow of every step finds those that set the constraints. On those steps the integer programme proposes works,
an AC power flow tries them, and the model is made again there, until nothing cheaper holds. Every step is then solved
again, and any that breaks a bound joins the others.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from dms.today import BROKEN_FROM
from feeders import FeederError
from testbed.studies.works.case import Case
from testbed.studies.works.linear import Model, Point
from testbed.studies.works.offers import Offers
from testbed.studies.works.programme import cheapest
from testbed.studies.works.tree import Tree
from testbed.studies.works.work import Effect, Kind, Lever, Slot, Work, Works, built_on, cost_of, in_order

_MOST_ROUNDS, _MOST_PROPOSALS = 7, 12
_MISSED_AGAIN = 0.1  # of the excess that a proposal left: later ones must do this much better than the model asks
_NEAR = 0.03  # of the cost: a model made at works this near would propose the same again
_FROM_AFAR = 1.1  # how much a model made far from its proposal may overstate the cost
_FEW_WORKS, _DOUBT_PU, _DOUBT_LOADING = 8, 0.005, 0.02  # with so few, a model may be too strict by this much
_PLACES_ON_THE_WAY = 4  # that are tried for a regulator


class Shortfall(NamedTuple):
    """Less is better, in this order."""

    unsolved_steps: int
    broken: int
    cost: float


@dataclass
class _Hard:
    """The steps that set a case's constraints.

    Attributes
    ----------
    margin
        By constraint: how much worse the whole series was. Where a tap rests depends on the steps before.
    was_worst : (steps, constraints)
        Flags those that were a constraint's worst in some trial.
    measured
        The effects of the works that have no levers.
    """

    steps: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    margin: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    was_worst: pd.DataFrame | None = None
    measured: dict[Work, pd.DataFrame] = field(default_factory=dict)

    def note(self, point: Point) -> None:
        if self.was_worst is None:
            self.was_worst = point.is_worst
        self.was_worst |= point.is_worst.reindex(columns=self.was_worst.columns, fill_value=False)


class _Trial(NamedTuple):
    works: Works
    points: list[Point]

    @property
    def broken(self) -> set[str]:
        return {label for point in self.points for label in point.broken}

    @property
    def shortfall(self) -> Shortfall:
        return Shortfall(sum(point.unsolved for point in self.points), len(self.broken), cost_of(self.works))

    @property
    def holds(self) -> bool:
        return not (self.shortfall.unsolved_steps or self.broken)

    @property
    def cost_to_beat(self) -> float:
        return cost_of(self.works) if self.holds else math.inf


class Search:
    """With `only`, no other works are considered. Those that are `fixed` keep their slots.

    `on_trial` is called whenever some works are tried.
    """

    def __init__(
        self,
        offers: Offers,
        only: Works | None = None,
        fixed: Works = frozenset(),
        on_trial: Callable[[], None] = lambda: None,
    ) -> None:
        self._offers, self._only, self._on_trial = offers, only, on_trial
        self._only_by_lever = {lever: [work] for work in only or () for lever in work.levers}
        self._fixed = {work.slot: work for work in fixed}
        self._refused: set[Work] = set()
        self._changed: set[Slot] = set()
        self._hard: dict[Case, _Hard] = {}
        self._trees: dict[tuple[Case, frozenset[str]], Tree] = {}

    def works_for(self, cases: Sequence[Case]) -> Works:
        """Where no works that it finds mend everything, those that leave the fewest constraints broken."""
        start = frozenset(self._fixed.values())
        if not self._learn(cases, start, None):
            return start
        first = self._tried(start)
        best = self._proven(cases, first, self._descended(first, first))
        while found := self._with_a_regulator(first, best):
            first, regulated = found
            regulated = self._proven(cases, first, regulated, best.cost_to_beat)
            if _in_full(cases, regulated.works) >= _in_full(cases, best.works):
                break
            best = regulated
        return best.works

    def _proven(self, cases: Sequence[Case], first: _Trial, best: _Trial, cost_to_beat: float = math.inf) -> _Trial:
        """Search on from `best`, for as long as a power flow of every step shows something that it missed."""
        for _ in range(_MOST_ROUNDS):
            if (cost_to_beat < math.inf and not best.holds) or not self._learn(cases, best.works, best):
                break
            best = self._descended(self._tried(first.works), self._tried(best.works), cost_to_beat)
        return best

    def _menu(self, lever: Lever, regulated: Collection[int] = ()) -> Iterator[Work]:
        """`regulated` are the places that have a new regulator."""
        effect, place = lever
        if self._only is not None:
            works = [work for work in self._only_by_lever.get(lever, ()) if work.kind != Kind.REGULATOR]
        elif effect == Effect.RATIO and place in regulated:
            works = self._offers.regulators(place)
        else:
            works = self._offers.moving(lever)
        return filter(self._allows, works)

    def _allows(self, work: Work) -> bool:
        is_listed = self._only is None or work in self._only
        return is_listed and self._fixed.get(work.slot, work) == work and work not in self._refused

    def _learn(self, cases: Sequence[Case], works: Works, expected: _Trial | None) -> bool:
        """Add the steps that set the constraints under `works`. False if they break no more than was `expected`."""
        known = expected.broken if expected else set()
        excess = pd.concat([case.check(works).worst.excess for case in cases], axis=1, ignore_index=True)
        surprises = {label for case in cases for label in case.check(works).broken} - known
        failing = [cases[number] for number in sorted(set(excess.loc[sorted(surprises)].idxmax(axis=1)))]
        if not (expected and expected.shortfall.unsolved_steps):
            failing += [case for case in cases if len(case.check(works).unsolved) and case not in failing]
        for case in failing:
            check, before = case.check(works), self._hard.get(case, _Hard())
            hard = self._hard[case] = _Hard(np.union1d(before.steps, check.hardest_steps), before.margin)
            if len(hard.steps) < len(case.demand) and (case.feeder.circuit.devices or _regulated(works)):
                missed = (check.worst.excess - Point(case, hard.steps, works).excess).clip(lower=0.0).fillna(0.0)
                hard.margin = missed.combine(hard.margin, max, fill_value=0.0)
        return bool(failing)

    def _with_a_regulator(self, first: _Trial, best: _Trial) -> tuple[_Trial, _Trial] | None:
        """`first` with one more regulator, and the works that go with it; None unless those better `best`.

        A regulator undoes what lies before it, which no linear model shows. So each place is a search of its own.
        """
        found = None
        for work in self._regulators(first, best):
            if trial := self._tried_if_possible(first.works | {work}):
                descended = self._descended(trial, trial, best.cost_to_beat)
                if descended.shortfall < best.shortfall:
                    found, best = (trial, descended), descended
        return found

    def _descended(self, first: _Trial, trial: _Trial, cost_to_beat: float = math.inf) -> _Trial:
        """The best of a series of proposals. Each keeps the works of `first`. The first model is made at `trial`."""
        trials, misses = {first.works: first, trial.works: trial}, []
        regulated = _regulated(first.works)
        for _ in range(_MOST_PROPOSALS):
            if first.holds:
                break
            model = self._model(trial)
            if trial is not first and not trial.holds:
                misses.append(_missed(model, trial.works))
            works = cheapest(Model.stacked([model, *misses]), lambda lever: self._menu(lever, regulated), first.works)
            if works == trial.works or (works in trials and trials[works].holds):
                break
            if trial.holds and cost_of(works) >= cost_of(trial.works):
                break
            if cost_of(works) >= cost_to_beat * (_FROM_AFAR if trial is first else 1.0):
                break
            if works == first.works:  # the model from afar has it wrong
                misses.append(_missed(self._model(first), first.works))
            elif tried := trials.get(works) or self._tried_if_possible(works):
                was_near = trial is not first and math.isclose(cost_of(works), cost_of(trial.works), rel_tol=_NEAR)
                best_so_far = _best(trials.values())
                trial = trials[works] = tried
                is_hopeless = not trial.holds and model.excess(works).max() > BROKEN_FROM
                if (was_near and trial.holds) or (is_hopeless and trial.shortfall >= best_so_far.shortfall):
                    break
        return self._with_long_shots(first, _best(trials.values()))

    def _with_long_shots(self, first: _Trial, best: _Trial) -> _Trial:
        """Try cheaper works that the model only just rejects. Among many works, some such doubt would always fail."""
        menu = partial(self._menu, regulated=_regulated(first.works))
        refuted: list[Model] = []
        for _ in range(_MOST_PROPOSALS):
            if not (best.holds and 0 < len(best.works - first.works) <= _FEW_WORKS):
                break
            model = self._model(best)
            hopeful = model.tightened(-np.where(model.rows.is_rating, _DOUBT_LOADING, _DOUBT_PU))
            works = cheapest(Model.stacked([hopeful, *refuted]), menu, first.works)
            if cost_of(works) >= cost_of(best.works) or not (tried := self._tried_if_possible(works)):
                break
            if tried.holds:
                best = tried
            else:
                model = self._model(tried)
                refuted.append(model[model.excess(works) > 0])
        return best

    def _regulators(self, first: _Trial, best: _Trial) -> list[Work]:
        """New ones that might better `best`: at some places on the way to the voltage that is worst at `first`."""
        if self._only is not None:
            return [work for work in in_order(self._only - first.works) if work.kind == Kind.REGULATOR]
        point = max(first.points, key=lambda point: point.voltage_excess.max())
        if not (point.voltage_excess.max() > 0 and self._offers.prices_regulators):
            return []
        side, gauge = np.unravel_index(point.voltage_excess.argmax(), point.voltage_excess.shape)
        taken, at_heads = {work.slot for work in first.works}, {}
        for head, place in point.lines_above(self._tree(point), int(gauge)):
            for work in self._offers.regulators(place)[:1]:
                if self._allows(work) and work.slot not in taken:
                    at_heads[work] = point.voltage_excess[side, head]
        if not at_heads or not self._might_pay(first, best, next(iter(at_heads)).cost):
            return []
        works, excess = list(at_heads), np.array(list(at_heads.values()))
        if not (in_band := np.flatnonzero(excess <= 0)).size:  # it could not help the buses before it
            return works[:1]
        wanted = np.linspace(excess[in_band[0]], excess[in_band].max(), _PLACES_ON_THE_WAY)
        return list(dict.fromkeys(works[in_band[np.abs(excess[in_band] - one).argmin()]] for one in wanted))

    def _might_pay(self, first: _Trial, best: _Trial, cost: float) -> bool:
        """Whether a voltage is left broken, or the voltages need works for more than a regulator costs."""
        if best.shortfall.unsolved_steps or any(label.startswith("bus ") for label in best.broken):
            return True
        added, model = in_order(best.works - first.works), self._model(best)
        ratings = model[model.rows.is_rating.to_numpy()]
        is_for_a_rating = (ratings.excess(best.works)[:, None] > ratings.effects(added).toarray()).any(axis=0)
        return cost_of(compress(added, ~is_for_a_rating)) > cost

    def _tried(self, works: Works) -> _Trial:
        self._on_trial()
        points = [Point(case, hard.steps, works, hard.margin) for case, hard in self._hard.items()]
        self._changed |= {work.slot for work in works}
        for point in points:
            self._hard[point.case].note(point)
        return _Trial(works, points)

    def _tried_if_possible(self, works: Works) -> _Trial | None:
        """A work that the network cannot take, such as a regulator on a loop, is not offered again."""
        try:
            return self._tried(works)
        except FeederError:
            if not (refused := {work for work in works if not self._can_be_built(work)}):
                raise
        self._refused |= refused
        return None

    def _can_be_built(self, work: Work) -> bool:
        with suppress(FeederError):
            return bool(built_on(next(iter(self._hard)).feeder, frozenset([work])))
        return False

    def _model(self, trial: _Trial) -> Model:
        models = [
            point.model(self._tree(point), self._hard[point.case].was_worst, self._measured(point))
            for point in trial.points
        ]
        return Model.stacked(models)

    def _tree(self, point: Point) -> Tree:
        key = point.case, frozenset(work.asset for work in point.works if work.kind == Kind.REGULATOR)
        if key not in self._trees:
            self._trees[key] = Tree(point.feeder)
        return self._trees[key]

    def _measured(self, point: Point) -> dict[Work, pd.DataFrame]:
        """What each capacitor's setting does, from one power flow with it and one without.

        Whether a capacitor switches depends on the other works. So one that a trial has changed is measured anew.
        """
        hard = self._hard[point.case]

        @cache
        def excess_with(works: Works) -> pd.DataFrame:
            return (point if works == point.works else Point(point.case, hard.steps, works, hard.margin)).by_step

        for work in filter(self._allows, self._offers.capacitors):
            is_due = work.slot in self._changed if work in hard.measured else self._can_be_built(work)
            if is_due:
                others = frozenset(other for other in point.works if other.slot != work.slot)
                effect = excess_with(others | {work}) - excess_with(others)
                hard.measured[work] = effect.where(np.isfinite, 0.0)
        return dict(hard.measured)


def _best(trials: Iterable[_Trial]) -> _Trial:
    return min(trials, key=lambda trial: trial.shortfall)


def _in_full(cases: Sequence[Case], works: Works) -> Shortfall:
    """Over every step."""
    checks = [case.check(works) for case in cases]
    broken = {label for check in checks for label in check.broken}
    return Shortfall(sum(len(check.unsolved) for check in checks), len(broken), cost_of(works))


def _missed(model: Model, works: Works) -> Model:
    """The rows that `works` break. They stay in the programme, so that it does not propose the like again."""
    excess = model.excess(works)
    return model[excess > 0].tightened(_MISSED_AGAIN * excess[excess > 0])


def _regulated(works: Works) -> set[int]:
    return {place for work in works if work.kind == Kind.REGULATOR for _, place in work.levers}
