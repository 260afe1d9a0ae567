"""The radial configuration with the least losses, and the switching that leads to it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from testbed.api.running import run
from testbed.fields import Table
from testbed.loop.cut_off import cut_off_kw
from testbed.progress import Progress
from testbed.report.words import amount, counted, joined, money, relative_change
from testbed.scenario import Scenario, ScenarioLike, load_scenario
from testbed.studies.commands import run_command
from testbed.studies.findings import Findings
from testbed.studies.parallel import Pool
from testbed.studies.reconfiguration.cut_off_today import CutOffToday
from testbed.studies.reconfiguration.exchange import Search, openable_on_loops
from testbed.studies.reconfiguration.links import Change, Links
from testbed.studies.reconfiguration.remarks import NO_TIE, about_dummy_ties, about_limits, about_no_tie
from testbed.studies.reconfiguration.sequence import Step, sequence
from testbed.studies.reconfiguration.settings import overrides
from testbed.studies.reconfiguration.today import Today
from testbed.studies.reconfiguration.trials import Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HARDEST_STEPS, _TYPICAL_STEPS = 6, 24  # on which the search ranks configurations
_LOSS_DIGITS = 6  # of configurations that lose alike, the one with the least switching is better
_LEAST_SAVING = 0.001  # of today's losses
_UNSHOWN = ("worse_than_today", "within_limits", "loading_max_pct")  # "broken" says the same in words
_CAPTIONS = {
    "configurations": "Today's configuration and the best that the search found, in order of merit. Each is solved in "
    "full at every step. One that cuts off load, has a loop or goes further out of limits than today comes last. "
    "commands.csv has a command that runs each.",
    "steps": "From today's configuration to the best. A loop is closed before it is opened, so that no load is cut "
    "off, unless a remark says otherwise. Each loop and each state on the way is solved at the study's hardest steps. "
    "Protection and fault levels are not checked.",
}
_HEADINGS = {
    "steps": "Switching steps",
    "open": "New open points",
    "saving_kwh": "Saving (kWh)",
    "operations": "Switching steps",
    "broken": "Limits broken",
}


def switching(
    scenario: ScenarioLike,
    *,
    switches_only: bool = False,
    locked: Sequence[int | str] = (),
    jobs: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Findings:
    """Search for the one radial configuration that loses least over the whole study, within limits.

    The parameters are as for `outages`.
    """
    with Pool(jobs, scheduler, progress) as pool:
        given = load_scenario(scenario)
        cut_off = CutOffToday.of(given)
        study = cut_off.study
        links = Links(study.feeder, switches_only, locked)
        today = Today(study, links, pool.progress)
        search = _search(today)
        cuts_off_load = bool(cut_off_kw(study.feeder, today.demand).any() or study.cut_off_sites)
        picks = search.run(cuts_off_load, lambda count: pool.progress("searching", count, 0))
        solve = partial(today.bench.trial, steps=today.steps, baseline=today.baseline)
        trials = pool.map(solve, list(dict.fromkeys([Change(), *picks])), "configurations")

    trials = [replace(trial, islands=trial.islands + cut_off.still_off(links, trial.change)) for trial in trials]
    present, ranked = trials[0], _ranked(links, trials)
    best = ranked[0] if _is_usable(links, ranked[0]) else None
    steps = sequence(today, best.change) if best else []
    table = _configurations(given, today, ranked, present, best)
    tables = {
        "configurations": table.drop(columns="command"),
        "steps": _steps(links, steps),
        "commands": table[["command"]],
    }
    answer = _answer(today, present, best, steps, _about_sites(given, today, best, pool.progress))
    if links.has_tie or len(trials) > 1:
        answer.append(
            f"This is a search, and no proof that none is better: {counted(len(search.found), 'radial configuration')} "
            f"estimated, and {len(trials):,} solved in full."
        )
    answer += cut_off.remarks()
    if best is not present:  # otherwise the lead says it
        answer += about_no_tie(today)
    answer += [*about_dummy_ties(today), *about_limits(today)]
    draw = partial(_figures, today, best.change if best else Change())
    on_page = _on_page(today, ranked, tables)
    return Findings(f"{study.scenario.name}: switching", answer, tables, _CAPTIONS, draw, "", _HEADINGS, on_page)


def _search(today: Today) -> Search:
    """Limits are judged on the hardest steps too. Losses are those of the middles of equal bands of demand."""
    bands = np.array_split(today.by_demand, min(_TYPICAL_STEPS, len(today.steps)))
    shares = dict.fromkeys(today.hardest[:_HARDEST_STEPS], 0.0)
    shares |= {band[len(band) // 2]: len(band) / len(today.steps) for band in bands}
    estimate = today.estimate(today.demand[np.array(list(shares))])
    return Search(estimate, np.array(list(shares.values())))


def _is_radial(links: Links, trial: Trial) -> bool:
    return not openable_on_loops(links, links.after(trial.change))


def _is_usable(links: Links, trial: Trial) -> bool:
    return trial.supplies_all and trial.holds() and _is_radial(links, trial)


class _Merit(NamedTuple):
    """The least is the best."""

    faults: tuple[bool, bool]  # whether it cannot be used, and whether it is out of limits
    loss_kwh: float
    ties_closed: int


def _ranked(links: Links, trials: list[Trial]) -> list[Trial]:
    """Today's, which is the first, keeps its place against a saving that is not worth the switching."""
    present, ranked = trials[0], sorted(trials, key=partial(_merit, links))
    is_as_sound = _merit(links, present).faults == _merit(links, ranked[0]).faults
    if is_as_sound and ranked[0].loss_kwh > (1 - _LEAST_SAVING) * present.loss_kwh:
        return [present, *(trial for trial in ranked if trial is not present)]
    return ranked


