"""The loop's side of the batteries that the DMS dispatches: what it is shown, and how they are held to its schedule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dms import ActivePolicy, ForecastPolicy, Outlook
from dms.constraints import Watchlist
from dms.policy import floors_kw
from dms.support import Store, schedule
from feeders import Demand
from microgrids import Horizon, Plan
from microgrids.operation.plant import STORED
from testbed.building.study import Study
from testbed.loop.link import Link
from testbed.results.data import ResultData, Summary, SupportSummary, harm

_HORIZON_H, _KEPT_H = 24, 6  # a schedule is made anew after this long, or when what it rests on has changed
_ROUNDING_KW = 1e-6


class _Expected(NamedTuple):
    """What the DMS knows before `step`, in the terms of `schedule`."""

    step: int
    wanted: Demand
    floor_kw: np.ndarray
    spread_kw: np.ndarray | None
    stores: list[Store]


class Obedient:
    """A support site's controller. Its limits meet at one value, and the plant runs the battery to hold them."""

    horizon_hours = 0.0

    def plan(self, horizon: Horizon) -> Plan:
        return Plan(0.0)


class Support:
    """With `at_rest`, the batteries never run, which shows what they are worth.

    Attributes
    ----------
    numbers
        The support sites' places among the study's sites.
    kvar
        The reactive power that each was told to draw, at each step.
    """

    def __init__(self, study: Study, links: Sequence[Link], at_rest: bool = False) -> None:
        self._study, self._links, self.at_rest = study, links, at_rest
        self.numbers = study.support_sites
        self.kvar = np.zeros((study.clock.reach, len(self.numbers)))
        self._steps, self._kept_steps = (max(round(h / study.clock.step_hours), 1) for h in (_HORIZON_H, _KEPT_H))
        self._first, self._drawn_kva = 0, np.empty((0, len(self.numbers)), complex)
        self._wanted_kw, self._stored_kwh = np.empty((0, len(links))), np.empty((0, len(self.numbers)))
        self._expected: _Expected | None = None

    def look_ahead(self, step: int) -> None:
        """Take the DMS's forecast, and the batteries' state. Every site is still before `step`."""
        study = self._study
        if self.at_rest or (self._expected and self._expected.step == step):
            return
        steps = slice(step, min(step + self._steps + self._kept_steps, study.clock.reach))
        sites = study.site_series.forecast(steps)
        wanted_kw = sites.load_kw - sites.generation_kw + sites.cars_kw
        if isinstance(study.policy, ActivePolicy):  # under active management, sites report their plans
            for number, link in enumerate(self._links):
                planned_kw = link.planned_kw(len(wanted_kw))
                wanted_kw[: len(planned_kw), number] += planned_kw - sites.cars_kw[: len(planned_kw), number]
        import_kw, export_kw = np.split(study.ratings_kw, 2)
        wanted = study.expected[steps].with_p_kw(wanted_kw.clip(-export_kw, import_kw)).generating(sites.generation_kw)
        floor_kw = floors_kw(study.connections, sites.load_kw, sites.load_kw.clip(min=0.0))  # no site puts its load off
        spread_kw = None
        if isinstance(study.policy, ForecastPolicy):
            spread_kw = study.policy.kept_range_kw(sites, study.connections, wanted.p_kw) - wanted.p_kw
            spread_kw[:, :, self.numbers] = 0.0
        stores = [self._store(number, steps) for number in self.numbers]
        self._expected = _Expected(step, wanted, floor_kw, spread_kw, stores)

    def dispatch(self, step: int, measured: Demand | None = None, settings: np.ndarray | None = None) -> np.ndarray:
        """The power that each battery is to draw in `step`. `measured` is what the other sites propose for it."""
        if self._expected is None:
            return np.zeros(len(self.numbers))
        _, wanted, floor_kw, spread_kw, stores = self._expected
        if measured is not None:
            wanted = _starting_with(measured, wanted)
        wanted = wanted.with_p_kw(np.where(np.isin(np.arange(len(self._links)), self.numbers), 0.0, wanted.p_kw))
        if not self._still_holds(step, wanted, stores):
            import_kw, export_kw = np.hsplit(floor_kw, 2)
            watchlist = Watchlist.of(self._study.outlook_in_force())
            hours = self._study.clock.step_hours
            least_kw = wanted.p_kw.clip(-export_kw, import_kw)
            drawn_kva = schedule(watchlist, wanted, least_kw, stores, hours, settings, spread_kw)
            self._first, self._drawn_kva, self._wanted_kw = step, drawn_kva.round(9), wanted.p_kw
            self._stored_kwh = np.column_stack(
                [_stored_kwh(*one, hours) for one in zip(stores, drawn_kva.real.T, strict=True)]
            )
        self.kvar[step] = self._drawn_kva[step - self._first].imag
        return self._drawn_kva[step - self._first].real

    def shown(self, outlook: Outlook, is_scheduled: bool) -> Outlook:
        """For the policy, which takes each battery to follow its schedule, or else to rest."""
        assert outlook.sites is not None
        drawn_kva = np.zeros((len(outlook.demand), len(self.numbers)), complex)
        if is_scheduled:
            ahead_kva = self._drawn_kva[outlook.step - self._first :][: len(drawn_kva)]
            drawn_kva[: len(ahead_kva)] = ahead_kva
        sites, q_kvar = outlook.sites, outlook.demand.q_kvar.copy()
        charging_kw, export_kw = sites.charging_kw.copy(), sites.installed_export_kw.copy()
        # Its credible range is then that one value, or reaches to zero if it may drop out.
        charging_kw[:, self.numbers] = drawn_kva.real
        export_kw[:, self.numbers] = np.maximum(-drawn_kva.real, np.where(sites.dependable[self.numbers], -np.inf, 0.0))
        q_kvar[:, self.numbers] += drawn_kva.imag
        sites = replace(sites, charging_kw=charging_kw, installed_export_kw=export_kw)
        return replace(outlook, sites=sites, demand=replace(outlook.demand, q_kvar=q_kvar))

    def _still_holds(self, step: int, wanted: Demand, stores: list[Store]) -> bool:
        age = step - self._first
        if not 0 <= age < min(self._kept_steps, len(self._wanted_kw)):
            return False
        common = min(len(self._wanted_kw) - age, len(wanted))
        is_alike = np.allclose(self._wanted_kw[age:][:common], wanted.p_kw[:common], rtol=0, atol=_ROUNDING_KW)
        is_linked = all(store.charge_kw[0] + store.discharge_kw[0] > 0 for store in stores)
        stored_kwh = [store.stored_kwh for store in stores]
        is_foreseen = self._study.expected is self._study.demand
        if not (is_foreseen and is_alike and is_linked):
            return False
        return np.allclose(self._stored_kwh[age], stored_kwh, atol=_ROUNDING_KW)

    def _store(self, number: int, steps: slice) -> Store:
        study, link = self._study, self._links[number]
        site, connection = study.sites[number], study.connections[number]
        battery, inverter = site.battery, study.scenario.microgrid[number].inverter
        kva = inverter.kva if inverter and inverter.kva else np.inf
        is_on = site.connected_share[steps] == 1
        is_on[0] &= link.lost is None or not link.lost[steps.start]  # a later loss is not known
        charge_kw = battery.power_kw if battery.charge_power_kw is None else battery.charge_power_kw
        buy_per_kwh, sell_per_kwh = site.tariff.terms(len(site.load_kw))[:2, steps]
        return Store(
            site=number,
            stored_kwh=float(link.operation.last_row[STORED]),
            range_kwh=(battery.soc_min * battery.energy_kwh, battery.soc_max * battery.energy_kwh),
            final_kwh=None if battery.soc_final is None else battery.soc_final * battery.energy_kwh,
            charge_kw=is_on * min(charge_kw, connection.import_max_kw, kva),
            discharge_kw=is_on * min(battery.power_kw, connection.export_max_kw, kva),
            efficiencies=(battery.charge_efficiency, battery.discharge_efficiency),
            buy_per_kwh=buy_per_kwh,
            sell_per_kwh=sell_per_kwh,
            wear_per_kwh=battery.wear_per_kwh,
            kva=kva if inverter and inverter.reactive_mode == "unity" and not study.feeder.is_dc else 0.0,
        )


