"""A study's headline figures."""

from __future__ import annotations

import platform
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from testbed.link import FALLBACK
from testbed.result import FORMAT_VERSION, MicrogridSummary, Summary

if TYPE_CHECKING:
    from dms import Connection
    from microgrids import Microgrid, Operation
    from testbed.study import Study

_PACKAGES = ("grid-testbed", "pandapower", "numpy", "scipy", "pandas", "numba", "piqp", "quadprog")


def summarise(
    study: Study,
    feeder: pd.DataFrame,
    microgrids: pd.DataFrame,
    operations: Sequence[Operation],
    by_pandapower: int,
) -> Summary:
    """Steps with no power flow are left out of the feeder's figures. The sites' figures cover every step."""
    hours, count = study.clock.step_hours, len(study.sites)
    sites = {
        connection.name: _site(connection, microgrids.iloc[number::count], operations[number])
        for number, connection in enumerate(study.connections)
    }
    solved = feeder[feeder.converged]
    return Summary(
        format_version=FORMAT_VERSION,
        name=study.scenario.name,
        feeder=study.feeder.name,
        start=feeder.index[0].isoformat(),
        steps=len(feeder),
        step_hours=hours,
        loss_kwh=hours * float(solved.loss_kw.sum()),
        bare_loss_kwh=_number(hours * solved.bare_loss_kw.sum(skipna=False)),
        import_kwh=hours * float(solved.import_kw.sum()),
        v_min_pu=_number(solved.v_min_pu.min()),
        v_max_pu=_number(solved.v_max_pu.max()),
        loading_max_pct=_number(solved.loading_max_pct.max()),
        violation_steps=int(feeder.violation.sum()),
        violation_causes={str(cause): int(n) for cause, n in feeder.violation_cause.value_counts().items()},
        failed_steps=len(feeder) - len(solved),
        pandapower_steps=by_pandapower,
        unsupplied_buses=study.feeder.unsupplied_buses,
        unsupplied_load_kw=study.feeder.unsupplied_load_kw,
        total_cost=sum((site["cost"] for site in sites.values()), 0.0),
        microgrids=sites,
        jain_index=_jain_index(
            [1 - share for site in sites.values() if (share := site["curtailed_share"]) is not None]
        ),
        notes=_notes(study, operations, by_pandapower) + _firm_notes(sites),
        versions=dict(_versions()),
    )


def _site(connection: Connection, table: pd.DataFrame, operation: Operation) -> MicrogridSummary:
    def kwh(power_kw: ArrayLike) -> float:
        return operation.site.step_hours * float(np.sum(power_kw))

    grid_kw, fleet = table.grid_kw.to_numpy(), operation.fleet
    shortfalls = [list(fleet.shortfalls_kwh(car, len(table)).values()) for car in range(len(fleet.vehicles))]
    generated_kwh = kwh(table.pv_kw) + kwh(table.get("wind_kw", 0.0))
    short_kw = np.fmax(connection.firm_import_kw - table.p_max_kw, connection.firm_export_kw + table.p_min_kw)
    by_dms = ~operation.islanded[: len(table)] & (table.p_max_binding != FALLBACK)
    return MicrogridSummary(
        bus=connection.bus,
        cost=float(table.cost.sum()),
        demand_cost=operation.demand_cost(),
        import_kwh=kwh(np.maximum(grid_kw, 0)),
        export_kwh=kwh(np.maximum(-grid_kw, 0)),
        peak_import_kw=float(grid_kw.max(initial=0.0)),
        load_kwh=kwh(table.load_kw),
        pv_kwh=kwh(table.pv_kw),
        wind_kwh=kwh(table.get("wind_kw", 0.0)),
        generator_kwh=kwh(table.get("generator_kw", 0.0)),
        curtailed_kwh=kwh(table.curtailed_kw),
        limit_exceeded_kwh=kwh(table.limit_exceeded_kw),
        shed_kwh=kwh(table.shed_kw),
        unserved_kwh=kwh(table.shed_kw.to_numpy()[operation.islanded[: len(table)]]),
        ev_short_kwh=sum(map(sum, shortfalls), 0.0),
        soc_end=_number(table.soc.iloc[-1]),
        stored_value=_stored_value(operation.site, table.soc.iloc[-1]),
        curtailed_share=kwh(table.curtailed_kw) / generated_kwh if generated_kwh else None,
        firm_short_steps=int((by_dms & (short_kw > 1e-6)).sum()),
        failed_plans=operation.failed_plans,
        solver_gap=float(table.solver_gap.sum()) if "solver_gap" in table and table.solver_gap.notna().any() else None,
        rules=[
            {"name": name, "missed_kwh": float(missed.sum()), "missed_steps": int(np.count_nonzero(missed))}
            for name, missed in operation.missed_rules()
        ],
        vehicles=[
            {
                "name": car.name,
                "visits": len(short),
                "short_visits": sum(map(bool, short)),
                "short_kwh": sum(short, 0.0),
            }
            for car, short in zip(fleet.vehicles, shortfalls, strict=True)
        ],
    )


def _stored_value(site: Microgrid, soc_end: float) -> float:
    """What the battery's gain would deliver, at the mean of the buying and the selling price."""
    battery = site.battery
    delivered_kwh = np.nan_to_num(soc_end - battery.soc_initial) * battery.energy_kwh * battery.discharge_efficiency
    return float(delivered_kwh * site.tariff.terms(len(site.load_kw))[:2].mean())


def _notes(study: Study, operations: Sequence[Operation], by_pandapower: int) -> list[str]:
    feeder, notes = study.feeder, study.notes
    if feeder.needs_pandapower:
        notes.append(f"pandapower solved every step, because the feeder has {', '.join(feeder.needs_pandapower)}.")
    elif by_pandapower and study.scenario.feeder.engine == "fast":
        notes.append(f"Steps that the fast engine could not solve, and gave to pandapower: {by_pandapower}.")
    if buses := feeder.unsupplied_buses:
        listed = ", ".join(map(str, buses[:20])) + (", ..." if len(buses) > 20 else "")
        notes.append(f"Unsupplied and left out, with {feeder.unsupplied_load_kw:,.0f} kW of load: buses {listed}.")
    for operation in operations:
        notes += [f'"{operation.site.name}", in {n} of its plans: {note}.' for note, n in operation.notes.items()]
    return notes


def _firm_notes(sites: dict[str, MicrogridSummary]) -> list[str]:
    return [
        f'The feeder cannot carry the firm or fallback capacity of "{name}" in {site["firm_short_steps"]:,} of the '
        "steps; its limits are lower there."
        for name, site in sites.items()
        if site["firm_short_steps"]
    ]


def _jain_index(shares: list[float]) -> float | None:
    """1 if all sites deliver the same share of their generation, down to 1/n if one alone does."""
    return sum(shares) ** 2 / (len(shares) * sum(share**2 for share in shares)) if any(shares) else None


def _number(value: Any) -> float | None:
    return None if pd.isna(value) else float(value)


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{package: version(package) for package in _PACKAGES}}
