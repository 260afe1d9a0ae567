"""Voltages against their bands, which may differ from bus to bus."""

from __future__ import annotations

import pandas as pd

from testbed.results.data import OUT_OF_BAND_PU, ResultData


def bus_bands(result: ResultData) -> pd.DataFrame:
    """`band_min_pu` and `band_max_pu` by bus."""
    if "band_min_pu" in result.buses:
        return result.buses[["band_min_pu", "band_max_pu"]]
    table = result.scenario["feeder"]
    return pd.DataFrame({"band_min_pu": table["v_min_pu"], "band_max_pu": table["v_max_pu"]}, result.buses.index)


def distinct_bands(result: ResultData) -> list[tuple[float, float]]:
    """The commonest first."""
    return list(bus_bands(result)[result.buses.supplied].value_counts().index)


def _sources(result: ResultData) -> pd.Series:
    """Whether each bus is a source's."""
    return result.buses.get("source", result.buses.supplied & result.buses.parent.isna())


def tightest(result: ResultData, side: str) -> pd.DataFrame:
    """By step: the voltage `pu` that is furthest `beyond` its "min" or "max" `bound`, or nearest, and its `bus`."""
    name = {"min": "tightest_low", "max": "tightest_high"}[side]
    name = name if f"{name}_pu" in result.feeder else f"v_{side}"
    pu, bus = result.feeder[f"{name}_pu"], result.feeder[f"{name}_bus"]
    bound_pu = bus_bands(result)[f"band_{side}_pu"].reindex(bus.fillna(-1).astype(int)).to_numpy()
    beyond = bound_pu - pu if side == "min" else pu - bound_pu
    return pd.DataFrame({"pu": pu, "bus": bus, "bound": bound_pu, "beyond": beyond})


def margins(result: ResultData) -> pd.DataFrame:
    """By supplied bus: how far its `low` and `high` extremes stay inside its band. Negative is outside.

    A source is left out unless it is outside: its voltage is given, and says nothing of the feeder.
    """
    buses, bands = result.buses, bus_bands(result)
    room = pd.DataFrame({"low": buses.v_min_pu - bands.band_min_pu, "high": bands.band_max_pu - buses.v_max_pu})
    return room[~_sources(result) | (room.min(axis=1) < -OUT_OF_BAND_PU)].dropna()


def most_unbalanced(result: ResultData) -> int:
    """Neighbours may tie, so every part of the report asks here."""
    return int(result.feeder.unbalance_max_bus.iloc[result.feeder.unbalance_max_pct.argmax()])


def bands_in_words(result: ResultData) -> str:
    spans = [f"{low:g} to {high:g}" for low, high in distinct_bands(result)]
    if len(spans) > 2:
        return f"bands by bus, such as {spans[0]} pu"
    noun = "bands" if len(spans) == 2 else "band"
    return f"{noun} {' and '.join(spans)} pu"


def devices_act(result: ResultData) -> bool:
    """Whether the feeder has taps or capacitors that move."""
    return result.devices is not None and result.scenario["feeder"]["controls"] == "act"
