"""What both studies say about the network that they were given."""

from __future__ import annotations

from collections import Counter

from feeders.demand import POWER_COLUMNS
from testbed.errors import listed
from testbed.report.affected import unchecked_in_words, unchecked_kinds
from testbed.report.names import capital
from testbed.report.words import counted, in_its_unit, joined
from testbed.studies.reconfiguration.today import Today

NO_TIE = "the network has no tie to close (no open switch, and no line out of service, that may be used)"


def about_no_tie(today: Today) -> list[str]:
    return [] if today.links.has_tie else [f"{capital(NO_TIE)}."]


def about_dummy_ties(today: Today) -> list[str]:
    if not (dummies := _dummy_ties(today)):
        return []
    return [
        "These look like normally open ties, but each is closed and ends on a bus with nothing else on it: "
        f"{listed(dummies, 6)}. The file does not say where they lead, so they are not used. To use one, connect "
        "it to its real bus in the network's file, and open it."
    ]


def about_limits(today: Today) -> list[str]:
    """What the limits are, where they are not simply the scenario's."""
    study, words = today.study, []
    if standing := today.baseline.standing(study.feeder, study.bounds):
        furthest = {bound.kind: (bound, worst) for bound, worst in reversed(standing)}
        named = [f"{today.names.bound(one.label)} at {in_its_unit(at, one.unit)}" for one, at in furthest.values()]
        words.append(f"Today's network already breaks {counted(len(standing), 'bound')}; at worst, {joined(named)}.")
    if standing and today.links.has_tie:
        dms = study.scenario.dms
        words[-1] += (
            f" Switching may take each of them as far as today's worst, plus {dms.tolerance_pu:g} pu or "
            f"{dms.tolerance_pct:g}% of a rating, and may break no other."
        )
    if not study.feeder.branches.rated.any():
        words.append("No line or transformer has a rating, so only voltage limits the switching.")
    else:
        words += unchecked_in_words(unchecked_kinds(today.result))
    if unsolved := study.clock.steps - len(today.steps):
        words.append(f"Today's network has no power flow in {counted(unsolved, 'step')}, where no limit is checked.")
    return words


def _dummy_ties(today: Today) -> list[str]:
    """Some files draw an open tie as a closed switch to a bus of its own, such as "300_open"."""
    net = today.study.feeder.net
    uses = Counter(bus for link in today.links for bus in (link.from_bus, link.to_bus))
    uses.update(bus for table in (*POWER_COLUMNS, "shunt", "ext_grid") for bus in net[table].bus)
    uses.update(today.demand.buses)
    return [
        today.links.label(position)
        for position, link in enumerate(today.links)
        for bus in (link.from_bus, link.to_bus)
        if link.closed and uses[bus] == 1
        if "open" in str(net.bus.name[bus]).lower()
        or (link.table == "switch" and net.switch.z_ohm[link.elements[0]] > 0)
    ]
