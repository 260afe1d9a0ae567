"""The scenarios that the benchmarks time."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

SIMBENCH = "simbench:1-MVLV-rural-all-0-sw"
EIGHT_BUSES = [10, 14, 18, 22, 25, 28, 30, 33]
_LOW, _MIDDLE, _HIGH = 0.0584, 0.0964, 0.1489  # Yoon et al., Table 2
HOURLY_PRICES = [_MIDDLE] + [_LOW] * 10 + [_MIDDLE, _HIGH, _HIGH, _MIDDLE] + [_HIGH] * 4 + [_MIDDLE] * 5


def scenario(
    feeder: dict[str, Any], buses: list[int], days: float, sizes_kw: list[float], load_share: float = 0.06
) -> dict[str, Any]:
    """Sites with PV of nine tenths of their size, a battery of an hour's size, and a time-of-use tariff."""
    rows = [
        {
            "name": f"MG{number}",
            "bus": bus,
            "load_kw": {"profile": ("homes", "shops")[number % 2], "scale": load_share * size_kw},
            "pv_kw": {"profile": ("pv_a", "pv_b")[number % 2], "scale": 0.9 * size_kw},
            "import_max_kw": size_kw,
            "export_max_kw": size_kw,
            "battery": {"energy_kwh": size_kw, "power_kw": 0.4 * size_kw},
            "tariff": {"quadratic_per_kw2h": 0.01 / size_kw},
        }
        for number, (bus, size_kw) in enumerate(zip(buses, sizes_kw, strict=True))
    ]
    defaults = {
        "battery": {"soc_min": 0.1, "charge_efficiency": 0.95, "discharge_efficiency": 0.95},
        "tariff": {"buy_per_kwh": {"daily": HOURLY_PRICES}, "sell_per_kwh": {"daily": HOURLY_PRICES, "scale": 0.8}},
    }
    time = {"start": "2016-01-01", "days": days, "step_minutes": 30}
    return {"time": time, "feeder": feeder, "sites": {"table": rows, "defaults": defaults}}


def on_ieee33(days: float = 366, sites: int = 8, source: str = "ieee33") -> dict[str, Any]:
    """8 MW of sites on the 33-bus feeder."""
    feeder = {"source": source, "load_scale": {"profile": "feeder", "scale": 0.5}}
    return scenario(feeder, (EIGHT_BUSES * sites)[:sites], days, [8000 / sites] * sites)


def ten_feeders(folder: Path) -> str:
    """Writes ten 33-bus feeders as one network file, and returns its path."""
    import pandapower as pp
    from pandapower.toolbox import merge_nets

    from feeders import ieee33

    net = ieee33()
    for _ in range(9):
        net = merge_nets(net, ieee33(), validate=False, net2_reindex_log_level=None)
    pp.to_json(net, str(folder / "ten.json"))
    return str(folder / "ten.json")


def on_simbench(days: float = 366, sites: int = 1000) -> dict[str, Any]:
    """Sites of 8 to 20 kW at seeded low-voltage load buses, on top of SimBench's own profiles."""
    from feeders import read_network

    net, rng = read_network(SIMBENCH).net, np.random.default_rng(0)
    low_voltage = net.load.bus[net.bus.vn_kv[net.load.bus].to_numpy() < 1].unique()
    buses = rng.choice(low_voltage, sites, replace=sites > len(low_voltage)).tolist()
    return scenario({"source": SIMBENCH}, buses, days, rng.uniform(8, 20, sites).round(1).tolist(), load_share=0.2)
