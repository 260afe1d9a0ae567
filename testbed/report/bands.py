"""Voltages against their bands, which may differ from bus to bus."""

from __future__ import annotations

import pandas as pd

from testbed.results.data import ResultData


def bus_bands(result: ResultData) -> pd.DataFrame:
    """`band_min_pu` and `band_max_pu` by bus."""
    if "band_min_pu" in result.buses:
        return result.buses[["band_min_pu", "band_max_pu"]]
    table = result.scenario["feeder"]
    return pd.DataFrame({"band_min_pu": table["v_min_pu"], "band_max_pu": table["v_max_pu"]}, result.buses.index)


def tightest(result: ResultData, side: str) -> pd.DataFrame:
    """By step: the voltage `pu` that is furthest `beyond` its "min" or "max" bound, or nearest, and its `bus`."""
    name = {"min": "tightest_low", "max": "tightest_high"}[side]
    name = name if f"{name}_pu" in result.feeder else f"v_{side}"
    pu, bus = result.feeder[f"{name}_pu"], result.feeder[f"{name}_bus"]
    bound_pu = bus_bands(result)[f"band_{side}_pu"].reindex(bus.fillna(-1).astype(int)).to_numpy()
    return pd.DataFrame({"pu": pu, "bus": bus, "beyond": bound_pu - pu if side == "min" else pu - bound_pu})


def bands_in_words(result: ResultData) -> str:
    bands = bus_bands(result).dropna().drop_duplicates()
    spans = [f"{low:g} to {high:g}" for low, high in bands.itertuples(index=False)]
    return f"band{'s' * (len(spans) > 1)} {' and '.join(spans) if len(spans) < 3 else 'by bus, such as ' + spans[0]} pu"


def bus_in_words(result: ResultData, bus: int) -> str:
    """An OpenDSS bus goes by its name, which is often another number."""
    return f'bus "{result.buses.name[bus]}"' if "name" in result.branches else f"bus {bus}"
