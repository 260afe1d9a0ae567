"""From an `inverter` table to the inverter of a site, or to those of the feeder's own generators."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from feeders import Inverter
from feeders.inverter import standard_curves
from feeders.model.balanced import INVERTER
from testbed.errors import InputError
from testbed.scenario.feeder_table import InverterTable

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_DEFAULT_CURVE = "ieee1547-b"


def build_inverter(table: InverterTable, kva: float) -> Inverter:
    """Raises `FeederError` for a curve that rises with the voltage."""
    volt_var, volt_watt = standard_curves(table.curve if isinstance(table.curve, str) else _DEFAULT_CURVE, kva)
    if isinstance(table.curve, list):
        volt_var = tuple(map(tuple, table.curve))
    if isinstance(table.volt_watt, list):
        volt_watt = tuple(map(tuple, table.volt_watt))
    return Inverter(
        kva=kva,
        volt_var=volt_var if table.reactive_mode == "volt_var" else (),
        volt_watt=volt_watt if table.volt_watt else (),
        power_factor=table.power_factor or 1.0,
    )


def give_inverters(net: pandapowerNet, chosen: pd.Index, table: InverterTable) -> list[str]:
    """Each generator gets the table's `kva`, or else its own rating. Returns what was assumed."""
    sgens = net.sgen.loc[chosen]
    rated = sgens.sn_mva > 0
    kva = pd.Series(table.kva, chosen) if table.kva else 1000 * sgens.sn_mva.where(rated, sgens.p_mw)
    if not (kva > 0).all():
        raise InputError(f"sgen {(kva > 0).idxmin()} has neither sn_mva nor p_mw to size an inverter by; add kva")
    inverters = net.sgen.get(INVERTER, pd.Series(None, net.sgen.index, dtype=object)).to_dict()
    inverters |= {index: build_inverter(table, float(size)) for index, size in kva.items()}
    net.sgen[INVERTER] = pd.Series(inverters, dtype=object)
    net.sgen.loc[chosen, "q_mvar"] = 0.0  # the inverter sets it now
    if table.kva or rated.all():
        return []
    return [f"{(~rated).sum():,} of the generators state no sn_mva, so their inverters are rated at their p_mw."]
