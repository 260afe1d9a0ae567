"""Find the edits that bring a model to the measured voltages. Each is tried by power flow before it is named."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from feeders import FeederError
from feeders.edits import Edit, Phases, SourceVoltage, Tap
from feeders.network.model import Row
from testbed.building.measured import Measured
from testbed.progress import Progress
from testbed.studies.validate.allowance import Allowance, Patterns
from testbed.studies.validate.trial import Trial

SURE = 5.0  # standard deviations. Chance gives that once in two million, and a feeder has thousands of suspects

# Steps are not independent, so more of them must not make a slight gain look sure.
_PLAIN_GAIN_A_STEP, _LEAST_GAIN_A_STEP = 1.0, 0.1
_MATTERS_PU = 0.005
_BAD_FIT = 6.0  # a meter's share of the misfit, where 1 is usual
_FEWEST_SUSPECTS, _MOST_SUSPECTS = 4, 16  # that are tried together
_WORTH_A_TRIAL = 3.0  # standard deviations
_SOURCE_NUDGE_PU, _LEAST_SOURCE_PU = 0.01, 0.003
_WHOLE_TAP = 0.2  # of a step: a shift this near to whole steps speaks for the tap, and not the source
_MOST_ROUNDS = 100


@dataclass(frozen=True)
class Mend:
    """One likely error.

    Attributes
    ----------
    row
        The load or the transformer, or None for the source.
    was, now
        The phases, the tap's position or the source's voltage.
    meters
        The numbers of the meters that show it.
    rivals
        Other mends that fit as well, which these voltages cannot tell from it.
    """

    edits: tuple[Edit, ...]
    row: Row | None
    was: tuple[int, ...] | float
    now: tuple[int, ...] | float
    meters: tuple[int, ...]
    rivals: tuple[Mend, ...] = ()

    @property
    def moved(self) -> Row | None:
        return self.row if isinstance(self.now, tuple) else None

    def among(self, numbers: np.ndarray) -> Mend:
        """With its meters numbered as in a longer list, where they are at `numbers`."""
        return replace(self, meters=tuple(numbers[list(self.meters)].tolist()))


class _Judged(NamedTuple):
    """A change of phase, the model with it, and the allowance fitted to that model."""

    mend: Mend
    trial: Trial
    allowance: Allowance


class _Level(NamedTuple):
    """A change of a tap or of the source's voltage. `rank` decides between those that move the same meters."""

    mend: Mend
    rank: float
    trial: Trial
    gain: float


