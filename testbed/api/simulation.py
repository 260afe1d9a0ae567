"""A study, one step at a time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from testbed.api.result import Result, as_result
from testbed.building.study import prepare
from testbed.cosimulation.stepper import Stepper
from testbed.errors import InputError, nearest
from testbed.loop.readings import checked, reading_of
from testbed.progress import silent
from testbed.scenario import ScenarioLike, load_scenario


@dataclass(frozen=True, eq=False)
class Observation:
    """The state between two steps. Dicts are by the site's name.

    Attributes
    ----------
    step, time
        The step about to run, and its start.
    p_min_kw, p_max_kw
        Each site's limits over its horizon, from that step. An absent limit is infinite. Once `done`, they are empty.
    grid_kw, soc
        The last step's exchange, and the state of charge after it. NaN before the first step, and with no battery.
    vm_pu
        The last step's voltages, by bus. NaN before the first step, and where the power flow has no solution.
    """

    step: int
    time: pd.Timestamp
    done: bool
    p_min_kw: dict[str, np.ndarray]
    p_max_kw: dict[str, np.ndarray]
    grid_kw: dict[str, float]
    soc: dict[str, float]
    vm_pu: pd.Series


class Simulation:
    """Steps through a study, with the same results as `run`. The arguments are those of `load_scenario`.

    External sites start at the first step, and end with the last, with `close`, or with a ``with`` block.
    """

    def __init__(self, scenario: ScenarioLike, overrides: Mapping[str, Any] | None = None) -> None:
        self._scenario = load_scenario(scenario, overrides)
        self._stepper = Stepper(prepare(self._scenario))

    def reset(self) -> Observation:
        """Go back to the start, with new controllers and a new policy, unless the scenario holds them as objects."""
        if self._stepper.loop.step or self._stepper.closed:
            self.close()
            self._stepper = Stepper(prepare(self._scenario))
        return self.observe()

    def step(self, exchange: Mapping[str, float | Mapping[str, float]] | None = None) -> Observation:
        """Run one step.

        Parameters
        ----------
        exchange
            By name, for sites that you drive: the step's `grid_kw`; or a dict of that and any of `battery_kw`,
            `curtailed_kw`, `shed_kw` and `soc`.
        """
        if not isinstance(exchange, Mapping | None):
            raise InputError('step takes the exchange by the name of the site, such as {"MG1": 40.0}')
        tables = self._stepper.loop.study.scenario.microgrid  # with the sites that were placed
        numbers, given = {table.name: n for n, table in enumerate(tables)}, {}
        for name, value in (exchange or {}).items():
            if name not in numbers:
                raise InputError(f'no microgrid is named "{name}"; {nearest(str(name), list(numbers))}')
            if tables[numbers[name]].external:
                raise InputError(f'"{name}" is driven by its own process; remove its key external to drive it here')
            try:
                given[numbers[name]] = checked(value)
            except InputError as error:
                raise InputError(f'the exchange of "{name}": {error}') from None
        self._stepper.step(given)
        return self.observe()

    def observe(self) -> Observation:
        loop = self._stepper.loop
        study, step, done = loop.study, loop.step, loop.step == loop.study.clock.steps
        if not done:
            loop.issue()
        limits_kw = {link.operation.site.name: np.empty((2, 0)) if done else link.limits_kw() for link in loop.links}
        last = {operation.site.name: reading_of(operation) for operation in loop.operations}
        grid_kw = {name: reading["grid_kw"] if step else np.nan for name, reading in last.items()}
        vm_pu = pd.Series(np.nan, pd.Index(study.feeder.buses, name="bus"), name="vm_pu")
        if step:
            vm_pu.iloc[:], metered_kw = loop.last_flow()
            grid_kw = dict(zip(grid_kw, metered_kw.tolist(), strict=True))
        return Observation(
            step=step,
            time=study.clock.times[step - 1] + pd.Timedelta(hours=study.clock.step_hours).round("us")
            if done
            else study.clock.times[step],
            done=done,
            p_min_kw={name: both[0] for name, both in limits_kw.items()},
            p_max_kw={name: both[1] for name, both in limits_kw.items()},
            grid_kw=grid_kw,
            soc={name: reading.get("soc", np.nan) for name, reading in last.items()},
            vm_pu=vm_pu,
        )

    def result(self) -> Result:
        """The steps run so far. The simulation can go on afterwards."""
        if not self._stepper.loop.step:
            raise InputError("there is no result before the first step; call step()")
        return as_result(self._stepper.loop.result(silent))

    def close(self) -> None:
        """End the external sites. `result` and `reset` still work."""
        self._stepper.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
