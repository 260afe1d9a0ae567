"""Run a study under central dispatch: plan, replay through the plant, and report."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np

from microgrids import Horizon, Operation, Plan
from microgrids.planning.program import SolverError
from testbed.central.last_visits import as_their_sites_leave_them
from testbed.central.network import Network, Relaxation
from testbed.errors import Faults, InputError
from testbed.loop.recording import Recording
from testbed.progress import Progress

if TYPE_CHECKING:
    from microgrids.planning.formulation import Part
    from testbed.building.study import Study
    from testbed.results.data import ResultData

# In one horizon. A relaxation's size is steps × (nodes + 3 × sites), and the SDP's is steps × nodes⁴.
MOST_SITE_STEPS, MOST_NODE_STEPS, MOST_RELAXED_SIZE, MOST_SDP_SIZE = 35_000, 2_000_000, 100_000, 70_000_000
MOST_SITE_PAIRS = 2_000_000  # steps × sites², where losses are part of the objective
MOST_HORIZONS = 50  # of the greatest size, in a receding study
LINEARISED = "linearised"


@dataclass
class _Follower:
    """A site's controller that does as it is told."""

    horizon_hours: float
    parts: tuple[Part, ...]
    told: Plan = field(default_factory=lambda: Plan(0.0))

    def plan(self, horizon: Horizon) -> Plan:
        return self.told


@dataclass
class _Log:
    """What the plans expected, and how they came about."""

    vm_pu: list[np.ndarray] = field(default_factory=list)
    ratios: list[float] = field(default_factory=list)
    notes: Counter[str] = field(default_factory=Counter)
    iterations: int = 0
    lower_bound: float | None = None


def run_central(study: Study, progress: Progress) -> ResultData:
    """Dispatch every site from the centre. Raises `InputError` for a study that it cannot take."""
    table, clock = study.scenario.central, study.clock
    whole = table.horizon == "whole"
    hours = clock.reach * clock.step_hours if whole else table.horizon_hours
    followers = [_Follower(hours, tuple(getattr(site.controller, "parts", ()))) for site in study.sites]
    operations = []
    for site, follower, connection in zip(study.sites, followers, study.connections, strict=True):
        operation = Operation(replace(site, controller=follower, forecasts={} if whole else site.forecasts))
        ratings_kw = -connection.export_max_kw, connection.import_max_kw
        operation.set_limits(0, *(np.full(clock.reach, kw) for kw in ratings_kw))
        operations.append(operation)

    model: str = "cone" if table.model == "auto" else table.model
    price_per_kwh, faults = np.zeros(clock.reach), Faults(study.scenario.source)
    if table.objective == "source" and table.source_price_per_kwh is not None:
        price_per_kwh = study.inputs.read("central.source_price_per_kwh", table.source_price_per_kwh, "per_kwh")
        study.inputs.faults.raise_any()
    log = _Log()
    if operations:
        with faults.at("dms.policy"):
            if not (find_spec("cvxpy") and find_spec("clarabel")):
                raise InputError('central dispatch needs cvxpy and Clarabel; pip install -e ".[central]" in the clone')
            if features := study.feeder.needs_pandapower:
                raise InputError(f'central dispatch cannot model {", ".join(features)}; remove them, or use "active"')
        with faults.at("central"):
            _check_size(study, operations[0].horizon_steps)
            relaxation = _relaxation(study, operations[0].horizon_steps)
        faults.raise_any()
        model = relaxation.model if relaxation else LINEARISED
        try:
            log = _dispatch(study, relaxation, price_per_kwh, list(zip(operations, followers, strict=True)), progress)
        except SolverError as error:
            fault = f"central: {error} at step {operations[0].step}; try a shorter horizon, or another dms.policy"
            raise InputError(fault, source=study.scenario.source) from error

    recording = Recording(study, operations)
    recording.add(np.full((2, clock.steps, len(operations)), "", dtype=object), progress)
    result = recording.result(progress, was_warned=True)
    cost = _replayed_cost(study, result, price_per_kwh)
    gaps = abs(np.vstack(log.vm_pu) - result.voltages.to_numpy()) if log.vm_pu else np.zeros(1)
    result.summary["central"] = {
        "objective": table.objective,
        "model": model,
        "horizon": table.horizon,
        "cost": cost,
        "lower_bound": log.lower_bound if operations else cost,
        "iterations": log.iterations,
        "eigenvalue_ratio": max(log.ratios, default=None),
        "voltage_gap_pu": float(np.nan_to_num(gaps).max()),
    }
    result.summary["notes"] += _notes(study, log)
    exported_kwh = -clock.step_hours * float(result.feeder.import_kw.clip(upper=0).sum())
    if not table.source_may_export and exported_kwh > 1e-6 * clock.step_hours * result.feeder.import_kw.abs().sum():
        result.summary["notes"].append(
            f"The source took back {exported_kwh:,.1f} kWh in the replay, although source_may_export is false: "
            "the plan holds that bound, but no plant corrects for a wrong forecast of it. The cost counts this energy."
        )
    return result


