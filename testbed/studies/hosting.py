"""How much PV, or load, each bus can take."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from pydantic import TypeAdapter, ValidationError

from dms.hosting import Hosting
from feeders import Feeder, FeederError, Inverter, Service
from feeders.trip import check_holdable
from testbed.api.running import simulate
from testbed.building.feeder.inverters import build_inverter
from testbed.building.feeder.network import supplied_bus
from testbed.building.study import Study, prepare
from testbed.errors import Faults, InputError, listed
from testbed.fields import Series
from testbed.loop.network_facts import at_sources
from testbed.progress import Progress, silent
from testbed.results.data import ResultData
from testbed.scenario import ScenarioLike, load_scenario
from testbed.scenario.feeder_table import InverterTable
from testbed.studies import hosting_answer as words
from testbed.studies.as_run import at_limits, demand_as_run
from testbed.studies.findings import Findings
from testbed.studies.naming import as_meant

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LARGE_KVA = 1000.0  # for a standard whose curve depends on the size
_DEFAULT_PROFILES = {"pv": "pv_a", "load": 1.0}


def hosting(
    scenario: ScenarioLike,
    kind: Literal["pv", "load"] = "pv",
    *,
    buses: Sequence[int | str] | None = None,
    profile: Any = None,
    curtailment: float = 0.05,
    inverter: Mapping[str, Any] | None = None,
    phases: Sequence[int] | None = None,
    step_limit_pct: float | None = None,
    reverse_limit_kw: float | None = None,
    progress: Progress | None = None,
) -> Findings:
    """Each bus's hosting capacity, taken alone, with the scenario's sites as they run.

    Parameters
    ----------
    buses
        Numbers or names; by default every supplied bus but the sources.
    profile
        Power per kW of capacity: a built-in profile's name, or any series. By default "pv_a" for PV,
        and constant for load.
    curtailment
        The share of its energy that the addition gives up under flexible limits.
    inverter
        The keys of a site's `inverter`, with `kva` for each kW of capacity, by default 1.
    phases
        On an unbalanced feeder, the phases that the addition is on; by default all that its bus has.
    step_limit_pct
        The most that any voltage may jump when the addition trips, with the taps held, in percent of nominal.
    reverse_limit_kw
        The most that may flow back into any one source; 0 forbids reverse flow.
    """
    if kind not in _DEFAULT_PROFILES:
        raise InputError(f'kind "{kind}" is not known; use "pv" or "load"')
    if not 0 <= curtailment < 1:
        raise InputError(f"curtailment is a share from 0 to below 1, such as 0.05, not {curtailment:g}")
    if step_limit_pct is not None and not 0.1 <= step_limit_pct < np.inf:
        raise InputError(f"step_limit_pct is in percent, such as 3, and at least 0.1; not {step_limit_pct:g}")
    if reverse_limit_kw is not None and not 0 <= reverse_limit_kw < np.inf:
        raise InputError(f"reverse_limit_kw is 0, for no reverse flow, or more; not {reverse_limit_kw:g}")
    study = prepare(load_scenario(scenario))
    feeder, clock, progress = study.feeder, study.clock, progress or silent
    faults = Faults(study.scenario.source, FeederError)
    chosen = [] if buses else feeder.buses[~np.isin(feeder.buses, at_sources(feeder))].tolist()
    for bus in buses or ():
        with faults.at("buses"):
            chosen.append(_bus(feeder, bus))
    with faults.at("profile"):
        per_kw, told = _profile(study, _DEFAULT_PROFILES[kind] if profile is None else profile)
    with faults.at("inverter"):
        if inverter is not None and feeder.is_dc:
            raise InputError(f"{feeder.name} is a DC feeder, with no reactive power; leave the inverter out")
        if inverter is not None and feeder.needs_pandapower:
            raise InputError(f"cannot be solved together with {feeder.needs_pandapower[0]}; remove either")
        service = Service(tuple(phases) if phases else None, inverter=None if inverter is None else _inverter(inverter))
    if phases and not (buses or feeder.circuit.balanced):
        chosen = [bus for bus in chosen if set(phases) <= set(feeder.circuit.wiring[bus].live)] or chosen[:1]
    with faults.at("phases"):
        for bus in chosen:
            feeder.pairs_of(bus, Service(tuple(phases) if phases else None))
    if step_limit_pct is not None:
        with faults.at("step_limit_pct"):
            check_holdable(feeder)
    faults.raise_any()

    result = simulate(study, progress)
    held = at_limits(study, result)
    search = Hosting(
        feeder,
        demand_as_run(study, result),
        -per_kw if kind == "pv" else per_kw,
        study.today.dms_bounds,
        service,
        step_limit_pu=None if step_limit_pct is None else step_limit_pct / 100,
        reverse_limit_kw=reverse_limit_kw,
        at_limits=held,
    )
    rows = []
    for done, bus in enumerate(chosen):
        progress("hosting", done, len(chosen))
        found = search.at(bus, curtailment)
        time = None if found.step is None else clock.times[found.step]
        rows.append((found.firm_kw, found.flexible_kw, found.constraint, time))
    table = pd.DataFrame(rows, pd.Index(chosen, name="bus"), ["firm_kw", "flexible_kw", "constraint", "time"])
    table.insert(2, "distance_km", feeder.topology.distance_km)
    table["name"] = result.buses["name"].where(result.buses["name"] != result.buses.index.astype(str))

    what = "PV" if kind == "pv" else "load"
    answer = _mistakable(feeder, buses or ()) + words.answer(study, result, table, what, curtailment, held)
    answer += [f"Each bus is taken alone. The added {what} follows {told}."]
    answer += words.criteria(step_limit_pct, reverse_limit_kw)
    title, draw = f"{study.scenario.name}: hosting capacity for {what}", partial(_figures, result, table, curtailment)
    on_page = {"hosting": words.on_page(table, result)}
    return Findings(title, answer, {"hosting": table}, words.CAPTIONS, draw, "", words.HEADINGS, on_page)


def _bus(feeder: Feeder, typed: int | str) -> int:
    """A whole number is a bus's number; but a circuit's bus of that name, if no bus has the number."""
    names = set(feeder.net.bus.name)
    bus = typed if typed in names else as_meant(typed)
    is_a_name = isinstance(bus, int) and bus not in feeder.net.bus.index and feeder.network.is_a_bus_name(bus)
    return supplied_bus(feeder, str(bus) if is_a_name else bus)


def _mistakable(feeder: Feeder, buses: Sequence[int | str]) -> list[str]:
    """A warning, if a number that was asked for is also the name of another of a circuit's buses."""
    names = feeder.net.bus.name
    numbers = [bus for bus in buses if not isinstance(bus, str) and bus in names.index]
    if not (others := [bus for bus in numbers if feeder.network.is_a_bus_name(bus) and names[bus] != str(bus)]):
        return []
    taken = listed([f'{bus} is bus "{names[bus]}"' for bus in others], 8)
    return [
        f"A whole number is a bus's number, and not its name in the circuit, so {taken}. For the bus of that name, "
        f"""keep it in quotes: --buses "'{others[0]}'"."""
    ]


