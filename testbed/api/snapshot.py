"""One step of a result as a pandapower network."""

from __future__ import annotations

from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from feeders.model.circuit import runpp_options
from testbed.building.study import Study, prepare
from testbed.errors import InputError
from testbed.profiles.clock import in_zone
from testbed.results.data import ResultData
from testbed.scenario import load_scenario

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_NETWORK_KEYS = ("name", "bus", "load_kvar", "replaces_load", "islanded")


def network_at(result: ResultData, study: Study | None, when: int | str | datetime) -> pandapowerNet:
    """Without the `study` that gave the result, its feeder is read again, and checked against the saved voltages."""
    step = _step(result.feeder.index, when)
    study = study or _feeder_again(result)
    count = len(study.sites)
    sites = result.read_microgrids(start=step, stop=step + 1)
    demand = study.demand[step : step + 1].with_p_kw(sites.grid_kw.to_numpy())
    vm_pu, saved_pu = study.feeder.solve(demand).vm_pu[0], result.read_voltages(None, step, step + 1).to_numpy()[0]
    if vm_pu.shape != saved_pu.shape or not np.allclose(vm_pu, saved_pu, rtol=0, atol=1e-6, equal_nan=True):
        raise InputError("the feeder's files have changed since this result was saved; run the study again")
    net = study.feeder.network_at(demand)
    net.sgen.loc[net.sgen.index[len(net.sgen) - count :], "name"] = sites.microgrid.to_numpy()
    if runpp_options(net)["init"] == "flat":
        net.user_pf_options["init"] = "flat"
    return net


def _step(times: pd.DatetimeIndex, when: int | str | datetime) -> int:
    if isinstance(when, int | np.integer):
        if not 0 <= when < len(times):
            raise InputError(f"there is no step {when}; they run from 0 to {len(times) - 1}")
        return int(when)
    try:
        return int(times.get_loc(in_zone(pd.Timestamp(when), times.tz)))
    except (KeyError, ValueError, TypeError):
        raise InputError(f"no step starts at {when}; they run from {times[0]} to {times[-1]}") from None


def _feeder_again(result: ResultData) -> Study:
    scenario = result.scenario
    if scenario["feeder"]["source"].endswith(" in memory>"):
        raise InputError("this result's network was passed in code and not saved; call network_at on a fresh run")
    sites = [{key: site[key] for key in _NETWORK_KEYS if key in site} for site in scenario["microgrid"]]
    return prepare(load_scenario({"time": scenario["time"], "feeder": scenario["feeder"], "microgrid": sites}))
