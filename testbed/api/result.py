"""The public face of a result: its data, with what needs the loop, the feeder or the report."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, fields, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from testbed.results.csv_tables import read_csv
from testbed.results.data import ResultData
from testbed.results.folder import read_result, save_result
from testbed.results.geojson import write_geojson

if TYPE_CHECKING:
    from pandapower import pandapowerNet


@dataclass(frozen=True, repr=False, eq=False)
class Result(ResultData):
    """A finished study: `summary`, `scenario`, and the tables that docs/results.md describes."""

    _export_cap_cost: pd.Series | None = None  # of a saved one

    @cached_property
    def limits_cost(self) -> pd.Series:
        """By site: its cost less its cost with no DMS limits. The first use runs the sites again without them."""
        if self._study is None:
            return self._limits_cost
        from testbed.loop.unlimited import limits_cost

        return limits_cost(self._study, self.summary, self._held_back, self._driven, self._unlimited_bills)

    @cached_property
    def export_cap_cost(self) -> pd.Series:
        """By site: what `export_max_kw` costs it, apart from the DMS's limits. The first use runs the sites again."""
        if self._study is not None:
            from testbed.api.export_cap_cost import export_cap_cost

            return export_cap_cost(self._study, self.summary, self.limits_cost, self._driven).rename("export_cap_cost")
        if self._export_cap_cost is not None:
            return self._export_cap_cost
        not_known = [math.nan if capped else 0.0 for capped in self._capped]
        return pd.Series(not_known, self.limits_cost.index, float, "export_cap_cost")

    @property
    def sites(self) -> pd.DataFrame:
        """The summary's figures for each site, `limits_cost`, and `export_cap_cost` if any site has a cap."""
        return super().sites.assign(export_cap_cost=self.export_cap_cost) if any(self._capped) else super().sites

    @property
    def _capped(self) -> list[bool]:
        return ["export_max_kw" in site for site in self.scenario["microgrid"]]

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the tables and the report, whole or not at all. Returns the folder.

        It must be new, empty, or an earlier result that has not been touched.
        """
        from testbed.report.page import render

        return save_result(self, Path(folder), lambda: render(self))

    def network_at(self, when: int | str | datetime) -> pandapowerNet:
        """The feeder at one step, given by its number or its start, with each site's exchange as an `sgen`."""
        from testbed.api.snapshot import network_at

        return network_at(self, self._study, when)

    def opendss_at(self, when: int | str | datetime) -> str:
        """An unbalanced feeder at one step, as an OpenDSS script that solves to the same voltages."""
        from testbed.api.snapshot import opendss_at

        return opendss_at(self, self._study, when)

    def to_geojson(self, path: str | os.PathLike[str], crs: str) -> Path:
        """Write the buses and branches to a new file. `crs` is the system of their coordinates, such as "EPSG:4326"."""
        return write_geojson([(self.summary["feeder"], self)], Path(path), crs)

    def _repr_html_(self) -> str:
        from testbed.report.page import render_brief

        return render_brief(self)

    def __repr__(self) -> str:
        from testbed.report.verdict import verdict

        return f"<Result of {self.summary['name']!r}: {verdict(self).headline}>"


def as_result(data: ResultData) -> Result:
    return Result(**{field.name: getattr(data, field.name) for field in fields(data)})


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read a result folder. Raises `InputError` if it is not one, or is damaged."""
    result = as_result(read_result(folder))
    saved = read_csv(Path(folder) / "sites.csv", ["microgrid"]).set_index("microgrid")
    return replace(result, _export_cap_cost=saved.get("export_cap_cost"))
