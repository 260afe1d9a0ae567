"""Tap changers that a network states, but that pandapower would pass over."""

from __future__ import annotations

from typing import TYPE_CHECKING

from feeders.model.columns import flags, named, numbers, words
from feeders.model.taps import has_steps, has_working_tap

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_CHANGERS = (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap"))


def settle_taps(net: pandapowerNet) -> list[str]:
    """Give a type to each tap changer that lacks only that, and return notes.

    pandapower 3 skips the position of one with no type, as SimBench and many scripts leave it.
    """
    notes = []
    for table, tap in _CHANGERS:
        trafos, kind = net[table], f"{tap}_changer_type"
        if trafos.empty or f"{tap}_pos" not in trafos:
            continue
        position, used = numbers(trafos, f"{tap}_pos"), flags(trafos, "in_service")
        is_off_neutral = used & ((position - numbers(trafos, f"{tap}_neutral").fillna(0)).abs() > 0)

        types = words(trafos, kind)
        is_untyped = (types.isna() | types.isin(("", "nan", "None"))) & has_steps(trafos, tap)
        is_untyped &= ~flags(trafos, f"{tap}_dependency_table")
        # Before version 3, this column told a phase shifter from a ratio tap changer.
        is_shifter = flags(trafos, f"{tap}_phase_shifter") | (numbers(trafos, f"{tap}_step_percent").fillna(0) == 0)
        if is_untyped.any():
            trafos[kind] = types.mask(is_untyped, is_shifter.map({True: "Ideal", False: "Ratio"}))

        if (applied := is_untyped & is_off_neutral).any():
            notes.append(
                f"{named(table, applied)}: {tap}_pos is applied, although pandapower skips it where {kind} is empty."
            )
        if (idle := is_off_neutral & ~has_working_tap(trafos, tap)).any():
            notes.append(
                f"{named(table, idle)}: {tap}_pos has no effect. It needs {tap}_side, {tap}_neutral, "
                f'{tap}_step_percent and a {kind} such as "Ratio".'
            )
        is_beyond = (position < numbers(trafos, f"{tap}_min")) | (position > numbers(trafos, f"{tap}_max"))
        if (beyond := used & is_beyond).any():
            notes.append(f"{named(table, beyond)}: {tap}_pos is outside {tap}_min to {tap}_max, and is used as it is.")
    return notes
