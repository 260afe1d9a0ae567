"""One step of a result as a pandapower network, or as an OpenDSS script."""

from __future__ import annotations

from contextlib import suppress
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from feeders import Demand, PowerFlow
from feeders.engines.settling import POSITION
from feeders.model.balanced import runpp_options
from feeders.opendss_export import script_of
from testbed.building.study import Study, prepare
from testbed.errors import InputError
from testbed.loop.network_record import NetworkRecord
from testbed.loop.recording import recorded_demand
from testbed.profiles.clock import in_zone
from testbed.results.data import ResultData
from testbed.scenario import load_scenario

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_NETWORK_KEYS = ("name", "bus", "phases", "connection", "at_load", "inverter", "load_kvar", "replaces_load", "islanded")


def network_at(result: ResultData, study: Study | None, when: int | str | datetime) -> pandapowerNet:
    """Without the `study` that gave the result, its feeder is read again, and checked against the saved voltages."""
    step = _step(result.feeder.index, when)
    study = study or _feeder_again(result)
    demand, flow = _solved_again(result, study, step)
    start: np.ndarray | None = flow.settings[0]
    if not study.feeder.circuit.balanced:
        study, start = _balanced_equivalent(result, study), None
        demand = study.demand[step : step + 1].with_p_kw(demand.p_kw)
    net = study.feeder.network_at(demand, start)
    net.sgen.loc[net.sgen.index[len(net.sgen) - len(study.sites) :], "name"] = [site.name for site in study.sites]
    if runpp_options(net)["init"] == "flat":
        net.user_pf_options["init"] = "flat"
    return net


def opendss_at(result: ResultData, study: Study | None, when: int | str | datetime) -> str:
    step = _step(result.feeder.index, when)
    study = study or _feeder_again(result)
    if study.feeder.circuit.balanced:
        raise InputError("this study is balanced, so its steps are pandapower networks; export to a .json file")
    flow = _solved_again(result, study, step)[1]
    if not flow.converged[0]:
        raise InputError(f"step {step} has no power flow, and so no state to export; choose another")
    return script_of(study.feeder, flow, [site.name for site in study.sites])


def _solved_again(result: ResultData, study: Study, step: int) -> tuple[Demand, PowerFlow]:
    feeder, demand = study.feeder, recorded_demand(study, result, step, step + 1)
    start = feeder.engine_for(demand).first_settings.copy()
    if result.devices is not None:
        saved = result.devices.loc[[result.feeder.index[step]]].set_index("device").position
        for number, device in enumerate(feeder.circuit.devices):
            start[number, POSITION] = saved.get(next(iter(device.names), ""), start[number, POSITION])
    flow = feeder.solve(demand, start=start)
    vm_pu, saved_pu = (
        NetworkRecord(study).bus_voltages(flow)[0],
        result.read_voltages(None, step, step + 1).to_numpy()[0],
    )
    # Earlier releases solved OpenDSS circuits balanced, and reset their devices at every step.
    comparable = "device_operations" in result.summary or (feeder.circuit.balanced and not feeder.circuit.devices)
    if vm_pu.shape != saved_pu.shape or (comparable and not np.allclose(vm_pu, saved_pu, 0, 1e-6, equal_nan=True)):
        raise InputError("the feeder's files have changed since this result was saved; run the study again")
    return demand, flow


def _balanced_equivalent(result: ResultData, study: Study) -> Study:
    with suppress(InputError):
        if study.feeder.network.has_equivalent:
            return _feeder_again(result, model="balanced")
    raise InputError(
        "this feeder is unbalanced, so no pandapower network holds its state; export to a .dss file, or call opendss_at"
    )


def _step(times: pd.DatetimeIndex, when: int | str | datetime) -> int:
    if isinstance(when, int | np.integer):
        if not 0 <= when < len(times):
            raise InputError(f"there is no step {when}; they run from 0 to {len(times) - 1}")
        return int(when)
    try:
        return int(times.get_loc(in_zone(pd.Timestamp(when), times.tz)))
    except (KeyError, ValueError, TypeError):
        raise InputError(f"no step starts at {when}; they run from {times[0]} to {times[-1]}") from None


def _feeder_again(result: ResultData, **changes: str) -> Study:
    scenario = result.scenario
    if scenario["feeder"]["source"].endswith(" in memory>"):
        raise InputError("this result's network was passed in code and not saved; call network_at on a fresh run")
    sites = [{key: site[key] for key in _NETWORK_KEYS if key in site} for site in scenario["microgrid"]]
    return prepare(
        load_scenario({"time": scenario["time"], "feeder": scenario["feeder"] | changes, "microgrid": sites})
    )
