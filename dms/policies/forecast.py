"""One-way operating envelopes: safe while load and generation stay within a margin of the DMS's forecast."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dms.cuts import Share
from dms.policies.rolling import rolling, site_forecast
from dms.policy import Connection, Limits, Outlook, SiteForecast, floors_kw
from dms.sharing.shares import SHARES_OF_NEED, check_share, firm_first, load_first, served_first
from dms.sizing.boxes import Boxes
from dms.sizing.ranges import Ranges


@dataclass(frozen=True)
class ForecastPolicy:
    """Limits that hold over each site's credible range, whatever its battery and cars do.

    A site that is sure to export then relieves the importers and the other phases, which joint limits cannot count on.

    Parameters
    ----------
    share
        "impact" has the least ``Σ cut² / range``, and "proportional" cuts the same share of each range. The others
        are as for `JointPolicy`.
    margin
        The share by which each site's load may exceed its forecast, and its generation fall short.
    """

    share: str = "impact"
    margin: float = 0.2
    feedback = False

    def __post_init__(self) -> None:
        check_share(self.share)
        if not 0 <= self.margin <= 1:
            raise ValueError(f"margin is a share from 0 to 1, such as 0.2, not {self.margin:g}")

    def limits(self, outlook: Outlook) -> Limits:
        return rolling(outlook, partial(self._boxes, outlook))

    def range_kw(self, sites: SiteForecast) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest exchange that each site might want: (steps, sites)."""
        highest_kw = self._raised(sites.load_kw) - (1 - self.margin) * sites.generation_kw + sites.charging_kw
        lowest_kw = np.minimum(-sites.installed_export_kw, highest_kw)
        return lowest_kw, np.where(sites.dependable, highest_kw, np.maximum(highest_kw, 0.0))

    def kept_range_kw(
        self, sites: SiteForecast, connections: Sequence[Connection], wanted_kw: np.ndarray
    ) -> np.ndarray:
        """The part of each range that remains inside the narrowest limits that allow `wanted_kw`: (2, steps, sites)."""
        load_kw = self._raised(sites.load_kw)
        import_kw, export_kw = np.hsplit(floors_kw(connections, load_kw, load_kw.clip(min=0.0)), 2)
        lowest_kw, highest_kw = np.clip(self.range_kw(sites), -export_kw, import_kw)
        return np.array([np.minimum(lowest_kw, wanted_kw), np.maximum(highest_kw, wanted_kw)])

    def _boxes(self, outlook: Outlook, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sites, rule = site_forecast(outlook)[steps], partial(SHARES_OF_NEED[self.share], outlook)
        floor_kw = floors_kw(outlook.connections, sites.load_kw, sites.today_kw)
        ranges = Ranges.between(*self.range_kw(sites), outlook.ratings_kw, floor_kw)
        # A customer may draw its own load also where that is above the forecast, so room for it is set aside first.
        own_kw = floors_kw(outlook.connections, self._raised(sites.load_kw), self._raised(sites.today_kw))
        demand = outlook.demand[steps].generating((1 - self.margin) * sites.generation_kw * sites.dependable)

        def share_at(rows: np.ndarray) -> Share:
            load_kw, served_kw = self._raised(sites.load_kw[rows]), np.maximum(own_kw[rows], outlook.firm_kw)
            # What cars need, and the export that is expected, come before what only might be wanted.
            with_load_kw = np.maximum(served_kw, np.hstack([load_kw, np.zeros_like(load_kw)]))
            expected_kw = np.hstack([load_kw + sites.cars_kw[rows], (sites.generation_kw - sites.load_kw)[rows]])
            as_expected = served_first(np.maximum(expected_kw - with_load_kw, 0.0), rule(), rule())
            then = load_first(load_kw, served_kw, rule(), as_expected)
            return firm_first(outlook, ranges.floor_kw[rows], then, own_kw[rows])

        return Boxes.of(outlook).by_step(demand, ranges, share_at, outlook.load_band, progress=outlook.progress)

    def _raised(self, load_kw: np.ndarray) -> np.ndarray:
        return load_kw + self.margin * np.abs(load_kw)
