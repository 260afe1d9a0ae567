"""The scenario's `[central]` table. docs/central.md explains each key."""

from __future__ import annotations

from typing import Literal, Self

from pydantic import model_validator

from testbed.fields import Flag, Positive, Series, Table


class CentralTable(Table):
    objective: Literal["sites", "source", "losses"] = "sites"
    source_price_per_kwh: Series | None = None
    source_may_export: Flag = True
    model: Literal["auto", "sdp", "cone", "linearised"] = "auto"
    horizon: Literal["whole", "receding"] = "whole"
    horizon_hours: Positive = 24.0

    @model_validator(mode="after")
    def _priced(self) -> Self:
        if self.objective == "source" and self.source_price_per_kwh is None:
            raise ValueError('objective = "source" needs source_price_per_kwh; add it')
        return self
