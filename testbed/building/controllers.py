"""From a microgrid's `control` table to its controller."""

from __future__ import annotations

from functools import singledispatch
from typing import Any

from microgrids import Controller, QPController
from microgrids.controllers.baselines import Idle, SelfConsumption
from microgrids.controllers.lagrange import Lagrange
from microgrids.controllers.shadow_price import ShadowPrice
from microgrids.planning.aims import ErrorBand, Flattening, SocTracking, TerminalSoc
from microgrids.planning.formulation import Part
from microgrids.solvers.dynamic_programming import DynamicProgramming
from testbed.building.rules import build_rules
from testbed.building.site_context import SiteContext
from testbed.building.user_code import instantiate
from testbed.errors import InputError
from testbed.scenario import controls, rules


@singledispatch
def build_controller(table: Any, site: SiteContext) -> Controller:
    """Each kind of table registers its builder. Anything else is a controller that was passed in code."""
    return table


@build_controller.register
def _optimising(table: controls.OptimisingControl, site: SiteContext) -> Controller:
    peak = [] if table.peak_kw is None else [rules.PeakRule(kind="peak", name="peak_kw", power_kw=table.peak_kw)]
    parts: list[Part] = [*build_rules([*table.rules, *peak], table.error_band, site)]
    if table.flatten:
        parts.append(Flattening(table.error_band))
    if table.error_band > 0:
        parts.append(ErrorBand(table.error_band, table.error_budget))
    parts += _aims(table, site)
    return QPController(table.horizon, table.horizon_hours, table.solver, tuple(parts), table.form, table.seed)


@build_controller.register
def _baseline(table: controls.BaselineControl, site: SiteContext) -> Controller:
    return Idle() if table.kind == "idle" else SelfConsumption()


@build_controller.register
def _python(table: controls.PythonControl, site: SiteContext) -> Controller:
    return instantiate(table.class_, table.options, "plan")


@build_controller.register
def _shadow_price(table: controls.ShadowPriceControl, site: SiteContext) -> Controller:
    _require_losses(site, table.kind)
    return ShadowPrice(_day_starts(site), table.means)


@build_controller.register
def _lagrange(table: controls.LagrangeControl, site: SiteContext) -> Controller:
    _require_losses(site, table.kind)
    return Lagrange(_day_starts(site))


@build_controller.register
def _dynamic_programming(table: controls.DynamicProgrammingControl, site: SiteContext) -> Controller:
    site.battery_for(table.kind)
    return DynamicProgramming(_day_starts(site), table.levels)


def _aims(table: controls.OptimisingControl, site: SiteContext) -> list[Part]:
    if isinstance(table, controls.SocTrackingControl):
        reference = site.read("control.soc_reference", table.soc_reference, signed=False)
        if reference.max() > 1:
            raise InputError(f"soc_reference is a fraction, so it cannot be {reference.max():g}")
        return [SocTracking(reference, table.soc_weight)]
    if isinstance(table, controls.TerminalSocControl):
        battery = site.battery_for(table.kind)
        days = site.clock.edges.tz_localize(None).normalize()
        soc = battery.soc_initial if table.soc_midnight is None else table.soc_midnight
        return [TerminalSoc(days[1:] != days[:-1], soc, table.soc_weight)]
    return []


def _require_losses(site: SiteContext, kind: str) -> None:
    battery, converter = site.battery_for(kind), site.table.converter
    losses = {
        "battery.loss_per_kw": battery.loss_per_kw,
        "converter.quadratic_per_kw": converter and converter.quadratic_per_kw,
    }
    if missing := " and ".join(key for key, value in losses.items() if not value):
        raise InputError(
            f'kind "{kind}" weighs prices against quadratic losses; set {missing} above 0, '
            'or use kind "dynamic_programming"'
        )


def _day_starts(site: SiteContext) -> tuple[int, ...]:
    days = site.clock.edges[:-1].tz_localize(None).normalize()
    return (0, *((days[1:] != days[:-1]).nonzero()[0] + 1).tolist())
