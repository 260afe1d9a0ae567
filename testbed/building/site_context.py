"""What the tables of one microgrid may ask for as they build their objects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from microgrids.series import Scaled
from testbed.building.inputs import Inputs, Quantity, SeriesValue
from testbed.errors import InputError
from testbed.profiles import SeriesReader
from testbed.profiles.clock import Clock
from testbed.scenario.assets import BatteryTable
from testbed.scenario.schema import MicrogridTable


@dataclass(frozen=True)
class SiteContext:
    table: MicrogridTable
    inputs: Inputs

    @property
    def name(self) -> str:
        return self.table.name

    @property
    def clock(self) -> Clock:
        return self.inputs.clock

    def field(self, key: str) -> str:
        return f'microgrid "{self.name}": {key}'

    def read(self, key: str, series: SeriesValue, quantity: Quantity = "ratio", signed: bool = True) -> np.ndarray:
        return self.inputs.read(self.field(key), series, quantity, signed)

    def shared(
        self, key: str, series: SeriesValue, quantity: Quantity = "ratio", signed: bool = True
    ) -> np.ndarray | Scaled:
        return self.inputs.shared(self.field(key), series, quantity, signed)

    def battery_for(self, kind: str) -> BatteryTable:
        """The battery, which a control of this kind cannot do without."""
        if self.table.battery is None:
            raise InputError(f'kind "{kind}" needs a battery; add one')
        return self.table.battery

    def history(self, key: str, days: int) -> np.ndarray:
        """The site's series `key` over the days before the study. Raises `InputError` if it does not reach back."""
        series, clock = getattr(self.table, key), self.clock
        if isinstance(series, list | np.ndarray):
            raise InputError("a list starts with the study")
        steps = round(pd.Timedelta(days=days) / clock.step)
        if steps not in self.inputs.earlier:
            edges = pd.date_range(end=clock.edges[0], periods=steps + 1, freq=clock.step, unit="ns")
            self.inputs.earlier[steps] = SeriesReader(Clock(edges, steps, clock.step), like=self.inputs.reader)
        return self.inputs.earlier[steps].read(series, "kw")