def _merit(links: Links, trial: Trial) -> _Merit:
    loss_kwh = np.inf if trial.failure else float(f"{trial.loss_kwh:.{_LOSS_DIGITS}g}")
    return _Merit((not _is_usable(links, trial), not trial.within_limits), loss_kwh, len(trial.change.close))


def _configurations(
    given: Scenario, today: Today, ranked: list[Trial], present: Trial, best: Trial | None
) -> pd.DataFrame:
    links, hours = today.links, today.study.clock.step_hours
    rows = [
        {
            "configuration": "today" if trial is present else "best" if trial is best else f"option {rank}",
            "open": links.labels(np.flatnonzero(~links.after(trial.change))),
            "loss_kwh": trial.loss_kwh,
            "v_min_pu": trial.v_min_pu,
            "v_max_pu": trial.v_max_pu,
            "loading_max_pct": trial.loading_max_pct,
            "saving_kwh": present.loss_kwh - trial.loss_kwh if present.supplies_all and trial.supplies_all else np.nan,
            "operations": len(trial.change.close) + len(trial.change.open),
            "unserved_kwh": hours * trial.cut_off_kw.sum(),
            "radial": _is_radial(links, trial),
            "within_limits": trial.within_limits and today.is_solved,
            "worse_than_today": not trial.holds(),
            "broken": today.trouble(trial),
            "command": run_command(given, overrides(given, links, trial.change)),
        }
        for rank, trial in enumerate(ranked, 1)
    ]
    return pd.DataFrame(rows).set_index("configuration")


def _steps(links: Links, steps: list[Step]) -> pd.DataFrame:
    rows = [(step.action, links.label(step.link), links[step.link].has_switch, step.remark) for step in steps]
    columns = ["action", "branch", "has_switch", "remark"]
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="step"), columns)


def _actions(today: Today, change: Change, steps: list[Step]) -> list[str]:
    """What to switch. Where the order matters for safety, it is given in that order, with the reasons."""

    def name(link: int) -> str:
        return today.names.branch(today.links.label(link))

    if not any(step.remark for step in steps):
        parts = (("Close", change.close), ("Open", change.open))
        words = " ".join(f"{verb} {joined(list(map(name, own)))}." for verb, own in parts if own)
        if len(change.close) > 1:
            words += " Keep to the order in the table of steps: no other is checked."
        return [words]
    order = ", then ".join(f"{step.action} {name(step.link)}" for step in steps)
    remarks = [f"Step {n}, {name(step.link)}. {step.remark}" for n, step in enumerate(steps, 1) if step.remark]
    return [f"In this order: {order}.", *remarks]


