"""What a network states that a study would otherwise drop in silence. `catalogue` lists all that it can state."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from feeders.model.columns import flags, named, numbers
from feeders.notes import Routine
from feeders.readers.files import reading_as
from feeders.readers.network import Network
from feeders.readers.pandapower.catalogue import ELEMENTS, OPTIONS, OTHER_TABLES, OVERRULED_OPTIONS
from feeders.readers.pandapower.controllers import settle_controllers
from feeders.readers.pandapower.taps import settle_taps

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_UNBOUNDED_FROM = 999.0  # MW or Mvar; cases write 999, 9999 or 1e9 for "no bound"
_REFERENCE_CELSIUS = 20.0  # at which pandapower's resistances hold
_MOST_UNKNOWN = 12


def audited(network: Network) -> Network:
    """The network with its tables put right in place, and with a note on each thing that will not be used."""
    net = network.net
    with reading_as("a network, since a table or column is missing or damaged; export it again"):
        schedules, of_controllers = settle_controllers(net)
        notes = [*network.notes, *_settle_options(net), *settle_taps(net), *of_controllers]
        notes += [f"{named(table, rows)}: {remark}." for table, rows, remark in _unused(net) if rows.any()]
        notes += [*_line_temperatures(net), *_left_out(net)]
    return replace(network, notes=notes, schedules=tuple(schedules))


def _settle_options(net: pandapowerNet) -> list[str]:
    options = net.user_pf_options
    for name in OVERRULED_OPTIONS:
        options.pop(name, None)
    is_ac, mode = options.pop("ac", True), options.pop("mode", "pf")
    if is_ac and mode == "pf":
        return []
    return ["user_pf_options asks for another kind of calculation. The study runs its own AC power flow."]


def _unused(net: pandapowerNet) -> Iterator[tuple[str, pd.Series, str]]:
    """A table, its elements that state something that is not used, and a remark."""
    options = net.user_pf_options

    def used(table: str) -> pd.Series:
        return flags(net[table], "in_service")

    def bounded(table: str, *columns: str) -> pd.Series:
        bounds = pd.concat([numbers(net[table], column) for column in columns], axis=1)
        return used(table) & (bounds.abs() < _UNBOUNDED_FROM).any(axis=1)

    yield (
        "storage",
        used("storage"),
        "the network's storage is a fixed power, or follows a profile, however full or empty it is. For a battery "
        "that is dispatched, add a [[microgrid]]",
    )
    yield (
        "ext_grid",
        bounded("ext_grid", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"),
        "its bounds on power are not limits of the study. To limit the supply, rate the branch that carries it",
    )
    if not options.get("enforce_q_lims"):
        unbounded = "holds its voltage whatever reactive power that takes, as user_pf_options has no enforce_q_lims"
        has_curve = used("gen") & flags(net.gen, "reactive_capability_curve")
        yield "gen", bounded("gen", "min_q_mvar", "max_q_mvar") | has_curve, unbounded
        columns = (f"{bound}_q_{end}_mvar" for bound in ("min", "max") for end in ("from", "to"))
        yield "dcline", bounded("dcline", *columns), unbounded
    old_shares = flags(net.load, "const_z_percent") | flags(net.load, "const_i_percent")
    new_shares = flags(net.load, "const_z_p_percent") | flags(net.load, "const_i_p_percent")
    yield (
        "load",
        used("load") & old_shares & ~new_shares,
        "const_z_percent and const_i_percent are no longer read by pandapower. Give const_z_p_percent and its kin",
    )

    regulated = net.controller.object[used("controller")]
    for table in ("trafo", "trafo3w"):
        if not any(getattr(controller, "element", None) == table for controller in regulated):
            remark = "autoTap marks an automatic tap changer, but the tap stays at tap_pos unless the scenario moves it"
            yield table, used(table) & flags(net[table], "autoTap"), remark

    switches = net.switch
    closed, has_impedance = flags(switches, "closed"), numbers(switches, "z_ohm") > 0
    yield (
        "switch",
        closed & (switches.et == "b") & ~has_impedance & (numbers(switches, "in_ka") > 0),
        "in_ka is not checked, since a switch with no impedance makes its two buses one. Give it a z_ohm",
    )
    yield "switch", closed & (switches.et != "b") & has_impedance, "z_ohm counts only in a switch between two buses"
    yield (
        "impedance",
        used("impedance") & ~(numbers(net.impedance, "rating_mva") > 0),
        "unrated, since sn_mva is only the base of its values. Give rating_kva in [[feeder.impedance]]",
    )
    yield (
        "bus_dc",
        used("bus_dc"),
        "the DC side is solved, but its voltages, loadings and losses are not reported or judged",
    )
    for table in ("vsc", "vsc_stacked", "vsc_bipolar", "ssc"):
        yield table, used(table), "its losses are supplied, but are not counted in the feeder's"


def _line_temperatures(net: pandapowerNet) -> list[str]:
    """One temperature for all lines is most likely the default of an export, so its note is routine."""
    options, celsius = net.user_pf_options, numbers(net.line, "temperature_degree_celsius")
    is_warm = flags(net.line, "in_service") & ((celsius - _REFERENCE_CELSIUS).abs() > 0)
    if options.get("consider_line_temperature") or options.get("tdpf") or not is_warm.any():
        return []
    note = (
        f"{named('line', is_warm)}: the resistance is that at 20 °C, not at its temperature: user_pf_options has no "
        "consider_line_temperature."
    )
    return [Routine(note) if celsius.nunique(dropna=False) == 1 else note]


def _left_out(net: pandapowerNet) -> list[str]:
    """Notes on whole tables, columns and options that play no part."""
    notes = []
    if len(net.get("protection", ())):
        notes.append("The network's protection devices never trip, and their ratings are not limits of the study.")
    if len(net.get("profiles", ())):
        notes.append('The network\'s "profiles" are not followed. Use source = "simbench:CODE", or [[feeder.profile]].')

    unknown = [f"user_pf_options.{name}" for name in net.user_pf_options if name not in OPTIONS.known]
    for name, table in net.items():
        if not isinstance(table, pd.DataFrame) or table.empty or name.startswith(("res_", "_")):
            continue
        if name in ELEMENTS:
            extra = [column for column in table if column not in ELEMENTS[name].known]
            unknown += [f"{name}.{column}" for column in extra if table[column].notna().to_numpy().any()]
        elif name not in OTHER_TABLES.known:
            unknown.append(name)
    if unknown:
        more = f" and {len(unknown) - _MOST_UNKNOWN} more" if len(unknown) > _MOST_UNKNOWN else ""
        notes.append(f"Not part of pandapower's model, and not used: {', '.join(unknown[:_MOST_UNKNOWN])}{more}.")
    return notes
