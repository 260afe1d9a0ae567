"""Solve the feeder under the sites' exchange, and turn the run into tables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from feeders import Demand
from microgrids import Operation
from testbed.causes import OVERLOADED_PCT, broken_bounds, causes
from testbed.result import Result
from testbed.study import Study
from testbed.summary import summarise

_CHUNK_VALUES = 2_000_000
_SLOW_CHUNK_STEPS = 48
_SITE_COLUMNS = (
    *("load_kw", "pv_kw", "curtailed_kw", "battery_kw", "soc", "grid_kw", "p_min_kw", "p_max_kw", "cost"),
    *("shed_kw", "limit_exceeded_kw"),
)
_BALANCE_COLUMNS = ("wind_kw", "ev_kw", "generator_kw", "converter_loss_kw")  # zero at a site without the asset


def record(
    study: Study,
    operations: Sequence[Operation],
    bindings: np.ndarray,
    progress: Callable[[str, int, int], None],
) -> Result:
    """`bindings` (2, steps, sites) says what set each P_min and P_max."""
    times = study.clock.times[: bindings.shape[1]]
    microgrids = _microgrid_table(study, times, operations, bindings)
    shape = (len(times), len(operations))
    columns = ("grid_kw", "p_min_kw", "p_max_kw", "limit_exceeded_kw")
    grid_kw, p_min_kw, p_max_kw, exceeded_kw = (microgrids[name].to_numpy().reshape(shape) for name in columns)
    allowed_kw = np.where(exceeded_kw > 0, np.fmin(np.fmax(grid_kw, p_min_kw), p_max_kw), grid_kw)
    demand = study.demand[: len(times)].with_p_kw(grid_kw)

    slow = study.feeder.needs_pandapower or study.scenario.feeder.engine == "pandapower"
    chunk = _SLOW_CHUNK_STEPS if slow else max(1, _CHUNK_VALUES // len(study.feeder.buses))
    parts = []
    for first in range(0, len(times), chunk):
        progress("power flow", first, len(times))
        steps = slice(first, min(first + chunk, len(times)))
        parts.append(_solve(study, demand[steps], study.expected[steps], allowed_kw[steps]))
    progress("power flow", len(times), len(times))

    feeder = pd.concat([part.feeder for part in parts]).set_axis(times)
    buses = pd.Index(study.feeder.buses, name="bus")
    voltages = pd.DataFrame(np.vstack([part.vm_pu for part in parts]), times, buses, copy=False)
    summary = summarise(study, feeder, microgrids, operations, sum(part.by_pandapower for part in parts))
    return Result(
        summary=summary,
        feeder=feeder,
        microgrids=microgrids,
        voltages=voltages,
        buses=_bus_table(study, voltages, parts),
        branches=_branch_table(study, parts),
        scenario=study.scenario.model_dump(mode="json", by_alias=True, exclude_none=True, fallback=repr),
        _study=study,
    )


@dataclass(frozen=True)
class _Part:
    """What is kept of a stretch of steps."""

    feeder: pd.DataFrame
    vm_pu: np.ndarray
    bare_vm_sum_pu: np.ndarray
    bare_steps: int
    branch_loss_sum_kw: np.ndarray
    branch_peak_pct: np.ndarray
    branch_overloads: np.ndarray
    by_pandapower: int


def _solve(study: Study, demand: Demand, expected: Demand, allowed_kw: np.ndarray) -> _Part:
    feeder = study.feeder
    flow = feeder.solve(demand, study.scenario.feeder.engine)
    own_load, row = Demand.of(demand.load_scale, group_scale=demand.group_scale).distinct()
    bare = study.bare_feeder.solve(own_load)
    compared = np.bincount(row[flow.converged], minlength=len(bare)) * bare.converged

    broken = broken_bounds(study, flow)
    steps, failed = np.arange(len(flow)), ~flow.converged
    low, high = flow.vm_pu.argmin(axis=1), flow.vm_pu.argmax(axis=1)
    loading_pct = np.column_stack([np.zeros(len(flow)) - 1, np.nan_to_num(flow.loading_pct, nan=-2.0)])
    hottest = loading_pct.argmax(axis=1)
    table = {
        "import_kw": flow.import_kw,
        "loss_kw": flow.loss_kw,
        "v_min_pu": flow.vm_pu[steps, low],
        "v_min_bus": pd.arrays.IntegerArray(feeder.buses[low], failed.copy()),
        "v_max_pu": flow.vm_pu[steps, high],
        "v_max_bus": pd.arrays.IntegerArray(feeder.buses[high], failed.copy()),
        "loading_max_pct": np.where(hottest > 0, loading_pct[steps, hottest], np.nan),
        "converged": flow.converged,
        "loading_max_branch": np.array([None, *feeder.branches.index], dtype=object)[hottest],
        "violation": broken.any(axis=1),
        "violation_cause": causes(study, broken, demand, expected, allowed_kw),
        "bare_loss_kw": bare.loss_kw[row],
    }
    return _Part(
        feeder=pd.DataFrame(table),
        vm_pu=flow.vm_pu,
        bare_vm_sum_pu=compared @ np.nan_to_num(bare.vm_pu),
        bare_steps=int(compared.sum()),
        branch_loss_sum_kw=flow.branch_loss_kw[flow.converged].sum(axis=0),
        branch_peak_pct=np.fmax.reduce(flow.loading_pct),
        branch_overloads=(flow.loading_pct > OVERLOADED_PCT).sum(axis=0),
        by_pandapower=int(flow.by_pandapower.sum()),
    )


def _microgrid_table(
    study: Study, times: pd.DatetimeIndex, operations: Sequence[Operation], bindings: np.ndarray
) -> pd.DataFrame:
    tables = [operation.table() for operation in operations]
    columns = {"microgrid": np.tile(np.array([site.name for site in study.sites], dtype=object), len(times))}
    for name in dict.fromkeys([*_SITE_COLUMNS, *(name for table in tables for name in table)]):
        absent = np.full(len(times), 0.0 if name in _BALANCE_COLUMNS else np.nan)
        columns[name] = np.array([table.get(name, absent) for table in tables], dtype=float).T.ravel()
    islanded = np.array([operation.islanded[: len(times)] for operation in operations], dtype=bool).T.ravel()
    for limit, binding in zip(("p_min", "p_max"), bindings, strict=True):
        columns[f"{limit}_kw"][np.isinf(columns[f"{limit}_kw"])] = np.nan
        columns[f"{limit}_binding"] = np.where(binding == "", np.array(None), binding).ravel()
        columns[f"{limit}_binding"][islanded] = "islanded"
    return pd.DataFrame(columns, index=times.repeat(len(operations)), copy=False)


def _bus_table(study: Study, voltages: pd.DataFrame, parts: list[_Part]) -> pd.DataFrame:
    feeder = study.feeder
    bare_steps = sum(part.bare_steps for part in parts) or np.nan
    names = feeder.net.bus.name.dropna().astype(str)
    table = feeder.topology.assign(
        name=names[names != ""],
        vn_kv=feeder.net.bus.vn_kv,
        v_min_pu=voltages.min(),
        v_mean_pu=voltages.mean(),
        v_max_pu=voltages.max(),
        bare_v_mean_pu=pd.Series(sum(part.bare_vm_sum_pu for part in parts) / bare_steps, feeder.buses),
    )
    return table.assign(name=table["name"].astype(object).where(table["name"].notna(), None))


def _branch_table(study: Study, parts: list[_Part]) -> pd.DataFrame:
    return study.feeder.branches[["from_bus", "to_bus"]].assign(
        loss_kwh=study.clock.step_hours * sum(part.branch_loss_sum_kw for part in parts),
        loading_max_pct=np.fmax.reduce([part.branch_peak_pct for part in parts]),
        overloaded_steps=sum(part.branch_overloads for part in parts),
    )
