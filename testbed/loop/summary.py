"""A study's headline figures."""

from __future__ import annotations

import platform
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from feeders.notes import Routine
from testbed.errors import listed
from testbed.loop.cut_off import cut_off_sites, unsupplied_kwh, unsupplied_load_kw
from testbed.loop.network_facts import by_name, has_lengths, open_branches
from testbed.results.data import FORMAT_VERSION, MicrogridSummary, StandingBound, Summary

if TYPE_CHECKING:
    from dms import Connection
    from microgrids import Battery, Microgrid, Operation
    from testbed.building.study import Study
    from testbed.loop.binding import BindingTotals
    from testbed.loop.network_record import NetworkRecord
    from testbed.loop.totals import SiteTotals

_PACKAGES = ("grid-testbed", "pandapower", "numpy", "scipy", "pandas", "numba", "piqp", "quadprog")


def summarise(
    study: Study,
    feeder: pd.DataFrame,
    totals: SiteTotals,
    operations: Sequence[Operation],
    network: NetworkRecord,
    binding: BindingTotals,
) -> Summary:
    """Steps with no power flow are left out of the feeder's figures. The sites' figures cover every step."""
    hours = study.clock.step_hours
    sites = {
        connection.name: _site(connection, operations[number], totals, binding, number)
        for number, connection in enumerate(study.connections)
    }
    by_pandapower, devices = network.by_pandapower, network.operations_by_device()
    solved = feeder[feeder.converged]
    return Summary(
        format_version=FORMAT_VERSION,
        name=study.scenario.name,
        feeder=study.feeder.name,
        model=study.feeder.model,
        from_opendss=study.feeder.network.buses_go_by_name,
        has_lengths=has_lengths(study.feeder.network),
        open_branches=open_branches(study.feeder.network),
        start=feeder.index[0].isoformat(),
        steps=len(feeder),
        step_hours=hours,
        loss_kwh=hours * float(solved.loss_kw.sum()),
        bare_loss_kwh=_number(hours * solved.bare_loss_kw.sum(skipna=False)),
        loss_cost=float(solved.loss_cost.sum()) if "loss_cost" in solved else None,
        import_kwh=hours * float(solved.import_kw.sum()),
        delivered_kwh=hours * float(solved.delivered_kw.sum()),
        v_min_pu=_number(solved.v_min_pu.min()),
        v_max_pu=_number(solved.v_max_pu.max()),
        loading_max_pct=_number(solved.loading_max_pct.max()),
        unbalance_max_pct=_number(solved.unbalance_max_pct.max()) if "unbalance_max_pct" in solved else None,
        device_operations=sum(device["operations"] for device in devices.values()),
        bare_device_operations=sum(device["bare_operations"] for device in devices.values()),
        devices=devices,
        hunting_steps=int(feeder.hunting.sum()) if "hunting" in feeder else 0,
        exempt_bounds=[constraint.label for constraint in study.today.exempt],
        bounds_without_room=_bounds_without_room(study, feeder, totals),
        binding_limits=[one | {"name": by_name(study.feeder, [one["bound"]])[0]} for one in binding.ranked()],
        curtailed_kwh_by_cause=binding.by_cause(),
        violation_steps=int(feeder.violation.sum()),
        new_violation_steps=int(feeder.new_violation.sum()),
        standing_bounds=_standing_bounds(study, feeder),
        violation_causes={str(cause): int(n) for cause, n in feeder.violation_cause.value_counts().items()},
        failed_steps=len(feeder) - len(solved),
        pandapower_steps=by_pandapower,
        unsupplied_buses=study.feeder.unsupplied_buses,
        unsupplied_load_kw=unsupplied_load_kw(study),
        unsupplied_kwh=unsupplied_kwh(study, len(feeder), sites),
        unsupplied_sites=cut_off_sites(study),
        total_cost=sum((site["cost"] for site in sites.values()), 0.0),
        microgrids=sites,
        jain_index=_jain_index(
            [1 - share for site in sites.values() if (share := site["curtailed_share"]) is not None]
        ),
        notes=_notes(study, operations, by_pandapower) + _firm_notes(sites) + _price_notes(study, sites),
        routine_notes=[str(note) for note in study.notes if isinstance(note, Routine)],
        versions=dict(_versions()),
    )


def _standing_bounds(study: Study, feeder: pd.DataFrame) -> list[StandingBound]:
    """Only where they bear on the result, since they take further power flows."""
    if not (study.sites and (feeder.violation.any() or study.scenario.dms.existing_violations == "tolerate")):
        return []
    return [
        StandingBound(
            bound=one.label, name=by_name(study.feeder, [one.label])[0], limit=one.bound, worst=worst, unit=one.unit
        )
        for one, worst in study.today.standing
    ]