class Diagnosis:
    """`trial` is the model with the `mends` so far. `measured_pu` may have gaps."""

    def __init__(self, trial: Trial, measured_pu: np.ndarray, measured: Measured, progress: Progress) -> None:
        self.trial, self._measured_pu, self._progress = trial, measured_pu, progress
        self.mends: list[Mend] = []
        self._measured = measured
        self._promising: list[Mend] | None = None  # the moves that would help `trial`, once they are known
        self._allowance = self._fitted(trial, Patterns(trial, measured))

    def search(self) -> None:
        """Plain wrong phases come first, and faint ones last, since a wrong tap can look like one."""
        for _ in range(_MOST_ROUNDS):
            self._progress("looking for errors", len(self.mends), len(self.mends) + 1)
            if not (
                self._mend_phases(_PLAIN_GAIN_A_STEP) or self._mend_level() or self._mend_phases(_LEAST_GAIN_A_STEP)
            ):
                break

    @property
    def ill_fitting(self) -> list[int]:
        """The meters that disagree with their neighbours, for no reason that was found. The worst come first."""
        fits = self._allowance.by_meter(self.trial.model_pu)
        rms_pu = np.sqrt(np.nanmean((self.trial.model_pu - self._measured_pu) ** 2, axis=0))
        is_off = (fits > _BAD_FIT) | (self._allowance.of_each_mean(self.trial.model_pu) > SURE**2)
        return [int(number) for number in np.argsort(-fits) if is_off[number] and rms_pu[number] > _MATTERS_PU]

    def _fitted(self, trial: Trial, patterns: Patterns) -> Allowance:
        return Allowance.fitted(patterns, trial.model_pu, self._measured_pu)

    def _tried(self, mend: Mend) -> tuple[Trial, float]:
        """The model with the mend, and how much of the misfit goes with it."""
        try:
            trial = self.trial.edited(*mend.edits, moved=mend.moved)
        except FeederError:  # such as a tap beyond its range
            return self.trial, 0.0
        return trial, self._allowance.misfit(self.trial.model_pu) - self._allowance.misfit(trial.model_pu)

    def _accept(self, mend: Mend, trial: Trial, allowance: Allowance) -> None:
        """A second change to one element joins the first, or undoes it."""
        if earlier := next((one for one in self.mends if one.row == mend.row), None):
            self.mends.remove(earlier)
            mend = replace(mend, was=earlier.was)
        if mend.was != mend.now:
            self.mends.append(mend)
        self.trial, self._allowance, self._promising = trial, allowance, None

    def _mend_phases(self, gain_a_step: float) -> bool:
        """The likeliest suspects are tried first against the present allowance, and then each against its own."""
        if self._promising is None:
            gains = sorted(((self._tried(mend)[1], mend) for mend in self._suspected_moves()), key=lambda one: -one[0])
            self._promising = [mend for gain, mend in gains if gain > _WORTH_A_TRIAL**2]
        promising = self._promising
        least_gain = SURE**2 + gain_a_step * len(self.trial.model_pu)
        found = False
        while promising:
            # Customers of one bus may explain the same readings, so they compete.
            bus = self.trial.meters[promising[0].meters[0]].bus
            moves = [mend for mend in promising if self.trial.meters[mend.meters[0]].bus == bus]
            promising = [mend for mend in promising if mend not in moves]
            judged = sorted(filter(None, map(self._judged, moves)), key=lambda one: one.allowance.deviance)
            if not judged:
                continue
            mend, trial, allowance = judged[0]
            if self._allowance.deviance - allowance.deviance > least_gain and self._explains(mend, trial, allowance):
                rivals = [other.mend for other in judged[1:] if other.allowance.deviance < allowance.deviance + SURE**2]
                self._accept(replace(mend, rivals=tuple(rivals)), trial, allowance)
                found = True
        return found

    def _suspected_moves(self) -> Iterator[Mend]:
        if self.trial.feeder.circuit.balanced:
            return
        signs = self._allowance.explained(self.trial.model_pu, self.trial.causes())
        suspects = 0
        for number in np.argsort(-signs).tolist():
            if suspects >= (_MOST_SUSPECTS if signs[number] > SURE**2 else _FEWEST_SUSPECTS):
                return
            moves = list(self._moves(number)) if len(self.trial.meters[number].loads) == 1 else []
            suspects += bool(moves)
            yield from moves

    def _judged(self, mend: Mend) -> _Judged | None:
        """On another phase, a meter feels other loads. None if an earlier mend has explained the same."""
        trial, gain = self._tried(mend)
        if gain <= _WORTH_A_TRIAL**2:
            return None
        return _Judged(mend, trial, self._fitted(trial, Patterns(trial, self._measured)))

    def _explains(self, mend: Mend, trial: Trial, allowance: Allowance) -> bool:
        """A meter that fits no phase, as when it belongs to another load, is not moved to the least bad one."""
        before, after = self._allowance.by_meter(self.trial.model_pu), allowance.by_meter(trial.model_pu)
        return bool(after[mend.meters[0]] < max(_BAD_FIT, before[mend.meters[0]] / _BAD_FIT))

    def _moves(self, number: int) -> Iterator[Mend]:
        feeder, meter = self.trial.feeder, self.trial.meters[number]
        row, phases = meter.loads[0], meter.phases(feeder)
        name = feeder.network.names(row.table)[row.number]
        for others in combinations(sorted(feeder.circuit.wiring[meter.bus].live), len(phases)) if phases else ():
            if others != phases:
                yield Mend((Phases(name, others),), row, phases, others, (number,))

    def _mend_level(self) -> bool:
        """The one tap, or the source, that best explains a steady difference."""
        patterns, model_pu = self._allowance.patterns, self.trial.model_pu
        fixed = {row: below for row, below in patterns.below.items() if row not in patterns.regulated}
        sureness = {row: self._allowance.best_shift(model_pu, 1.0 * below)[1] for row, below in fixed.items()}
        rows = sorted((row for row in fixed if sureness[row] > _WORTH_A_TRIAL), key=lambda row: -sureness[row])
        found = []
        for row in [*rows[:_FEWEST_SUSPECTS], None]:
            with suppress(FeederError):  # it has no taps
                proposed = self._source() if row is None else self._tap(row)
                if proposed:
                    mend, rank = proposed
                    trial, gain = self._tried(mend)
                    if gain > SURE**2:
                        found.append(_Level(mend, rank, trial, gain))
        if not found:
            return False
        best = max(found, key=lambda one: one.gain)
        # The voltages cannot tell apart two changes that move the same meters. Whole steps are then the likelier.
        alike = [one for one in found if one.mend.meters == best.mend.meters]
        chosen = max(alike, key=lambda one: (one.rank, one.gain))
        rivals = tuple(one.mend for one in alike if one is not chosen)
        self._accept(replace(chosen.mend, rivals=rivals), chosen.trial, self._fitted(chosen.trial, patterns))
        return True

    def _shift(self, *nudge: Edit) -> tuple[float, tuple[int, ...]]:
        """How many such nudges fit best, or 0 if that is not sure; and the meters that they move."""
        effect_pu = np.nan_to_num(self.trial.edited(*nudge).model_pu - self.trial.model_pu).mean(axis=0)
        shift, sureness = self._allowance.best_shift(self.trial.model_pu, effect_pu)
        moved = np.flatnonzero(np.abs(effect_pu) > np.abs(effect_pu).max() / 2)
        return (shift if sureness > SURE else 0.0), tuple(moved.tolist())

    def _tap(self, row: Row) -> tuple[Mend, float] | None:
        """Also gives its rank among mends that fit as well: above the source's if the shift is of whole steps."""
        network = self.trial.feeder.network
        name, trafo = network.names("trafo")[row.number], network.tables.trafo.loc[row.number]
        position = float(np.nan_to_num(trafo.tap_pos, nan=trafo.tap_neutral))
        way = -1 if position + 1 > trafo.tap_max else 1
        shift, meters = self._shift(Tap(name, position + way))
        if not round(shift):
            return None
        likely = round(position + way * shift)
        is_whole = abs(position + way * shift - likely) <= _WHOLE_TAP
        return Mend((Tap(name, likely),), row, position, likely, meters), 1.0 if is_whole else -1.0

    def _source(self) -> tuple[Mend, float] | None:
        network = self.trial.feeder.network
        grids = network.tables.ext_grid[network.tables.ext_grid.in_service.astype(bool)]
        if grids.empty or np.ptp(grids.vm_pu):  # source_pu would give them all one voltage
            return None
        names, v_pu = network.names("ext_grid")[grids.index], float(grids.vm_pu.iloc[0])
        shift, meters = self._shift(*(SourceVoltage(name, v_pu + _SOURCE_NUDGE_PU) for name in names))
        if abs(shift * _SOURCE_NUDGE_PU) < _LEAST_SOURCE_PU:
            return None
        likely_pu = round(v_pu + shift * _SOURCE_NUDGE_PU, 4)
        return Mend(tuple(SourceVoltage(name, likely_pu) for name in names), None, v_pu, likely_pu, meters), 0.0
