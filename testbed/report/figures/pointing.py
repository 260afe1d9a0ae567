"""What a page shows when the reader points at a bus or a branch. templates/pointing.js shows it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from testbed.errors import listed
from testbed.report.names import Names, capital
from testbed.report.words import amount
from testbed.results.data import ResultData

if TYPE_CHECKING:
    from testbed.report.figures.sketch import Sketch

_GRID = 10_000  # units across a figure; pointing.js has the same

Target = tuple[str, np.ndarray]  # the text, and one point or a path of them: (points, 2)


class PointedFigure(Figure):
    """A figure with `targets` on its first axes. Of two in one place, the later is shown."""

    targets: Callable[[], list[Target]] = staticmethod(list)

    def targets_on_grid(self) -> list[list[str | int]]:
        """For each target its text, and then x and y of each point from the top left corner."""
        found = self.targets()
        dots = self.axes[0].transData.transform(np.vstack([np.empty((0, 2)), *(points for _, points in found)]))
        dots[:, 1] = self.bbox.height - dots[:, 1]
        numbers = iter(np.rint(dots * _GRID / self.bbox.width).astype(int).ravel().tolist())
        return [[text, *(next(numbers) for _ in range(points.size))] for text, points in found]


def targets(result: ResultData, drawn: Sketch, buses: list[int], told: Mapping[int, str]) -> list[Target]:
    names, branches, dead = Names(result), _branch_figures(result), set(drawn.dead)
    found = []
    for link in drawn.links:
        if link.branch:
            lines = [capital(names.branch(link.branch)), "Open" if link.is_open else branches[link.branch]]
            found.append(("\n".join(lines), link.path))
    for bus in buses:
        lines = [capital(names.bus(bus)), "Cut off" if bus in dead else told.get(bus, "")]
        found.append(("\n".join(lines).strip(), drawn.at([bus])))
    return found


def sites_by_bus(result: ResultData) -> dict[int, list[str]]:
    sites = defaultdict(list)
    for name, site in result.summary["microgrids"].items():
        sites[site["bus"]].append(name)
    return sites


def bus_figures(result: ResultData) -> dict[int, str]:
    sites, hours = sites_by_bus(result), result.summary["step_hours"]
    told = {}
    for bus, row in result.buses[result.buses.v_min_pu.notna()].to_dict("index").items():
        lines = [f"{row['v_min_pu']:.4f} to {row['v_max_pu']:.4f} pu of {row['vn_kv']:.4g} kV"]
        if steps := row.get("out_of_band_steps"):
            lines.append(f"Out of its band for {amount(steps * hours)} h")
        if row.get("unbalance_max_pct", np.nan) >= 0:
            lines.append(f"Unbalance up to {row['unbalance_max_pct']:.2f}%")
        if customers := row.get("customers"):
            lines.append(f"Customers: {customers:,.0f}")
        if bus in sites:
            lines.append(f"Sites: {listed(sites[bus], 4)}")
        told[bus] = "\n".join(lines)
    return told


def _branch_figures(result: ResultData) -> dict[str, str]:
    table = result.branches
    return {
        branch: f"Loses {amount(loss_kwh)} kWh"
        + ("" if np.isnan(loading_pct) else f"\nLoaded up to {loading_pct:.1f}%")
        for branch, loss_kwh, loading_pct in zip(table.index, table.loss_kwh, table.loading_max_pct, strict=True)
    }