def support_summary(study: Study, result: ResultData, at_rest: Summary | None) -> SupportSummary:
    """`at_rest` is the summary of the same run with the batteries at rest, if that could be made."""
    sites, hours = {}, study.clock.step_hours
    for number in study.support_sites:
        site, battery = study.sites[number], study.sites[number].battery
        table = result.read_microgrids(site.name)
        discharged_kwh = -hours * float(table.battery_kw.clip(upper=0).sum())
        usable_kwh = battery.discharge_efficiency * battery.energy_kwh * (battery.soc_max - battery.soc_min)
        sites[site.name] = {
            "discharged_kwh": discharged_kwh + 0.0,
            "cycles": discharged_kwh / (usable_kwh or np.inf) + 0.0,
            "reactive_kvarh": hours * float(np.abs(table.get("grid_kvar", 0.0)).sum()),
        }
    return SupportSummary(sites=sites, without=at_rest and harm(at_rest))


def _stored_kwh(store: Store, drawn_kw: np.ndarray, step_hours: float) -> np.ndarray:
    """The energy in the battery before each step."""
    charging, discharging = store.efficiencies
    gained_kwh = step_hours * np.where(drawn_kw > 0, charging * drawn_kw, drawn_kw / discharging)
    return store.stored_kwh + np.cumsum(gained_kwh) - gained_kwh


def _starting_with(now: Demand, later: Demand) -> Demand:
    """`later`, with its first step replaced by `now`."""
    rows = {name: values for name, values in vars(later).items() if isinstance(values, np.ndarray)}
    joined: dict[str, Any] = {name: np.concatenate([getattr(now, name), own[1:]]) for name, own in rows.items()}
    return replace(later, **joined)