def _inverter(keys: Mapping[str, Any]) -> Inverter:
    try:
        table = InverterTable.model_validate(dict(keys))
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(": ".join([*map(str, first["loc"]), first["msg"].removeprefix("Value error, ")])) from None
    if table.volt_watt:
        raise InputError("volt-watt curtails, which the flexible capacity stands for; remove volt_watt")
    if table.kva and not 0.5 <= table.kva <= 3:
        raise InputError(f"kva is for each kW of capacity, such as 1.1, not {table.kva:g}")
    return replace(build_inverter(table, _LARGE_KVA), kva=table.kva or 1.0)


def _profile(study: Study, profile: Any) -> tuple[np.ndarray, str]:
    try:
        series = TypeAdapter(Series).validate_python({"profile": profile} if isinstance(profile, str) else profile)
    except ValidationError as error:
        raise InputError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None
    per_kw = study.inputs.reader.read(series)[: study.clock.steps]
    if per_kw.min() < 0 or not 0 < per_kw.max() <= 1.5:
        raise InputError(
            f"runs from {per_kw.min():g} to {per_kw.max():g} in the study, but should be power per kW of capacity: "
            "from 0 to about 1, and not always 0"
        )
    source = study.inputs.reader.describe(series).splitlines()[0]
    return per_kw, f"{source}, which peaks at {per_kw.max():.2f} in the study"


def _figures(result: ResultData, table: pd.DataFrame, curtailment: float) -> dict[str, Figure]:
    from testbed.studies.hosting_figures import figures

    return figures(result, table, curtailment)
