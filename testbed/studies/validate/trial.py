"""A variant of the model, solved at the steps that are compared."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from feeders import Demand, Feeder
from feeders.edits import Edit
from feeders.network.model import Row
from testbed.studies.as_run import flows
from testbed.studies.validate.voltmeters import Gauges, Voltmeter


@dataclass(frozen=True)
class Trial:
    """`model_pu` is (steps, meters), and NaN where a step has no power flow."""

    feeder: Feeder
    demand: Demand
    meters: list[Voltmeter]
    gauges: Gauges
    model_pu: np.ndarray

    @classmethod
    def of(cls, feeder: Feeder, demand: Demand, meters: list[Voltmeter], gauges: Gauges | None = None) -> Trial:
        gauges = gauges or Gauges(feeder, meters)
        model_pu = np.vstack([gauges.read_pu(flow) for _, flow in flows(feeder, demand)])
        return cls(feeder, demand, meters, gauges, model_pu)

    def edited(self, *edits: Edit, moved: Row | None = None) -> Trial:
        """`moved` is the load that the edits put on other phases, if any."""
        feeder = self.feeder.edited(*edits)
        return Trial.of(feeder, self.demand, self.meters, Gauges(feeder, self.meters, self.gauges, moved))

    def causes(self) -> np.ndarray:
        """(meters, steps, 2): what a wrong phase's residual follows: the other phases' voltage, and its own power."""
        feeder, net = self.feeder, self.feeder.network.tables
        beside = Trial.of(feeder, self.demand, [replace(meter, reads="other phases") for meter in self.meters])
        powers = {table: feeder.scaling.total_mva(net, table).real for table in {m.loads[0].table for m in self.meters}}
        loads = [meter.loads[0] for meter in self.meters]
        rows = [powers[table][[net[table].index.get_loc(number)]] for table, number in loads]
        own_mw = sp.vstack(rows) @ feeder.scaling.weights(self.demand).T
        return np.stack([(beside.model_pu - self.model_pu).T, own_mw], axis=-1)