def _dispatch(
    study: Study,
    relaxation: Relaxation | None,
    price_per_kwh: np.ndarray,
    sites: list[tuple[Operation, _Follower]],
    progress: Progress,
) -> _Log:
    from testbed.central.optimum import optimise
    from testbed.central.problem import Problem

    log, steps, whole = _Log(), study.clock.steps, study.scenario.central.horizon == "whole"
    stride = steps if whole else 1
    # A receding horizon has no bound to report, and on AC its last plan is a better start than the relaxation.
    relaxation = relaxation if whole or study.feeder.is_dc else None
    grid_kw, settings = np.zeros((1, len(sites))), None
    for step in range(0, steps, stride):
        progress("central dispatch", step, steps)
        horizons = [operation.horizon() for operation, _ in sites]
        if whole and study.clock.reach == steps:
            horizons = as_their_sites_leave_them(study, horizons)
        problem = Problem(study, horizons, price_per_kwh, settings)
        one_step_on = np.minimum(np.arange(problem.steps) + 1, len(grid_kw) - 1)  # the last plan is the first guess
        optimum = optimise(problem, relaxation, grid_kw[one_step_on])
        grid_kw, settings = problem.grid_kw(optimum.schedule.x), optimum.settings
        for (operation, follower), plan in zip(sites, problem.plans(optimum.schedule.x), strict=True):
            follower.told = plan if whole else plan.first_step()
            operation.advance(step + stride)
        log.vm_pu.append(optimum.schedule.vm_pu[:stride])
        log.ratios += [] if optimum.eigenvalue_ratio is None else [optimum.eigenvalue_ratio]
        log.notes.update(optimum.notes)
        log.iterations += optimum.iterations
        log.lower_bound = optimum.lower_bound if whole and problem.steps == steps else None
    return log


def _relaxation(study: Study, steps: int) -> Relaxation | None:
    """The relaxation that the scenario asks for. Under "auto" that is the cone, or None where it does not apply."""
    from testbed.central.problem import base_kw

    model, nodes = study.scenario.central.model, study.feeder.circuit.nodes
    if model == LINEARISED:
        return None
    if model == "sdp" and not study.feeder.is_dc:
        raise InputError(f'model = "sdp" is for DC feeders, and {study.feeder.name} is AC; use "cone"')
    if model == "sdp" and steps > (most := MOST_SDP_SIZE // nodes**4):
        raise InputError(f'with {nodes:,} nodes the SDP may have {most:,} steps, not {steps:,}; use model = "cone"')
    try:
        if steps > (most := MOST_RELAXED_SIZE // (nodes + 3 * len(study.sites))):
            raise InputError(f'here a relaxation may have {most:,} steps; shorten the study, or use model = "auto"')
        return Relaxation(Network.of(study.feeder, study.demand, base_kw(study)), "sdp" if model == "sdp" else "cone")
    except InputError:
        if model == "auto":
            return None
        raise


def _check_size(study: Study, steps: int) -> None:
    table, nodes, sites = study.scenario.central, study.feeder.circuit.nodes, len(study.sites)
    most = min(MOST_SITE_STEPS // sites, MOST_NODE_STEPS // nodes)
    if table.objective != "sites" and not study.feeder.circuit.balanced:
        most = min(most, MOST_SITE_PAIRS // sites**2)
    what = f"with {nodes:,} nodes and {sites:,} sites"
    if steps > most:
        remedy = 'shorten the study, or set horizon = "receding" with fewer horizon_hours'
        raise InputError(f"{what} one horizon may have {most:,} steps, not {steps:,}; {remedy}")
    if table.horizon == "receding" and study.clock.steps > (most := MOST_HORIZONS * most // steps):
        raise InputError(f"{what} this horizon may recede for {most:,} steps; shorten the study or horizon_hours")


def _replayed_cost(study: Study, result: ResultData, price_per_kwh: np.ndarray) -> float:
    objective, hours = study.scenario.central.objective, study.clock.step_hours
    if objective != "source":
        return result.summary["total_cost"] if objective == "sites" else result.summary["loss_kwh"]
    cost = hours * np.nansum(price_per_kwh[: study.clock.steps] * result.feeder.import_kw.to_numpy())
    for number, site in enumerate(study.sites):
        table = result.microgrids.iloc[number :: len(study.sites)]
        cost += site.battery.cost(table.battery_kw.to_numpy(), hours).sum()
        cost += site.generator.cost(np.asarray(table.get("generator_kw", 0.0)), hours).sum()
    return float(cost)


def _notes(study: Study, log: _Log) -> list[str]:
    whole = study.scenario.central.horizon == "whole"
    notes = [f"Central dispatch{'' if whole else f', in {n} of its plans'}: {note}." for note, n in log.notes.items()]
    if whole and any(site.forecasts for site in study.sites):
        notes.append(
            'Central dispatch over the whole study sees the truth; central.horizon = "receding" uses forecasts.'
        )
    if any(site.promised_import_kw or site.promised_export_kw for site in study.connections):
        notes.append("Central dispatch issues no limits, and may schedule a site below what it is promised.")
    if any(table.inverter and table.inverter.volt_watt for table in study.scenario.microgrid):
        notes.append("Central dispatch leaves volt-watt to the inverters, and does not price what that curtails.")
    if lossy := [f'"{site.name}"' for site in study.sites if any(site.converter) or site.battery.loss_per_kw]:
        notes.append(f"Central dispatch plans without the converter's loss and loss_per_kw at {', '.join(lossy)}.")
    return notes
