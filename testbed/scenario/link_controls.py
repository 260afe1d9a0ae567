"""The `control` tables of Nge et al.'s methods, for PV and a battery that share one converter."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from testbed.errors import InputError
from testbed.scenario.fields import Table, Whole

if TYPE_CHECKING:
    from microgrids import Controller
    from testbed.site_context import SiteContext


class ShadowPriceControl(Table):
    kind: Literal["shadow_price"]
    means: Literal["remaining", "day"] = "remaining"

    def build(self, site: SiteContext) -> Controller:
        from microgrids.shadow_price import ShadowPrice

        _require_losses(site, self.kind)
        return ShadowPrice(_day_starts(site), self.means)


class LagrangeControl(Table):
    kind: Literal["lagrange"]

    def build(self, site: SiteContext) -> Controller:
        from microgrids.lagrange import Lagrange

        _require_losses(site, self.kind)
        return Lagrange(_day_starts(site))


class DynamicProgrammingControl(Table):
    kind: Literal["dynamic_programming"]
    levels: Annotated[Whole, Field(ge=2, le=20_000)] = 1000

    def build(self, site: SiteContext) -> Controller:
        from microgrids.dynamic_programming import DynamicProgramming

        site.battery_for(self.kind)
        return DynamicProgramming(_day_starts(site), self.levels)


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
