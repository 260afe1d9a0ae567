"""Which customers a feeder fails, and how near it comes to its limits."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import networkx as nx
import pandas as pd

from testbed.report.bands import bus_bands, margins
from testbed.report.names import Names
from testbed.report.words import in_its_unit, joined
from testbed.results.data import ResultData, cuts_off_load


@dataclass(frozen=True)
class Affected:
    """Counts of customers. One that is out of band and also behind an overload counts once in `in_all`."""

    customers: int
    in_all: int
    cut_off: int
    out_of_band: int
    behind_overload: int


@dataclass(frozen=True)
class Headroom:
    """The `share_pct` of its allowance that is left at the tightest `bound`. Negative is past the bound."""

    bound: str
    at: str  # the worst voltage or loading there, with its unit
    share_pct: float


def affected(result: ResultData) -> Affected:
    """At some step of the study. A step with no power flow affects everyone.

    Those that are cut off are not affected if the study gives none of them a load.
    """
    buses = result.buses
    cut_off = buses.customers_cut_off
    supplied = buses.customers - cut_off
    is_out_of_band = buses.out_of_band_steps > 0
    is_behind = buses.index.isin(behind(result, result.branches.index[result.branches.overloaded_steps > 0]))
    is_affected = is_out_of_band | is_behind | (result.summary["failed_steps"] > 0)
    without_supply = cut_off.sum() if cuts_off_load(result.summary) else 0
    return Affected(
        customers=int(buses.customers.sum()),
        in_all=int(without_supply + supplied[is_affected].sum()),
        cut_off=int(cut_off.sum()),
        out_of_band=int(supplied[is_out_of_band].sum()),
        behind_overload=int(supplied[is_behind].sum()),
    )


def supply_tree(result: ResultData) -> nx.DiGraph:
    """An edge leads from each bus to those that it feeds, on their shortest way from a source."""
    tree = nx.DiGraph((parent, bus) for bus, parent in result.buses.parent.dropna().items())
    tree.add_nodes_from(result.buses.index[result.buses.supplied])
    return tree


def behind(result: ResultData, branches: pd.Index) -> set[int]:
    """The buses that the branches feed. One that closes a loop feeds the end that is further from the source."""
    if branches.empty:
        return set()
    tree, found = supply_tree(result), set[int]()
    depth = {bus: number for number, layer in enumerate(nx.topological_generations(tree)) for bus in layer}
    for ends in result.branches.loc[_with_other_windings(result, branches), ["from_bus", "to_bus"]].to_numpy().tolist():
        live = [bus for bus in ends if bus in tree]
        far = max(live, key=lambda bus: (result.buses.distance_km[bus], depth[bus]))
        if far not in found:
            found |= {far, *nx.descendants(tree, far)}
    return found


def _with_other_windings(result: ResultData, branches: pd.Index) -> pd.Index:
    """The first of three windings starts and ends at one bus, and feeds what the other two do."""
    table = result.branches
    is_first, is_chosen = table.from_bus == table.to_bus, table.index.isin(branches)
    elements = table.index.str.partition(" (").get_level_values(0)
    return table.index[~is_first & (is_chosen | elements.isin(elements[is_first & is_chosen]))]


def headroom(result: ResultData) -> Headroom | None:
    """None if no step has a power flow.

    A branch's allowance is its rating. A voltage's is the way from 1 pu to the bound, or from the middle of a band
    that does not hold 1 pu. So a lightly loaded feeder has about 100% left of each.
    """
    names, room_pu = Names(result), margins(result)
    low_pu, high_pu = (bound_pu[room_pu.index] for _, bound_pu in bus_bands(result).items())
    normal_pu = ((low_pu + high_pu) / 2).mask((low_pu < 1) & (high_pu > 1), 1.0)
    found = []
    for side, bound_pu, worst_pu in (("low", low_pu, result.buses.v_min_pu), ("high", high_pu, result.buses.v_max_pu)):
        if len(left_pct := 100 * room_pu[side] / (bound_pu - normal_pu).abs()):
            bus = left_pct.idxmin()
            bound = f"{side} voltage at {names.bus(bus)}"
            found.append(Headroom(bound, in_its_unit(worst_pu[bus], "pu"), float(left_pct[bus])))
    if len(loading_pct := result.branches.loading_max_pct.dropna()):
        highest_pct = float(loading_pct.max())
        found.append(Headroom(names.branch(loading_pct.idxmax()), in_its_unit(highest_pct, "%"), 100 - highest_pct))
    return min(found, key=lambda one: one.share_pct, default=None)


def unrated(result: ResultData) -> tuple[pd.Series, pd.Series]:
    """By kind: how many supplied lines and transformers have no rating, and how many there are."""
    branches = result.branches[result.buses.supplied[result.branches.from_bus].to_numpy()]
    kinds = branches.get("kind", pd.Series("branch", branches.index)).replace("regulator", "transformer")
    by_kind = branches.loading_max_pct.isna()[~kinds.isin(["switch", "other"])].groupby(kinds)
    return by_kind.sum(), by_kind.size()


def unchecked_kinds(result: ResultData) -> list[str]:
    """Such as "lines", if none of them has a rating. A result with no power flow does not tell."""
    if result.summary["v_min_pu"] is None:
        return []
    missing, counts = unrated(result)
    return ["branches" if kind == "branch" else f"{kind}s" for kind in counts.index[missing == counts]]


def unchecked_in_words(kinds: Iterable[str]) -> list[str]:
    """A sentence on the `unchecked_kinds` of some results, if there are any."""
    if not (distinct := sorted(set(kinds))):
        return []
    return [f"No rating is given for the {joined(distinct)}, so their loading was not checked."]
