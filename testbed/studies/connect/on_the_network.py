"""Remedies on the network, from the works that `plan` searches: settings, a regulator, lines and transformers."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from dms.today import BROKEN_FROM
from testbed.report.words import amount, counted, joined
from testbed.studies.connect.request import Remedy, Request
from testbed.studies.connect.unpriced import unpriced_catalogue
from testbed.studies.works.case import Case, branch_names
from testbed.studies.works.catalogue import Catalogue
from testbed.studies.works.linear import Model, Point
from testbed.studies.works.offers import SHIFTS_PU, Offers
from testbed.studies.works.programme import cheapest
from testbed.studies.works.tree import Tree
from testbed.studies.works.work import Effect, Kind, Lever, Work, cost_of, feeder_keys, in_order

_HARDEST_STEPS = 24
# Of the exchange that the site wanted beyond its limit. Above 1, since other sites take a share of any new headroom.
_LEVELS = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.25, 1.5, 2.0, 3.0)
_PLACES_FOR_A_REGULATOR = 4
_BAND_PU, _BAND_IN_TAPS = 0.02, 1.3  # a band narrower than a tap would hunt
_MOST_NAMED = 3
_ON_LINES = {Kind.CONDUCTOR: "new conductors on", Kind.CIRCUIT: "parallel circuits beside"}


class Shifts(NamedTuple):
    """Ever larger shifts of one voltage. A regulator on its way up would undo any change before it."""

    taps: list[Remedy]
    tap_changer: list[Remedy]
    set_points: list[Remedy]
    source: list[Remedy]


class OnTheNetwork:
    """A kind of work comes from the scenario's catalogue if that prices it, and else from the unpriced one.

    `conductor` names the one type to reconductor with.
    """

    def __init__(self, request: Request, catalogue: Catalogue, conductor: str | None) -> None:
        self._request, self._feeder, self._conductor = request, request.feeder, conductor
        self._catalogue = catalogue
        self._named_wires = [wire for wire in catalogue.wires if wire.name == conductor]
        has_price = {
            Kind.CONDUCTOR: bool(self._named_wires if conductor else catalogue.wires),
            Kind.CIRCUIT: bool(catalogue.wires),
            Kind.TRANSFORMER: bool(catalogue.sizes),
            Kind.TAP: catalogue.setting_cost is not None,
            Kind.SET_POINT: catalogue.setting_cost is not None,
            Kind.SOURCE: catalogue.source_voltage_cost is not None,
            Kind.REGULATOR: catalogue.regulator_cost is not None,
        }
        self.priced = {kind for kind, has in has_price.items() if has}

    def sizes(self, option: str, *kinds: Kind) -> list[Remedy]:
        """The cheapest works of these kinds for ever more headroom, for as long as there are any."""

        def menu(lever: Lever) -> Iterator[Work]:
            return self._moving(lever, kinds)

        found = []
        for model in self._models:
            works = cheapest(model, menu)
            if model.excess(works).max() > BROKEN_FROM:
                break
            if works and works not in found:
                found.append(works)
        return [self._remedy(option, works) for works in found]

    def bears_on_it(self, kind: Kind) -> bool:
        """Whether any work of a kind would ease a constraint that holds the site back."""
        model = self._models[_LEVELS.index(1.0)]
        broken = model[model.excess(()) > BROKEN_FROM]
        works = [work for lever in broken.levers() for work in self._moving(lever, [kind])]
        return bool(works) and bool((broken.effects(works).data < 0).any())

    def shifts(self, bus: int, way: int) -> Shifts:
        """`way` is 1 to raise the voltage at `bus`, and -1 to lower it."""
        taps: list[Work] = []
        set_points: list[Work] = []
        for gauge in self._tree.way_up(self._gauge_at(bus)):
            for place in self._tree.branches[[gauge]].indices[:1].tolist():
                taps = taps or self._shifting(place, Kind.TAP, way)
                set_points = self._shifting(place, Kind.SET_POINT, way)
            if set_points:
                break
        source = [] if set_points else self._shifting(len(self._feeder.branches), Kind.SOURCE, way)
        tap_changer = list(self._on_load(taps[0], way)) if taps and not set_points else []
        return Shifts(self._each(taps), tap_changer, self._each(set_points), self._each(source))

    def regulators(self, bus: int) -> list[Remedy]:
        """A new one at each of a few places on the way to `bus`, if the scenario prices it."""
        lines = self._point(0.0).lines_above(self._tree, self._gauge_at(bus)) if Kind.REGULATOR in self.priced else ()
        works = [work for _, place in lines for work in self._priced_offers.regulators(place)[:1]]
        every = math.ceil(len(works) / _PLACES_FOR_A_REGULATOR)
        return self._each(works[::every] if works else [])

    def _moving(self, lever: Lever, kinds: Collection[Kind]) -> Iterator[Work]:
        for kind in kinds:
            offers = self._priced_offers if kind in self.priced else self._unpriced_offers
            if kind == Kind.CONDUCTOR and self._named_wires:
                offers = self._named_offers
            yield from (work for work in offers.moving(lever) if work.kind == kind)

    def _shifting(self, place: int, kind: Kind, way: int) -> list[Work]:
        lever = Effect.RATIO, place
        works = [work for work in self._moving(lever, [kind]) if way * work.levers[lever].real > 0]
        return sorted(works, key=lambda work: abs(work.levers[lever]))

    def _on_load(self, tap: Work, way: int) -> Iterator[Remedy]:
        """A fixed tap is given a control, whose set point starts from the mean voltage that the tap gave."""
        units = self._feeder.branches.iloc[[place for _, place in tap.levers]]
        tap_pu = self._feeder.network.tables.trafo.tap_step_percent[units.element].abs().max() / 100
        band_pu = max(_BAND_PU, round(_BAND_IN_TAPS * float(tap_pu), 3))
        step_pu = min(map(abs, SHIFTS_PU))
        now_pu = step_pu * round(self._request.result.buses.v_mean_pu[units.to_bus.iloc[0]] / step_pu)
        for v_pu in (round(now_pu + shift_pu, 4) for shift_pu in SHIFTS_PU if way * shift_pu > 0):
            table = {"index": units.element.tolist(), "regulate": {"v_pu": v_pu, "band_pu": band_pu}}
            words = f"{self._name(tap)} holding {v_pu:g} ± {band_pu / 2:g} pu, which needs an on-load tap changer"
            yield Remedy(Kind.SET_POINT.value, words, trafos=(table,))

    def _each(self, works: Iterable[Work]) -> list[Remedy]:
        return [self._remedy(work.kind.value, [work]) for work in works]

    def _remedy(self, option: str, works: Collection[Work]) -> Remedy:
        keys = feeder_keys(works)
        lines, trafos = tuple(keys.pop("line", ())), tuple(keys.pop("trafo", ()))
        cost = cost_of(works) if all(work.kind in self.priced for work in works) else math.nan
        dotted = {f"feeder.{key}": value for key, value in keys.items()}
        return Remedy(option, joined(list(self._in_words(in_order(works)))), dotted, lines, trafos, cost)

    def _in_words(self, works: list[Work]) -> Iterator[str]:
        """Many works on lines are summed up. The option's command lists them."""
        for kind in dict.fromkeys(work.kind for work in works):
            alike = [work for work in works if work.kind == kind]
            if kind in _ON_LINES and len(alike) > _MOST_NAMED:
                yield f"{_ON_LINES[kind]} {counted(len(alike), 'line')}{self._length(alike)}"
            elif kind in (*_ON_LINES, Kind.REGULATOR):
                yield from (f"{work.change} on {self._name(work)}" for work in alike)
            else:
                yield from (f"{self._name(work)} {work.change}" for work in alike)

    def _length(self, works: Iterable[Work]) -> str:
        lines = self._feeder.branches.element.iloc[[next(iter(work.levers))[1] for work in works]]
        length_km = self._feeder.network.tables.line.length_km[lines].sum()
        return f" ({amount(length_km)} km)" if self._request.result.summary.get("has_lengths") else ""

    def _name(self, work: Work) -> str:
        if work.kind == Kind.SOURCE:
            return work.asset
        places = sorted({place for _, place in work.levers})
        return ", ".join(map(self._request.names.branch, self._feeder.branches.index[places]))

    def _gauge_at(self, bus: int) -> int:
        return int((self._feeder.judged == bus).to_numpy().argmax())

    @cached_property
    def _models(self) -> list[Model]:
        """One for each level. What binds may get no worse than it is at the limits, nor may what is broken there."""
        at_limits, branches = self._point(0.0).excess, self._feeder.branches
        binding = self._request.binding.index
        binds = at_limits.index.isin([*binding, *branch_names(self._feeder)[branches.index.isin(binding)]])
        margin = -at_limits.where(binds, at_limits.clip(lower=0.0)).where(np.isfinite, 0.0)
        return [self._point(level, margin).model(self._tree) for level in _LEVELS]

    def _point(self, level: float, margin: pd.Series | None = None) -> Point:
        """The steps that took most, with every site at its limit, and this one a share `level` of its wish beyond."""
        request, (hardest, limits_kw) = self._request, self._hardest
        p_kw = limits_kw.copy()
        p_kw[:, request.number] += level * (hardest.wanted_kw.to_numpy() - limits_kw[:, request.number])
        demand = request.demand[hardest.index.to_numpy()].with_p_kw(p_kw)
        case = Case.of(self._feeder, demand, request.study.today.dms_bounds)  # standing bounds are tolerated
        return Point(case, np.arange(len(hardest)), frozenset(), margin)

    @cached_property
    def _hardest(self) -> tuple[pd.DataFrame, np.ndarray]:
        """Those rows of `request.held`, and each site's limit in their direction: (steps, sites)."""
        request = self._request
        hardest = request.held.sort_values("forgone_kw").tail(_HARDEST_STEPS).sort_index()
        steps = hardest.index.to_numpy()
        limits = request.result.read_microgrids(columns=["p_min_kw", "p_max_kw"])
        p_min_kw, p_max_kw = limits.to_numpy().T.reshape(2, len(request.demand), -1)[:, steps]
        p_kw = np.where((hardest.direction == "export").to_numpy()[:, None], p_min_kw, p_max_kw)
        return hardest, np.where(np.isfinite(p_kw), p_kw, request.demand.p_kw[steps])

    @cached_property
    def _tree(self) -> Tree:
        return Tree(self._feeder)

    @cached_property
    def _priced_offers(self) -> Offers:
        return self._offers(self._catalogue)

    @cached_property
    def _named_offers(self) -> Offers:
        return self._offers(Catalogue(self._named_wires))

    @cached_property
    def _unpriced_offers(self) -> Offers:
        return self._offers(unpriced_catalogue(self._feeder, None if self._named_wires else self._conductor))

    def _offers(self, catalogue: Catalogue) -> Offers:
        study = self._request.study
        band_pu = study.scenario.feeder.v_min_pu, study.scenario.feeder.v_max_pu
        return Offers(self._feeder, catalogue, band_pu, source_varies=study.demand.source_scale is not None)
