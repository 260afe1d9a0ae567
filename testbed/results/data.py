"""What a study returns. docs/results.md explains each key and column."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

import numpy as np
import pandas as pd

from testbed.errors import InputError, listed
from testbed.results.envelopes import envelope_table
from testbed.results.exports import Exportable

if TYPE_CHECKING:
    from testbed.building.study import Study
    from testbed.results.step_tables import StepTable

FORMAT_VERSION = 1
OUT_OF_BAND_PU = 1e-6  # how far past its band a voltage must be to count as a violation
UNBALANCE_LIMIT_PCT = 2.0  # EN 50160
PHASES = (1, 2, 3)
_BATCH_ROWS = 2_000_000

When = int | str | datetime


class RuleSummary(TypedDict):
    name: str
    missed_kwh: float
    missed_steps: int


class VehicleSummary(TypedDict):
    name: str
    visits: int
    short_visits: int
    short_kwh: float


class OpenBranch(TypedDict):
    branch: str
    name: str | None
    from_bus: int
    to_bus: int


class BindingLimit(TypedDict):
    bound: str
    name: NotRequired[str]
    direction: str
    hours: float
    sites: int
    curtailed_kwh: float


class StandingBound(TypedDict):
    bound: str
    name: str
    limit: float
    worst: float
    unit: str  # "pu" or "%"


class SupportSummary(TypedDict):
    sites: dict[str, dict[str, float]]
    without: dict[str, float] | None  # `harm` with the batteries at rest


class DeviceSummary(TypedDict):
    operations: int
    bare_operations: int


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
    feeder_curtailed_kwh: NotRequired[float]
    limit_exceeded_kwh: float
    shed_kwh: float
    unserved_kwh: float
    ev_short_kwh: float
    soc_end: float | None
    stored_value: float
    curtailed_share: float | None
    firm_short_steps: int
    fallback_steps: int
    failed_plans: int
    solver_gap: float | None
    rules: list[RuleSummary]
    vehicles: list[VehicleSummary]


class Summary(TypedDict):
    """A result that an earlier release saved may lack the keys that are not required."""

    format_version: int
    name: str
    feeder: str
    model: NotRequired[str]
    from_opendss: NotRequired[bool]
    has_lengths: NotRequired[bool]
    open_branches: NotRequired[list[OpenBranch]]
    start: str
    steps: int
    step_hours: float
    loss_kwh: float
    bare_loss_kwh: float | None
    loss_cost: NotRequired[float | None]
    import_kwh: float
    delivered_kwh: NotRequired[float]
    unaccounted_kwh: NotRequired[float]
    energy_balance: NotRequired[dict[str, float]]
    v_min_pu: float | None
    v_max_pu: float | None
    loading_max_pct: float | None
    unbalance_max_pct: NotRequired[float | None]
    device_operations: NotRequired[int]
    bare_device_operations: NotRequired[int]
    devices: NotRequired[dict[str, DeviceSummary]]
    hunting_steps: NotRequired[int]
    exempt_bounds: NotRequired[list[str]]
    bounds_without_room: NotRequired[dict[str, int]]
    binding_limits: NotRequired[list[BindingLimit]]
    curtailed_kwh_by_cause: NotRequired[dict[str, float]]
    violation_steps: int
    new_violation_steps: NotRequired[int]
    standing_bounds: NotRequired[list[StandingBound]]
    needed_curtailed_kwh: NotRequired[float | None]
    violation_causes: dict[str, int]
    failed_steps: int
    pandapower_steps: int
    unsupplied_buses: list[int]
    unsupplied_load_kw: float
    unsupplied_kwh: NotRequired[float]
    unsupplied_sites: NotRequired[list[str]]
    total_cost: float
    microgrids: dict[str, MicrogridSummary]
    jain_index: float | None
    central: NotRequired[dict[str, Any]]
    support: NotRequired[SupportSummary]
    notes: list[str]
    routine_notes: NotRequired[list[str]]
    versions: dict[str, str]


def cuts_off_load(summary: Mapping[str, Any]) -> bool:
    return bool(summary["unsupplied_load_kw"] > 0 or summary.get("unsupplied_kwh", 0) > 0)


def harm(summary: Summary) -> dict[str, float]:
    """What a support battery is there to lessen."""
    sites = summary["microgrids"].values()
    return {
        "curtailed_kwh": sum((site["curtailed_kwh"] for site in sites), 0.0),
        "short_kwh": sum((site["shed_kwh"] + site["ev_short_kwh"] for site in sites), 0.0),
        "violation_steps": summary["violation_steps"],
    }


@dataclass(frozen=True, repr=False, eq=False)
class ResultData(Exportable):
    """The tables and figures of a finished study.

    Attributes
    ----------
    summary
        The headline figures, as in summary.json.
    feeder
        One row a step, indexed by `time`.
    buses, branches
        One row each, over the whole study.
    scenario
        The scenario as run, with its defaults filled in.
    devices
        Where there are controlled taps or capacitors: one row for each at each step, indexed by `time`.
    """

    summary: Summary
    feeder: pd.DataFrame
    buses: pd.DataFrame
    branches: pd.DataFrame
    scenario: dict[str, Any]
    _microgrids: StepTable
    _voltages: StepTable
    _study: Study | None = field(default=None, compare=False)  # of a fresh run
    _held_back: np.ndarray = field(default_factory=lambda: np.empty(0, bool), compare=False)  # likewise
    _unlimited_bills: np.ndarray | None = field(default=None, compare=False, kw_only=True)  # likewise
    _driven: tuple[int, ...] = field(default=(), compare=False)  # likewise: the sites driven from outside
    _limits_cost: pd.Series | None = field(default=None, compare=False)  # of a saved one
    _phase_voltages: StepTable | None = None
    devices: pd.DataFrame | None = None

    @cached_property
    def microgrids(self) -> pd.DataFrame:
        """One row for each step and site, indexed by `time`. A large study's is read from disk on first use."""
        return self._microgrids.read()

    @cached_property
    def voltages(self) -> pd.DataFrame:
        """One row a step, and one column for each supplied bus. A large study's is read from disk on first use."""
        return self._voltages.read()

    @cached_property
    def phase_voltages(self) -> pd.DataFrame | None:
        """Of an unbalanced study: one row a step, and one column for each node, in pu to ground."""
        return self._phase_voltages and self._phase_voltages.read()

    def read_microgrids(
        self,
        names: str | Sequence[str] | None = None,
        start: When | None = None,
        stop: When | None = None,
        columns: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Part of `microgrids`, without loading the rest. `start` and `stop` are steps or times; `stop` is left out."""
        sites = pd.Index(list(self.summary["microgrids"]))
        rows = None if names is None else _places(sites, [names] if isinstance(names, str) else names, "site")
        _places(self._microgrids.columns, [] if columns is None else columns, "column")
        return self._microgrids.read(self._steps(start, stop), rows, columns)

    def read_voltages(
        self, buses: Sequence[int] | None = None, start: When | None = None, stop: When | None = None
    ) -> pd.DataFrame:
        """Part of `voltages`, without loading the rest."""
        _places(self._voltages.columns, [] if buses is None else buses, "supplied bus")
        return self._voltages.read(self._steps(start, stop), columns=buses)

    def voltage_stretches(self) -> Iterator[tuple[int, pd.DataFrame]]:
        """All of `voltages` in pieces of a bounded size, each with the number of its first step."""
        first = 0
        for piece in self._voltages.pieces():
            yield first, piece
            first += len(piece)

    def site_batches(
        self, names: Sequence[str] | None = None, columns: Sequence[str] | None = None
    ) -> Iterator[tuple[Sequence[str], pd.DataFrame]]:
        """`microgrids` in pieces of a bounded size: some sites' names, and their rows over the whole study."""
        names = list(self.summary["microgrids"]) if names is None else names
        count = max(_BATCH_ROWS // len(self.feeder), 1)
        for first in range(0, max(len(names), 1), count):
            batch = names[first : first + count]
            yield batch, self.read_microgrids(batch, columns=columns)

    @property
    def limits_cost(self) -> pd.Series:
        """By site: its cost less its cost with no DMS limits."""
        return self._limits_cost

    @property
    def sites(self) -> pd.DataFrame:
        """The summary's figures for each site, and `limits_cost`."""
        sites = pd.DataFrame(list(self.summary["microgrids"].values()), self.limits_cost.index)
        return sites.drop(columns=["rules", "vehicles"], errors="ignore").assign(limits_cost=self.limits_cost)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table by name, all in memory."""
        names = ("sites", "buses", "branches", "feeder", "microgrids", "voltages", "limits")
        tables = {name: getattr(self, name) for name in (*names, "phase_voltages", "devices")}
        return {name: table for name, table in tables.items() if table is not None}

    @property
    def support_sites(self) -> list[str]:
        """Those whose battery the DMS dispatched. They have set points, and so no rows in `limits`."""
        return list(self.summary["support"]["sites"]) if "support" in self.summary else []

    @property
    def limits(self) -> pd.DataFrame:
        """The limits as CSIP-AUS controls: `start`, `duration` in seconds, `opModImpLimW` and `opModExpLimW`."""
        return pd.concat(self._limit_pieces())

    def _limit_pieces(self) -> Iterator[pd.DataFrame]:
        for names, rows in self.site_batches(columns=["p_min_kw", "p_max_kw"]):
            table = envelope_table(rows, np.array(names, dtype=object), self.summary["step_hours"])
            yield table[~table.index.isin(self.support_sites)]

    def _steps(self, start: When | None, stop: When | None) -> slice:
        """Each end is a step's number, or the first step that starts at or after a time."""
        times = self.feeder.index

        def step(when: When | None) -> int | None:
            if when is None or isinstance(when, int | np.integer):
                return when
            try:
                time = pd.Timestamp(when)
                time = time if time.tz else time.tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward")
                return int(times.searchsorted(time))
            except (ValueError, TypeError):
                raise InputError(f"{when!r} is no time of this study; give a step, or one like {times[0]}") from None

        return slice(step(start), step(stop))


def _places(known: pd.Index, wanted: Sequence[Any], what: str) -> list[int]:
    places = known.get_indexer(list(wanted)).tolist()
    if -1 in places:
        some = listed(known, 8)
        raise InputError(f"this result has no {what} {list(wanted)[places.index(-1)]!r}; it has {some or 'none'}")
    return places
