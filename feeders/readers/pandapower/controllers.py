"""A network's controllers: those that only replay a profile, and those that cannot run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from feeders.demand import POWER_COLUMNS
from feeders.errors import FeederError
from feeders.model.columns import flags, named
from feeders.readers.network import Schedule

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def settle_controllers(net: pandapowerNet) -> tuple[list[Schedule], list[str]]:
    """The elements' own profiles, and notes. The controllers that held those profiles are switched off.

    They act only inside pandapower's `run_timeseries`, so in `runpp` their elements would never change.
    """
    from pandapower.control import ConstControl, PQController

    controllers = net.controller
    active = flags(controllers, "in_service")
    schedules: list[Schedule] = []
    notes = []
    resting = pd.Series(False, controllers.index)
    for index, controller in controllers.object[active].items():
        if type(controller) is ConstControl:  # its subclasses act on the power flow
            controllers.at[index, "in_service"] = False
            if controller.data_source is None:
                continue
            if found := _schedules(net, controller):
                schedules += found
            else:
                notes.append(
                    f"controller {index}: its profile of {controller.element}.{controller.variable} is not followed, "
                    "so the network's own value holds at every step. Powers can follow a [[feeder.profile]]."
                )
        elif not net.user_pf_options.get("run_control", True):
            controllers.at[index, "in_service"], resting[index] = False, True
        else:
            _check_whole(index, controller)
            if isinstance(controller, PQController):
                notes.append(
                    f"controller {index} sets the power of its {controller.element} elements itself, and follows no "
                    "profile: neither its own nor the scenario's."
                )
            elif getattr(controller, "data_source", None) is not None:
                notes.append(f"controller {index}: its data source is not followed. Use a [[feeder.profile]].")
    if resting.any():
        notes.append(f"{named('controller', resting)}: not run, as user_pf_options has run_control = False.")
    return schedules, notes


def _check_whole(index: int, controller: Any) -> None:
    """pandapower saves an object that it cannot serialise as the text of its name."""
    lost = [part for part in ("q_model", "pqv_area") if isinstance(getattr(controller, part, None), str)]
    if lost or not hasattr(controller, "control_step"):
        raise FeederError(
            f"controller {index}: pandapower saved its {' and '.join(lost) or 'object'} as text, so it cannot run; "
            "build the network in Python and pass it as feeder.source, or take the controller out of service"
        )


def _schedules(net: pandapowerNet, controller: Any) -> list[Schedule]:
    """One for each element; none if the controller sets anything but a power, or has no table of numbers."""
    table, column, rows = controller.element, controller.variable, getattr(controller.data_source, "df", None)
    powers = [name for names in POWER_COLUMNS.get(table, {}).values() for name in names]
    if not powers or column not in (*powers, "scaling") or not isinstance(rows, pd.DataFrame):
        return []
    # A profile scales an element's phases together, so it cannot stand for that of one phase.
    if table.startswith("asymmetric") and column != "scaling":
        return []
    elements = pd.Index(np.ravel(controller.element_index))
    try:
        names = controller.profile_name
        values = rows[list(names) if pd.api.types.is_list_like(names) else [names]].to_numpy(float)
        values = np.broadcast_to(values * controller.scale_factor, (len(rows), len(elements)))
    except (KeyError, ValueError, TypeError):
        return []
    if not elements.isin(net[table].index).all():
        return []
    return [
        Schedule(table, int(element), column, pd.Series(values[:, place], rows.index))
        for place, element in enumerate(elements)
    ]