def _on_page(today: Today, ranked: list[Trial], tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Branches by their names; and of a configuration's open ones, only those that are closed today."""
    opened = [today.in_words(today.links.labels(trial.change.open)) for trial in ranked]
    configurations = tables["configurations"].assign(open=opened).drop(columns=list(_UNSHOWN))
    steps = tables["steps"].assign(branch=tables["steps"].branch.map(today.in_words))
    return {
        "configurations": configurations.drop(columns="radial") if configurations.radial.all() else configurations,
        "steps": steps if steps.remark.any() else steps.drop(columns="remark"),
        "commands": pd.DataFrame(),
    }


def _answer(today: Today, present: Trial, best: Trial | None, steps: list[Step], about_sites: list[str]) -> list[str]:
    links, clock = today.links, today.study.clock
    period = f"over the study's {amount(len(today.steps) * clock.step_hours)} h"
    cut_off = [f"Today up to {amount(present.cut_off_kw.max())} kW is cut off."] if present.cut_off_kw.any() else []
    if best is None:
        return [
            "No radial configuration was found that supplies all load and keeps to the limits.",
            *cut_off,
            *about_sites,
        ]
    if best is present:
        reason = f"none was found that saves {_LEAST_SAVING:.1%} of its losses" if links.has_tie else NO_TIE
        answer = [f"Keep today's configuration: {reason}. It loses {amount(best.loss_kwh)} kWh {period}."]
    else:
        answer = [_saving_in_words(links, present, best, period), *cut_off, *_actions(today, best.change, steps)]
        if not _is_radial(links, present):
            answer.append("Today's configuration has loops, so it is not among the choices.")
        elif (present.outside or present.overloaded) and best.within_limits:
            answer.append(f"Today's configuration is out of limits: {today.trouble(present)}.")
    answer += about_sites
    voltages = f"The voltage runs from {best.v_min_pu:.4f} to {best.v_max_pu:.4f} pu"
    if best.within_limits:
        solved = "" if today.is_solved else " that is solved"
        return [*answer, f"{voltages}, and the network is within limits at every step{solved}."]
    if best is present:  # `about_limits` names what it breaks
        return [*answer, f"{voltages}. No configuration that was found is within limits."]
    return [*answer, f"{voltages}. None found is within limits: this one has {today.trouble(best)}."]


def _saving_in_words(links: Links, present: Trial, best: Trial, period: str) -> str:
    words = f"The best radial configuration found loses {amount(best.loss_kwh)} kWh {period}"
    if not present.supplies_all:
        return f"{words}, and supplies all load."
    saving_kwh, change = present.loss_kwh - best.loss_kwh, relative_change(best.loss_kwh, present.loss_kwh)
    share = "" if change is None else f" ({abs(change):.1%})"
    words += f": {amount(abs(saving_kwh))} kWh{share} {'less' if saving_kwh >= 0 else 'more'} than today."
    if saving_kwh < 0 and _is_radial(links, present):
        return f"Switching can bring the network within its limits, at a cost in losses. {words}"
    return words


def _about_sites(given: Scenario, today: Today, best: Trial | None, progress: Progress) -> list[str]:
    """The DMS would set other limits on another network, so the best is also run with them."""
    scenario = today.study.scenario
    if not scenario.microgrid or (not today.links.has_tie and best and best.change == Change()):
        return []
    words = "The sites keep today's exchange in every configuration."
    holds_state = any(site.external or not isinstance(site.control, Table) for site in scenario.microgrid)
    holds_state |= not isinstance(scenario.dms.policy, str)
    if best is None or best.change == Change() or scenario.dms.policy == "none" or holds_state:
        return [words]
    again = run(given, overrides(given, today.links, best.change), progress=progress).summary
    before, outside = today.result.summary, again["violation_steps"] + again["failed_steps"]
    state = f"is out of limits in {counted(outside, 'step')}" if outside else "stays within limits"
    cost_before, cost_after = (money(today.result, summary["total_cost"]) for summary in (before, again))
    return [
        f"{words} With the DMS's limits set anew for the best, it loses "
        f"{amount(again['loss_kwh'])} kWh against today's {amount(before['loss_kwh'])}, the sites' cost goes "
        f"from {cost_before} to {cost_after}, and it {state}."
    ]


def _figures(today: Today, change: Change) -> dict[str, Figure]:
    from testbed.studies.reconfiguration.figures import switching_diagram

    return switching_diagram(today, change)
