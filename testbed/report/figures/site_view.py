"""What is drawn of a site: its hardest days, as three strips of curves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from testbed.report.figures.drawing import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY

_MOST_STEPS = 1440
_FAR = 10  # times the peak exchange: a limit beyond it would flatten the curve


@dataclass(frozen=True)
class Curve:
    label: str
    colour: str
    values: np.ndarray
    dashed: bool = False


@dataclass(frozen=True)
class Strip:
    label: str
    curves: list[Curve]

    @property
    def extent(self) -> tuple[float, float]:
        values = np.concatenate([[0.0], *(curve.values for curve in self.curves)])
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        return (0.0, 100.0) if self.label.endswith("(%)") else (low, max(high, low + 1))


@dataclass(frozen=True)
class SiteView:
    times: pd.DatetimeIndex
    strips: list[Strip]


def site_view(table: pd.DataFrame, hours: float, days: int = 7) -> SiteView:
    """The days in which the site fell furthest short; failing that, was most curtailed; failing that, was busiest."""
    count = min(len(table), max(round(24 * days / hours), 1), _MOST_STEPS)
    strains = (table.limit_exceeded_kw + table.shed_kw, table.curtailed_kw, table.grid_kw.abs())
    total = np.append(0, np.cumsum(next((s for s in strains if s.any()), strains[-1]).to_numpy()))
    last = len(table) - count
    firsts = np.append(np.arange(0, last, max(min(round(24 / hours), count), 1)), last)
    first = firsts[np.argmax(total[firsts + count] - total[firsts])]
    table = table.iloc[first : first + count]

    def column(name: str) -> np.ndarray:
        return table[name].to_numpy() if name in table else np.zeros(count)

    def present(*curves: Curve) -> list[Curve]:
        return [curve for curve in curves if (np.abs(curve.values) > 1e-6).any()]

    limits_kw = np.array([column("p_max_kw"), column("p_min_kw")])
    far = np.abs(limits_kw) > _FAR * max(np.abs(column("grid_kw")).max(), 1)
    label = "limits, where near" if far.any() else "limits"
    limits = [Curve(label, RED, values, dashed=True) for values in np.where(far, np.nan, limits_kw)]
    exchange = [curve for curve in limits if not np.isnan(curve.values).all()]
    exchange.append(Curve("exchange (+ import)", BLUE, column("grid_kw")))
    assets = present(
        Curve("load served", GREY, column("load_kw") - column("shed_kw")),
        Curve(
            "PV and wind used" if column("wind_kw").any() else "PV used",
            ORANGE,
            column("pv_kw") + column("wind_kw") - column("curtailed_kw"),
        ),
        Curve("curtailed", "#000000", column("curtailed_kw")),
        Curve("battery (+ charging)", GREEN, column("battery_kw")),
        Curve("cars", SKY, column("ev_kw")),
        Curve("generator", PURPLE, column("generator_kw")),
    )
    charge = [Curve("", GREEN, 100 * column("soc"))] if table.soc.notna().any() else []
    strips = [Strip("Grid (kW)", exchange), Strip("On site (kW)", assets), Strip("SoC (%)", charge)]
    return SiteView(table.index, [strip for strip in strips if strip.curves])
