"""The order of switching from one configuration to another, with each loop and each state on the way solved."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import networkx as nx
import numpy as np

from testbed.report.words import amount
from testbed.results.data import OUT_OF_BAND_PU
from testbed.studies.reconfiguration.links import Change, Links
from testbed.studies.reconfiguration.today import Today
from testbed.studies.reconfiguration.trials import Trial

# A drop along a feeder turns the voltage by a few degrees. A wrong phase or vector group turns it by 30 or more.
_OUT_OF_PHASE_DEG = 15
_HARDEST_STEPS = 6


@dataclass(frozen=True)
class Step:
    """One link closed or opened.

    Attributes
    ----------
    why_first
        Why this link is opened before its tie is closed, if it is. `off_kw` is the load that is then cut off.
    broken
        The limits that the network breaks after the step, if it is further out of them than today.
    """

    link: int
    closes: bool
    why_first: str = ""
    off_kw: float = 0.0
    broken: str = ""

    @property
    def action(self) -> str:
        return "close" if self.closes else "open"

    @property
    def remark(self) -> str:
        if self.why_first:
            return f"Open first: closing first would {self.why_first}. Up to {amount(self.off_kw)} kW is off meanwhile."
        return self.broken and f"Out of limits after this step: {self.broken}."


def sequence(today: Today, change: Change) -> list[Step]:
    """One tie at a time, with the links that open its loop. Ties that break no limit and cut off no load come first."""
    links = today.links
    steps = [Step(link, False) for link in _spare(links, links.present, change.open)]
    while True:
        state = _after(links.present, steps)
        ties = [link for link in change.close if not state[link]]
        to_open = tuple(link for link in change.open if state[link])
        if not ties:
            return steps + [Step(link, False) for link in to_open]
        options = []
        for tie in ties:
            options.append(_exchange(today, state, tie, to_open))
            if not any(step.remark for step in options[-1]):
                break
        steps += min(options, key=lambda own: (bool(own[-1].broken), sum(step.off_kw for step in own)))


def _exchange(today: Today, state: np.ndarray, tie: int, to_open: tuple[int, ...]) -> list[Step]:
    """Close the tie and then open its loop, if that is safe; else the other way round."""
    links, closing = today.links, [Step(tie, True)]
    opening = [Step(link, False) for link in _spare(links, _after(state, closing), to_open)]
    is_a_loop = links.supplied(state)[links.ends[tie]].all()
    if not (is_a_loop and (danger := _danger(today, state, tie))):
        steps = closing + opening
    else:
        if links.supplied(_after(state, opening))[links.ends[tie]].all():  # its loop waits for another tie's phases
            opening = [Step(link, False) for link in to_open]
        steps = opening + closing
        if opening:
            off_kw = _cut_off_kw(today, state, _after(state, opening))
            steps[0] = replace(steps[0], why_first=danger, off_kw=off_kw)
    result = _trial(today, _after(state, steps))
    return [*steps[:-1], replace(steps[-1], broken="" if result.holds() else today.trouble(result))]


def _spare(links: Links, state: np.ndarray, candidates: tuple[int, ...]) -> list[int]:
    """Those that can be opened one after another, with no bus or phase losing its supply."""
    spare = []
    for link in candidates:
        opened = _after(state, [Step(link, False)])
        if (links.supplied(opened) == links.supplied(state)).all() and not links.short_of_phases(opened).any():
            state = opened
            spare.append(link)
    return spare


def _danger(today: Today, state: np.ndarray, tie: int) -> str:
    """What closing the tie on a live loop would do; nothing, if it is safe."""
    harms = []
    if (apart_deg := _apart_deg(today, state, tie)) > _OUT_OF_PHASE_DEG:
        harms.append(f"join voltages that are {apart_deg:.0f}° apart")
    if _has_unknown_shift(today, state, tie):
        harms.append('join transformers whose phase shifts only model = "unbalanced" can check')
    loop = _trial(today, _after(state, [Step(tie, True)]))
    if loop.failure:
        harms.append("make a loop that has no power flow")
    elif _overload(loop) and _overload(loop) > _overload(_trial(today, state)) + OUT_OF_BAND_PU:
        harms += [f"load {today.names.branch(label)} to {loading_pct:,.0f}%" for label, loading_pct in loop.overloaded]
    return ", and ".join(harms)


def _overload(trial: Trial) -> float:
    """How far the worst branch is beyond its rating, or beyond today's overload, as a share of the rating."""
    _, _, overload = trial.excess
    return overload if overload > OUT_OF_BAND_PU else 0.0


def _apart_deg(today: Today, state: np.ndarray, tie: int) -> float:
    """The widest angle across the open tie's conductors. A transformer turns its own, so only its loading tells."""
    links, link = today.links, today.links[tie]
    if link.table == "trafo":
        return 0.0
    feeder = today.bench.feeder(links.change_to(state))
    flow = feeder.solve(today.demand[_hardest(today)].without_sites())
    if feeder.circuit.balanced:
        pairs = [feeder.nodes_of([link.from_bus, link.to_bus]).tolist()]
    else:
        near, far = (feeder.circuit.wiring[bus].live for bus in (link.from_bus, link.to_bus))
        pairs = [[near[start], far[end]] for start, end in link.conductors if start in near and end in far]
    voltages = flow.node_voltage[flow.converged][:, np.reshape(pairs, (-1, 2)).astype(int)]
    return float(np.abs(np.angle(voltages[..., 0] * voltages[..., 1].conj(), deg=True)).max(initial=0))


def _has_unknown_shift(today: Today, state: np.ndarray, tie: int) -> bool:
    """Whether the tie's loop runs through a transformer whose phase shift the model lacks."""
    links = today.links
    if today.study.feeder.network.knows_phase_shifts:
        return False
    graph = links.graph(state)
    path = nx.shortest_path(graph, *links.nodes(tie))
    on_loop = [tie, *(link for start, end in pairwise(path) for link in graph[start][end]["links"])]
    return any(links[link].table.startswith("trafo") for link in on_loop)


def _cut_off_kw(today: Today, before: np.ndarray, after: np.ndarray) -> float:
    """The peak of the feeder's own load and of the sites' that loses its supply."""
    was, now = _trial(today, before), _trial(today, after)
    sites = (today.study.sites[site] for site in set(now.islands) - set(was.islands))
    sites_kw = sum(site.load_kw[: len(now.cut_off_kw)].clip(min=0) for site in sites)
    return float((now.cut_off_kw - was.cut_off_kw + sites_kw).max())


def _trial(today: Today, state: np.ndarray) -> Trial:
    return today.bench.trial(today.links.change_to(state), _hardest(today), today.baseline)


def _hardest(today: Today) -> np.ndarray:
    return np.sort(today.hardest[:_HARDEST_STEPS])


def _after(state: np.ndarray, steps: list[Step]) -> np.ndarray:
    state = state.copy()
    for step in steps:
        state[step.link] = step.closes
    return state
