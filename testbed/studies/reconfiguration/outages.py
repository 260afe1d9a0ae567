"""N-1: what each branch's outage cuts off, and what switching restores."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from testbed.building.study import Study
from testbed.errors import InputError
from testbed.progress import Progress
from testbed.report.words import amount, counted, joined
from testbed.scenario import Scenario, ScenarioLike, load_scenario
from testbed.studies.commands import run_command
from testbed.studies.findings import Findings
from testbed.studies.parallel import Pool
from testbed.studies.reconfiguration.cut_off_today import CutOffToday
from testbed.studies.reconfiguration.links import Change, Links
from testbed.studies.reconfiguration.lost_load import LostLoad
from testbed.studies.reconfiguration.remarks import about_dummy_ties, about_limits, about_no_tie
from testbed.studies.reconfiguration.restoring import MOST_TIES, Restorer
from testbed.studies.reconfiguration.settings import overrides
from testbed.studies.reconfiguration.today import Today, one_after_another
from testbed.studies.reconfiguration.trials import Trial, with_exports_cut

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_VALUES = 500_000  # voltages × steps, beyond which only the hardest steps are solved
_SCREENED_STEPS, _ESTIMATED_STEPS = 48, 6
_MOST_WITHOUT_CHOICE = 40  # outages that are solved though they leave nothing to switch
_NOT_SOLVED = "not solved"
_CAPTIONS = {
    "outages": "One row for each outage, the worst first. It lasts the whole study. Open before you close. "
    "The limits broken are those after the switching. commands.csv has a command that runs "
    "each row's network.",
}
_SHOWN = ("cut_off_kw", "still_off_kw", "unserved_kwh", "close", "open", "broken", "more_would_break")
_HEADINGS = {
    "branch": "Branch out",
    "cut_off_kw": "Peak load cut off (kW)",
    "close": "Ties to close",
    "open": "Branches to open",
    "unserved_kwh": "Unserved after switching (kWh)",
    "still_off_kw": "Peak load still off (kW)",
    "broken": "Limits broken",
    "more_would_break": "What stops more",
}


def outages(
    scenario: ScenarioLike,
    *,
    branches: Sequence[int | str] | None = None,
    switches_only: bool = False,
    locked: Sequence[int | str] = (),
    jobs: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Findings:
    """Take each branch out in turn, and restore what can be, radially and within voltage and ratings.

    Parameters
    ----------
    branches
        Those to take out: a line's number, "trafo 3", a pair of buses such as "2-19", or a name. By default every
        line, two-winding transformer and impedance that is in use.
    switches_only
        Open and close only what has a switch. Otherwise any line may be opened or closed.
    locked
        Branches that may not be opened or closed to restore load.
    jobs, scheduler, progress
        As for `sweep`, but a short study stays in this process.
    """
    with Pool(jobs, scheduler, progress) as pool:
        given = load_scenario(scenario)
        cut_off = CutOffToday.of(given)
        study = cut_off.study
        links = Links(study.feeder, switches_only, locked)
        chosen = _chosen(links, branches)
        today = Today(study, links, pool.progress)
        restorer = _restorer(today)
        solved = _worth_solving(restorer, chosen)
        trials = dict(zip(solved, pool.map(restorer, solved, "outages"), strict=True))

    rows = [_row(given, today, restorer, link, trials.get(link)) for link in chosen]
    table = pd.DataFrame(rows).set_index("branch")
    table = table.sort_values(["unserved_kwh", "cut_off_kw"], ascending=False, kind="stable", na_position="first")
    worded = _worded(table, today)
    answer = [*_answer(worded, study), *about_no_tie(today), *about_dummy_ties(today), *about_limits(today)]
    answer += [*_assumed(table, today, restorer), *cut_off.remarks()]
    title, draw = f"{study.scenario.name}: outages", partial(_figures, worded)
    tables = {"outages": table.drop(columns="command"), "commands": table[["command"]]}
    shown = [column for column in _SHOWN if column != "still_off_kw" or table.close.any()]
    on_page = {"outages": worded[shown], "commands": pd.DataFrame()}
    return Findings(title, answer, tables, _CAPTIONS, draw, "", _HEADINGS, on_page)


def _chosen(links: Links, branches: Sequence[int | str] | None) -> list[int]:
    in_use = links.present & links.supplied(links.present)[links.ends[:, 0]]
    if not branches:
        if not (chosen := np.flatnonzero(links.may_fail & in_use).tolist()):
            raise InputError("feeder: it has no line or transformer in use, so there is no outage to study")
        return chosen
    chosen = links.named(branches, "branches")
    for position in chosen:
        if not in_use[position]:
            raise InputError(f"branches: {links.label(position)} is already open or cut off; choose one that is in use")
        if not (links.may_fail[position] or links[position].table == "switch"):
            raise InputError(f"branches: {links.label(position)} has three windings; choose the branch that feeds it")
    return chosen


def _restorer(today: Today) -> Restorer:
    study, steps = today.study, today.steps
    is_slow = study.feeder.needs_pandapower or study.scenario.feeder.engine == "pandapower"
    if is_slow or len(steps) * len(study.feeder.judged) > _MOST_VALUES:
        steps = steps if len(steps) <= _SCREENED_STEPS else np.sort(today.hardest[:_SCREENED_STEPS])
    hardest, firm_export_kw = today.demand[today.hardest[:_ESTIMATED_STEPS]], _firm_export_kw(study)
    if firm_export_kw is not None:
        hardest = one_after_another(hardest, with_exports_cut(hardest, firm_export_kw))
    lost = LostLoad(study, today.links, today.demand)
    return Restorer(today.bench, today.estimate(hardest), lost, steps, today.baseline, firm_export_kw)


def _firm_export_kw(study: Study) -> np.ndarray | None:
    """The export that no limit takes from each site; None where no limits are set."""
    if not study.sites or study.scenario.dms.policy == "none":
        return None
    pairs = zip(study.connections, study.link_behaviours, strict=True)
    return np.array([np.inf if link.ignores_limits else site.firm_export_kw for site, link in pairs])


def _worth_solving(restorer: Restorer, chosen: list[int]) -> list[int]:
    """All after which a tie reaches what is cut off, or the power takes another way; and the largest of the rest."""
    beyond_reach_kwh = {}
    for link in chosen:
        outage = Change(open=(link,))
        if (dead := restorer.cut_off(outage)).any() and not restorer.ties(outage):
            beyond_reach_kwh[link] = restorer.lost.bus_kwh[dead].sum()
    left_out = set(sorted(beyond_reach_kwh, key=lambda link: -beyond_reach_kwh[link])[_MOST_WITHOUT_CHOICE:])
    return [link for link in chosen if link not in left_out]


def _row(given: Scenario, today: Today, restorer: Restorer, failed: int, trial: Trial | None) -> dict[str, Any]:
    links, lost, scenario = today.links, restorer.lost, today.study.scenario
    trial = trial or Trial(Change(open=(failed,)), failure=_NOT_SOLVED)
    before = after = lost.at_buses(restorer.cut_off(Change(open=(failed,))))
    is_known = not trial.failure or trial.failure == _NOT_SOLVED  # with no power flow, the rest may be lost too
    if not trial.failure:
        after = (trial.cut_off_kw - lost.already_kw).round(9).clip(min=0), list(trial.islands)
        before = before if trial.change.close else after  # the power flow also knows of single phases that die
    return {
        "branch": links.label(failed),
        "from_bus": links.bus_names[links[failed].from_bus],
        "to_bus": links.bus_names[links[failed].to_bus],
        "cut_off_kw": lost.peak_kw(*before),
        "close": links.labels(trial.change.close),
        "open": links.labels(trial.change.open[1:]),
        "unserved_kwh": lost.unserved_kwh(*after) if is_known else np.nan,
        "still_off_kw": lost.peak_kw(*after) if is_known else np.nan,
        "within_limits": trial.within_limits and today.is_solved and not today.study.cut_off_sites,
        "v_min_pu": trial.v_min_pu,
        "v_max_pu": trial.v_max_pu,
        "loading_max_pct": trial.loading_max_pct,
        "loss_kwh": trial.loss_kwh,
        "islands": "; ".join(scenario.microgrid[site].name for site in after[1]),
        "export_cut_hours": trial.export_cut_steps * lost.step_hours,
        "worse_than_today": trial.failure != _NOT_SOLVED and not trial.holds(),
        "broken": today.trouble(trial),
        "more_would_break": _in_the_way(today, trial.rejected),
        "command": run_command(given, overrides(given, links, trial.change, after[1])),
    }


def _in_the_way(today: Today, rejected: Trial | None) -> str:
    if rejected is None or rejected.holds():
        return ""
    return f"closing {today.in_words(today.links.labels(rejected.change.close))} alone gives {today.trouble(rejected)}"


def _worded(table: pd.DataFrame, today: Today) -> pd.DataFrame:
    """With the branches by their names."""
    switching = {column: table[column].map(today.in_words) for column in ("close", "open")}
    return table.assign(**switching).rename(index=today.in_words)


def _answer(table: pd.DataFrame, study: Study) -> list[str]:
    cutting, hours = table[table.cut_off_kw > 0], study.clock.steps * study.clock.step_hours
    switched, whole = cutting.close != "", cutting.still_off_kw == 0
    if len(cutting) < len(table):
        answer = [f"Of {counted(len(table), 'outage')}, {counted(len(cutting), 'cuts', 'cut')} off load."]
    elif len(table) > 1:
        answer = [f"Each of the {len(table):,} outages cuts off load."]
    else:
        answer = ["The outage cuts off load."]
    if len(cutting):
        counts = {"all of it": whole, "part of it": switched & ~whole, "none of it": ~switched & ~whole}
        told = [
            words if flags.all() else f"{words} in {flags.sum():,}" for words, flags in counts.items() if flags.any()
        ]
        answer[0] += f" Switching restores {', '.join(told)}."
    if len(known := cutting.dropna(subset="unserved_kwh")):
        worst = known.iloc[0]
        left = f"leaves {amount(worst.unserved_kwh)} kWh unserved if it lasts the study's {amount(hours)} h"
        answer.append(
            f"{'The worst is' if len(table) > 1 else 'That is'} {worst.name}: it cuts off {amount(worst.cut_off_kw)} "
            f"kW at the peak, and {left if worst.unserved_kwh else 'no energy need go unserved'}."
        )
        if worst.more_would_break:
            answer[-1] += f" More would break a limit: {worst.more_would_break}."
    if switched.any():
        best = cutting.iloc[(cutting.cut_off_kw - cutting.still_off_kw).argmax()]
        opening = f"open {_in_words(best.open)}, then " if best.open else ""
        answer.append(
            f"Switching does most after the loss of {best.name}: {opening}close {_in_words(best.close)}. "
            f"The load that is off falls from {amount(best.cut_off_kw)} to {amount(best.still_off_kw)} kW."
        )
    if len(worse := table[table.worse_than_today]):
        answer.append(
            f"After {counted(len(worse), 'outage')} the part that stays supplied is further out of limits than today, "
            f"or cannot be solved; for one, {worse.index[0]}: {worse.broken.iloc[0]}. No switching is sought for that."
        )
    return answer


def _in_words(labels: str) -> str:
    return joined(labels.split("; "))


def _assumed(table: pd.DataFrame, today: Today, restorer: Restorer) -> list[str]:
    study, words = today.study, []
    if (already_kw := restorer.lost.already_kw.max()) > 0:
        words.append(f"Up to {amount(already_kw)} kW is cut off before any outage. The figures come on top of that.")
    if len(restorer.steps) < len(today.steps):
        words.append(
            f"This is a screening: limits are checked at the {len(restorer.steps):,} hardest of today's "
            f"{len(today.steps):,} steps, and losses are not summed. The energy unserved counts every step."
        )
    if unsolved := int((table.broken == _NOT_SOLVED).sum()):
        words.append(
            f"Of the outages that no tie can help, the {_MOST_WITHOUT_CHOICE} largest are solved. The load of "
            f"{unsolved:,} more is counted without a power flow of the rest; choose them as branches to get one."
        )
    if study.sites:
        words.append(
            "A site that is cut off runs as an island from the study's start, and only what it cannot serve is "
            "unserved. The others keep today's exchange."
        )
    if cut := int((table.export_cut_hours > 0).sum()):
        words.append(
            f"After {counted(cut, 'outage')} the limits hold only if the DMS cuts the sites' exports at times."
        )
    if len(study.feeder.net.trafo3w):
        words.append("Three-winding transformers are not taken out.")
    if not today.links.has_tie:
        return words
    return [
        *words,
        f"The switching comes from a search, and is no proof that more cannot be restored: up to {MOST_TIES} ties, "
        "with up to two branches opened for each. The failed branch is isolated at both ends.",
    ]


def _figures(table: pd.DataFrame) -> dict[str, Figure]:
    from testbed.studies.reconfiguration.figures import outage_bars

    return outage_bars(table)
