"""A year with no works and no limits: what the sites would do, and what the feeder would have to carry."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from feeders import Demand
from testbed.building.feeder.network import loss_price
from testbed.building.study import Study, prepare
from testbed.errors import InputError
from testbed.loop.floors import Floors
from testbed.loop.unlimited import run_again
from testbed.scenario import Scenario
from testbed.studies.works.case import Case

_COLUMNS = ("grid_kw", "curtailed_kw", "shed_kw", "cost", "ev_short_kwh")


@dataclass(frozen=True)
class Survey:
    """Totals are over the scenario's own steps.

    Attributes
    ----------
    free
        The sites do as they like.
    floor
        They are held to what no limit may cut: their promises and their own load.
    today
        The feeder with no sites.
    sites
        By name, with no limits: `cost`, `curtailed_kwh`, `short_kwh`, and the mean `buy_per_kwh`.
    """

    free: Case
    floor: Case
    today: Case
    sites: pd.DataFrame
    step_hours: float
    loss_per_kwh: np.ndarray | None
    source_varies: bool


def survey(scenario: Scenario) -> Survey:
    study = prepare(scenario)
    if scenario.feeder.controls == "frozen" and study.feeder.circuit.devices:
        fault = 'feeder.controls: "frozen" would hold taps and capacitors for years; set it to "act" for a plan'
        raise InputError(fault, source=scenario.source)
    steps, hours = study.clock.steps, study.clock.step_hours
    today = free = floor = Case.of(study.feeder, study.demand[:steps], study.bounds)
    columns = _unlimited(study)
    if study.sites:
        today = Case.of(study.bare_feeder, study.today.own, study.bounds)
        wanted_kw = columns["grid_kw"]
        pv_kw = np.column_stack([np.broadcast_to(site.pv_kw, study.clock.reach)[:steps] for site in study.sites])
        free, floor = (
            Case.of(study.feeder, _demand(study, p_kw, pv_kw - columns["curtailed_kw"], wanted_kw), study.bounds)
            for p_kw in (wanted_kw, _at_floors_kw(study, wanted_kw))
        )
    free.check()  # here, where the years run side by side
    totals = {name: np.nansum(values, axis=0) for name, values in columns.items()}
    sites = {
        "cost": totals["cost"],
        "curtailed_kwh": hours * totals["curtailed_kw"],
        "short_kwh": hours * totals["shed_kw"] + totals["ev_short_kwh"],
        "buy_per_kwh": [site.tariff.terms(len(site.load_kw))[0].mean() for site in study.sites],
    }
    price = loss_price(scenario.feeder, study.inputs)
    return Survey(
        free,
        floor,
        today,
        pd.DataFrame(sites, [site.name for site in study.sites], dtype=float),
        hours,
        None if price is None else price[:steps],
        study.demand.source_scale is not None,
    )


def _unlimited(study: Study) -> dict[str, np.ndarray]:
    """Some columns of the sites' table, each as (steps, sites)."""
    columns = {name: np.zeros((study.clock.steps, len(study.sites))) for name in _COLUMNS}
    for part, tables in run_again(study, range(len(study.sites)), study.clock.steps) if study.sites else ():
        for name, column in columns.items():
            for number, table in enumerate(tables):
                column[part, number] = table.get(name, 0.0)
    return columns


def _at_floors_kw(study: Study, wanted_kw: np.ndarray) -> np.ndarray:
    """A site that sheds, or takes no notice of its limits, is taken at its word."""
    steps, series = slice(0, study.clock.steps), study.site_series
    import_kw, export_kw = np.hsplit(Floors(study).over(steps), 2)
    own_kw = series.loads_kw(steps)[0] - series.generation_kw(steps)
    sheds = np.array([table.on_shortfall == "shed" for table in study.scenario.microgrid])
    held_kw = wanted_kw.clip(-export_kw, np.maximum(import_kw, own_kw * ~sheds))
    return np.where([behaviour.ignores_limits for behaviour in study.link_behaviours], wanted_kw, held_kw)


def _demand(study: Study, p_kw: np.ndarray, pv_kw: np.ndarray, wanted_kw: np.ndarray) -> Demand:
    """The export that a site gives up is curtailed from its PV."""
    generation_kw = (pv_kw - (p_kw - wanted_kw).clip(min=0.0)).clip(min=0.0)
    demand = study.demand[: study.clock.steps].with_p_kw(p_kw)
    return demand.generating(generation_kw if demand.inverter_share is None else demand.inverter_share * generation_kw)
