"""What a study returns. docs/results.md explains each key and column."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

import pandas as pd

from testbed.envelopes import envelope_table
from testbed.exports import Exportable

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from testbed.study import Study

FORMAT_VERSION = 1


class RuleSummary(TypedDict):
    name: str
    missed_kwh: float
    missed_steps: int


class VehicleSummary(TypedDict):
    name: str
    visits: int
    short_visits: int
    short_kwh: float


class MicrogridSummary(TypedDict):
    bus: int
    cost: float
    demand_cost: float
    import_kwh: float
    export_kwh: float
    peak_import_kw: float
    load_kwh: float
    pv_kwh: float
    wind_kwh: float
    generator_kwh: float
    curtailed_kwh: float
    limit_exceeded_kwh: float
    shed_kwh: float
    unserved_kwh: float
    ev_short_kwh: float
    soc_end: float | None
    stored_value: float
    curtailed_share: float | None
    firm_short_steps: int
    failed_plans: int
    solver_gap: float | None
    rules: list[RuleSummary]
    vehicles: list[VehicleSummary]


class Summary(TypedDict):
    format_version: int
    name: str
    feeder: str
    start: str
    steps: int
    step_hours: float
    loss_kwh: float
    bare_loss_kwh: float | None
    import_kwh: float
    v_min_pu: float | None
    v_max_pu: float | None
    loading_max_pct: float | None
    violation_steps: int
    violation_causes: dict[str, int]
    failed_steps: int
    pandapower_steps: int
    unsupplied_buses: list[int]
    unsupplied_load_kw: float
    total_cost: float
    microgrids: dict[str, MicrogridSummary]
    jain_index: float | None
    central: NotRequired[dict[str, Any]]
    notes: list[str]
    versions: dict[str, str]


@dataclass(frozen=True, repr=False, eq=False)
class Result(Exportable):
    """A finished study.

    Attributes
    ----------
    summary
        The headline figures, as in summary.json.
    feeder, voltages
        One row a step, indexed by `time`. `voltages` has one column for each supplied bus.
    microgrids
        One row for each step and site, indexed by `time`.
    buses, branches
        One row each, over the whole study.
    scenario
        The scenario as run, with its defaults filled in.
    """

    summary: Summary
    feeder: pd.DataFrame
    microgrids: pd.DataFrame
    voltages: pd.DataFrame
    buses: pd.DataFrame
    branches: pd.DataFrame
    scenario: dict[str, Any]
    _study: Study | None = field(default=None, compare=False)  # of a fresh run
    _limits_cost: pd.Series | None = field(default=None, compare=False)  # of a saved one

    @cached_property
    def limits_cost(self) -> pd.Series:
        """By site: its cost less its cost with no DMS limits. The first use runs the sites again without them."""
        if self._study is None:
            return self._limits_cost
        from testbed.limits_cost import limits_cost

        return limits_cost(self._study, self.microgrids)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table by name. `sites` has the summary's figures for each site."""
        sites = pd.DataFrame(list(self.summary["microgrids"].values()), self.limits_cost.index)
        sites = sites.drop(columns=["rules", "vehicles"], errors="ignore").assign(limits_cost=self.limits_cost)
        over_time = {name: getattr(self, name) for name in ("feeder", "microgrids", "voltages", "limits")}
        return {"sites": sites, "buses": self.buses, "branches": self.branches, **over_time}

    @property
    def limits(self) -> pd.DataFrame:
        """The limits as CSIP-AUS controls: `start`, `duration` in seconds, `opModImpLimW` and `opModExpLimW`."""
        return envelope_table(self.microgrids, len(self.summary["microgrids"]), self.summary["step_hours"])

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the tables and the report, whole or not at all. Returns the folder.

        It must be new, empty, or an earlier result that has not been touched.
        """
        from testbed.folder import save_result

        return save_result(self, Path(folder))

    def network_at(self, when: int | str | datetime) -> pandapowerNet:
        """The feeder at one step, given by its number or its start, with each site's exchange as an `sgen`."""
        from testbed.snapshot import network_at

        return network_at(self, self._study, when)

    def _repr_html_(self) -> str:
        from testbed.report.page import render_brief

        return render_brief(self)

    def __repr__(self) -> str:
        from testbed.report.verdict import verdict

        return f"<Result of {self.summary['name']!r}: {verdict(self).headline}>"
