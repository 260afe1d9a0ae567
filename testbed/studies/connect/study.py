"""The study of a connection request: firm, flexible, and then each remedy."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from testbed.api.running import run, simulate
from testbed.building.study import Study, prepare
from testbed.errors import Faults, InputError, nearest
from testbed.progress import Progress, within
from testbed.scenario import Scenario, ScenarioLike, load_scenario
from testbed.scenario.loading import as_data
from testbed.scenario.overrides import as_arguments
from testbed.scenario.schema import BY_NEED
from testbed.studies.commands import run_command
from testbed.studies.connect import tables
from testbed.studies.connect.answer import answer
from testbed.studies.connect.assessment import FIRM, FLEXIBLE, Assessment, Option
from testbed.studies.connect.outcome import Outcome, run_option, worse_than_today
from testbed.studies.connect.remedies import Search, Terms
from testbed.studies.connect.request import Remedy, Request
from testbed.studies.findings import Findings
from testbed.studies.parallel import Pool
from testbed.studies.works.catalogue import Catalogue, catalogue_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_FIRM = Remedy(FIRM, "one limit for all hours", {"dms.policy": "static"})
_FLEXIBLE = Remedy(FLEXIBLE, "limits that follow the headroom")
_SAME_STEP_PCT = 0.01
_UNLIMITED = Remedy("no limits", "", {"dms.policy": "none"})


def connect(
    scenario: ScenarioLike,
    site: str,
    overrides: Mapping[str, Any] | None = None,
    *,
    step_limit_pct: float = 3.0,
    cut: float = 0.8,
    conductor: str | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Findings:
    """May a site connect, and on what terms? Runs it firm and flexible, and then with each remedy that helps.

    The scenario's `[plan]` table, if it has one, prices the remedies.

    Parameters
    ----------
    site
        The name of one of the scenario's sites, as it is requested.
    overrides
        As for `run`. Each option's command repeats them.
    step_limit_pct
        The most that any voltage may jump when the site trips, in percent of nominal.
    cut
        The share of the flexible connection's curtailment that a remedy is sized to remove.
    conductor
        The type to reconductor with. By default, any in `plan.conductors`, or else the heaviest in use on the feeder.
    jobs, scheduler
        Where the options run, as for `sweep`. By default they spread over the cores if they are slow.
    """
    given = dict(overrides or {})
    as_arguments(given)  # a value that cannot be typed is refused before any work
    base = load_scenario(scenario, given)
    catalogue = catalogue_of(base.plan, base.source) if base.plan else Catalogue()
    terms = Terms(step_limit_pct, cut, conductor, catalogue)
    flexibly = _flexible_keys(base)
    study = prepare(load_scenario(base, flexibly))
    _check(base, study, site, terms)

    with Pool(jobs, scheduler, progress) as pool:
        found = _assess(study, site, terms, pool)
    commands = [run_command(base, {**flexibly, **option.remedy.changes(base)}) for option in found.options]
    made = tables.tables(found, commands)
    title, draw = f'{base.name}: connecting "{site}"', partial(_figures, made)
    words, currency = answer(found, made), base.currency or ""
    headings, on_page = tables.headings(found), tables.on_page(found, made)
    return Findings(title, words, made, tables.CAPTIONS, draw, currency, headings, on_page)


def _flexible_keys(scenario: Scenario) -> dict[str, str]:
    """An applicant does not answer for what is broken today, unless the scenario says so."""
    dms = scenario.dms
    keys = {"dms.policy": dms.policy if dms.policy in BY_NEED else "joint"}
    return keys if "existing_violations" in dms.model_fields_set else keys | {"dms.existing_violations": "tolerate"}


def _assess(study: Study, site: str, terms: Terms, pool: Pool) -> Assessment:
    scenario, stage = study.scenario, partial(within, pool.progress)
    result = simulate(study, stage(FLEXIBLE))
    unlimited = run_option(_UNLIMITED.applied(scenario), site, stage(_UNLIMITED.option), trips=False)
    others = [table for table in scenario.microgrid if table.name != site]
    without = run(scenario, {"microgrid": as_data(others)}, progress=stage("without the site"))
    request = Request(study, result, Outcome.of(study, result, site), unlimited)

    search = Search(request, terms, lambda kind: stage("sizing")(kind, 0, 1))
    search.run()
    scenarios = [remedy.applied(scenario) for remedy in (_FIRM, *search.found)]
    firm, *remedied = pool.map(partial(run_option, name=site, before=study.today.baseline), scenarios, "options")
    options = [Option(_FIRM, firm), Option(_FLEXIBLE, request.flexible)]
    for remedy, outcome in zip(search.found, remedied, strict=True):
        if remedy.option.endswith(" cap") and outcome.step_pct >= request.flexible.step_pct - _SAME_STEP_PCT:
            search.refused[remedy.option] = "the site cannot keep to it"
        else:
            options.append(Option(remedy, outcome))
    return Assessment(
        request, terms, options, without.summary, worse_than_today(without), search.useless, search.refused
    )


def _check(base: Scenario, study: Study, site: str, terms: Terms) -> None:
    faults, names = Faults(base.source), [table.name for table in base.microgrid]
    with faults.at("site"):
        if site not in names:
            remedy = nearest(str(site), names) if names else "add it to the scenario"
            raise InputError(f'no [[microgrid]] is named "{site}"; {remedy}')
    with faults.at("step_limit_pct"):
        if not terms.step_limit_pct >= 0.1:
            raise InputError(f"is in percent, such as 3, and at least 0.1; not {terms.step_limit_pct:g}")
    with faults.at("cut"):
        if not 0 < terms.cut <= 1:
            raise InputError(f"is a share above 0 and up to 1, such as 0.8, not {terms.cut:g}")
    with faults.at("conductor"):
        types = [*study.feeder.network.line_kinds, *(wire.name for wire in terms.catalogue.wires)]
        if terms.conductor is not None and terms.conductor not in types:
            raise InputError(f'"{terms.conductor}" is not a standard type; {nearest(terms.conductor, types)}')
    faults.raise_any()


def _figures(made: Mapping[str, pd.DataFrame]) -> dict[str, Figure]:
    from testbed.studies.connect.figures import figures

    return figures(made)
