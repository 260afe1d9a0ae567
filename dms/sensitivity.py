"""How a feeder's voltages and loadings answer to power at its buses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from feeders import Demand, Feeder, FeederError, Jacobian


@dataclass(frozen=True)
class Sensitivity:
    """Sensitivities at one operating point, per kW imported at the bus that heads each column.

    Attributes
    ----------
    voltage_pu_per_kw
        One row for each supplied bus.
    loading_pct_per_kw
        One row for each rated branch.
    weak_bus, strong_bus
        The buses with the lowest and the highest voltage, sources aside.
    voltage_pu_per_kvar, loading_pct_per_kvar
        The same for reactive power that is absorbed.
    """

    voltage_pu_per_kw: pd.DataFrame
    loading_pct_per_kw: pd.DataFrame
    weak_bus: int
    strong_bus: int
    voltage_pu_per_kvar: pd.DataFrame = field(default_factory=pd.DataFrame)
    loading_pct_per_kvar: pd.DataFrame = field(default_factory=pd.DataFrame)


def sensitivity(feeder: Feeder, buses: Sequence[int], demand: Demand | None = None) -> Sensitivity:
    """Sensitivities from the Jacobian (Paul et al., eqs. 27-31), at the first step of `demand`.

    The default demand is the nominal load. Stepped taps stay where they are; loads and inverters follow their laws.
    """
    flow = feeder.solve(demand and demand[:1])
    if not flow.converged[0]:
        raise FeederError(f"{feeder.name} has no power flow at this demand, and so no sensitivities; lower it")
    jacobian = Jacobian(feeder, flow, buses)
    columns = pd.Index(buses, name="import_at_bus")
    weak, strong = weak_and_strong(flow.vm_pu[0], feeder.circuit.held[feeder.bus_nodes])
    at_buses, in_branches = pd.Index(feeder.buses, name="bus"), feeder.branches.index[feeder.branches.rated]
    return Sensitivity(
        pd.DataFrame(jacobian.voltage_pu_per_kw()[0], at_buses, columns),
        pd.DataFrame(jacobian.loading_pct_per_kw()[0], in_branches, columns),
        int(feeder.buses[weak]),
        int(feeder.buses[strong]),
        pd.DataFrame(jacobian.voltage_pu_per_kvar()[0], at_buses, columns),
        pd.DataFrame(jacobian.loading_pct_per_kvar()[0], in_branches, columns),
    )


def weak_and_strong(vm_pu: np.ndarray, held: np.ndarray) -> tuple[int, int]:
    """The positions of the lowest and the highest voltage, those that a source holds aside."""
    return int(np.where(held, np.inf, vm_pu).argmin()), int(np.where(held, -np.inf, vm_pu).argmax())