def _bounds_without_room(study: Study, feeder: pd.DataFrame, totals: SiteTotals) -> dict[str, int]:
    """The bounds that the feeder reaches by itself, and in how many steps each gave some site a limit of zero."""
    bound = pd.Series(np.concatenate(totals.no_room))
    if study.keeps_own_load:  # their limits are zero wherever a site is cut in full
        return {}
    if study.scenario.dms.share in ("max_total", "lifo"):  # which leave some sites nothing even where there is room
        bound = bound[(feeder.violation_cause == "feeder").to_numpy()]
    return {str(label): int(count) for label, count in bound.value_counts().items()}


def _site(
    connection: Connection, operation: Operation, totals: SiteTotals, binding: BindingTotals, number: int
) -> MicrogridSummary:
    def kwh(name: str) -> float:
        return operation.site.step_hours * float(totals.sums[f"{name}_kw"][number])

    fleet, soc_end = operation.fleet, totals.soc_end[number]
    shortfalls = [list(fleet.shortfalls_kwh(car, operation.step).values()) for car in range(len(fleet.vehicles))]
    generated_kwh = kwh("pv") + kwh("wind")
    return MicrogridSummary(
        bus=connection.bus,
        cost=float(totals.sums["cost"][number]),
        demand_cost=operation.demand_cost(),
        import_kwh=kwh("import"),
        export_kwh=kwh("export"),
        peak_import_kw=float(totals.peak_import_kw[number]),
        load_kwh=kwh("load"),
        pv_kwh=kwh("pv"),
        wind_kwh=kwh("wind"),
        generator_kwh=kwh("generator"),
        curtailed_kwh=kwh("curtailed"),
        feeder_curtailed_kwh=float(binding.curtailed_kwh("feeder")[number]),
        limit_exceeded_kwh=kwh("limit_exceeded"),
        shed_kwh=kwh("shed"),
        unserved_kwh=kwh("unserved"),
        ev_short_kwh=sum(map(sum, shortfalls), 0.0),
        soc_end=_number(soc_end),
        stored_value=_stored_value(operation.site, soc_end),
        curtailed_share=kwh("curtailed") / generated_kwh if generated_kwh else None,
        firm_short_steps=int(totals.firm_short_steps[number]),
        fallback_steps=int(totals.fallback_steps[number]),
        failed_plans=operation.failed_plans,
        solver_gap=float(totals.sums["solver_gap"][number]) if totals.has_solver_gap[number] else None,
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


def stored_kwh(battery: Battery, soc_end: float) -> float:
    """What the battery's gain over the study would deliver."""
    return float(np.nan_to_num(soc_end - battery.soc_initial) * battery.energy_kwh * battery.discharge_efficiency)


def _stored_value(site: Microgrid, soc_end: float) -> float:
    """At the mean of the buying and the selling price."""
    return float(stored_kwh(site.battery, soc_end) * site.tariff.terms(len(site.load_kw))[:2].mean())


def _notes(study: Study, operations: Sequence[Operation], by_pandapower: int) -> list[str]:
    feeder, notes = study.feeder, [str(note) for note in study.notes]
    if feeder.needs_pandapower:
        notes.append(f"pandapower solved every step, because the feeder has {', '.join(feeder.needs_pandapower)}.")
    elif by_pandapower and study.scenario.feeder.engine == "fast":
        notes.append(f"Steps that the fast engine could not solve, and gave to pandapower: {by_pandapower}.")
    if study.sites and (exempt := study.today.exempt):
        notes.append(
            f"{len(exempt):,} bounds break on the feeder by itself, and are exempt: they bind no limit, and "
            "the sites may make them worse. The report lists them."
        )
    if buses := feeder.unsupplied_buses:
        names = feeder.net.bus.name[buses]
        is_its_number = (names == names.index.astype(str)) & (not feeder.network.buses_go_by_name)
        unnamed = names.isna() | (names == "") | is_its_number
        called = [bus if unnamed[bus] else f'"{name}"' for bus, name in names.items()]
        notes.append(f"Unsupplied buses ({listed(called, 20)}) are left out, with all that is connected there.")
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


def _price_notes(study: Study, sites: dict[str, MicrogridSummary]) -> list[str]:
    curtailing = (site for site in study.sites if sites[site.name]["curtailed_kwh"] > 0)
    if not any(site.tariff.terms(len(site.load_kw))[:2, : study.clock.steps].min() < 0 for site in curtailing):
        return []
    return [
        "Prices are negative at times, and sites may then curtail by choice. To see what the feeder's limits add, "
        'compare with dms.policy = "none".'
    ]


def _jain_index(shares: list[float]) -> float | None:
    """1 if all sites deliver the same share of their generation, down to 1/n if one alone does."""
    return sum(shares) ** 2 / (len(shares) * sum(share**2 for share in shares)) if any(shares) else None


def _number(value: Any) -> float | None:
    return None if pd.isna(value) else float(value)


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{package: version(package) for package in _PACKAGES}}
