"""From the `rules` of a microgrid's control to the rules that its plans keep."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from microgrids.planning.rules import BatteryRule, DemandResponse, GridRule, Reach, Rule
from testbed.building.site_context import SiteContext
from testbed.profiles.windows import Pieces
from testbed.scenario import rules


def build_rules(tables: Sequence[rules.RuleTable], error: float, site: SiteContext) -> list[Rule]:
    """Those that are enabled. `error` is the share by which net demand may be wrong."""
    named = [(table.name or f"{n} {table.kind}", table) for n, table in enumerate(tables, 1) if table.enabled]  # type: ignore[attr-defined]
    if not named:
        return []
    enabled = [table for _, table in named]
    pieces, (battery_reach, grid_reach) = Pieces.of(enabled, site.clock), _reaches(site)
    built: list[Rule] = []
    for (name, table), inside in zip(named, pieces.inside, strict=True):
        window = pieces.share(inside)
        if isinstance(table, rules.DemandResponseRule):
            built.append(DemandResponse(name, window, table.energy_kwh * table.safety_factor, error))
            continue
        neighbours = _neighbours(table, inside, enabled, pieces)
        if isinstance(table, rules.ForcedRule):
            built.append(BatteryRule(name, window, *_range_kw(table), 0.0, battery_reach, neighbours))
        else:  # no plan holds zero over a band; the centre is the nearest
            band = error if isinstance(table, rules.PeakRule) else 0.0
            built.append(GridRule(name, window, *_range_kw(table), band, grid_reach, neighbours))
    return built


def _range_kw(table: rules.RuleTable) -> tuple[float, float]:
    match table:
        case rules.PeakRule():
            return -np.inf, table.power_kw * table.safety_factor
        case rules.NetZeroRule():
            return 0.0, 0.0
        case rules.ForcedRule():
            power_kw = table.power_kw if table.kind == "charge" else -table.power_kw
            return power_kw, power_kw
    raise TypeError(f"no rule is built from a {type(table).__name__}")


def _reaches(site: SiteContext) -> tuple[Reach, Reach]:
    """Of the battery's power, and of the exchange. Cars come and go, and are not counted on."""
    battery, generator = site.table.battery, site.table.generator
    own = Reach(0.0, 0.0)
    if battery and battery.energy_kwh:
        own = Reach(battery.power_kw, battery.power_kw if battery.charge_power_kw is None else battery.charge_power_kw)
    return own, Reach(own.down_kw + (generator.power_kw if generator else 0.0), own.up_kw)


def _neighbours(
    table: rules.RuleTable, inside: np.ndarray, tables: Sequence[rules.RuleTable], pieces: Pieces
) -> dict[int, np.ndarray]:
    """What the other rules on the same power ask, in the rest of the steps that a rule covers in part."""
    akin = rules.ForcedRule if isinstance(table, rules.ForcedRule) else rules.PeakRule | rules.NetZeroRule
    asked: dict[int, list[tuple[float, float, float]]] = {}
    for piece in np.flatnonzero(~inside & (pieces.share(inside)[pieces.step] > 0)):
        covering = (other for other, there in zip(tables, pieces.inside[:, piece], strict=True) if there)
        if ranges_kw := [_range_kw(other) for other in covering if isinstance(other, akin)]:
            lows_kw, highs_kw = zip(*ranges_kw, strict=True)
            share = pieces.end[piece] - pieces.begin[piece]
            asked.setdefault(int(pieces.step[piece]), []).append((share, max(lows_kw), min(highs_kw)))
    return {step: np.array(rows) for step, rows in asked.items()}
