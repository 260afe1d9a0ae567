"""Which works, and in which year."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from testbed.studies.plan.costing import Schedule, built_by
from testbed.studies.works.case import Case
from testbed.studies.works.offers import Offers
from testbed.studies.works.search import Search
from testbed.studies.works.work import Work, Works


def scheduled(years: Sequence[Case], offers: Offers, given: Schedule, report: Callable[[int], None]) -> Schedule:
    """The works that would do for every year, each built no sooner than some year needs it.

    So nothing is replaced twice, and a work that no year needs is dropped. Those `given` come in their year or before.
    """
    needed = Search(offers, fixed=frozenset(given), on_trial=partial(report, 0)).works_for(years)
    schedule: dict[Work, int] = {}
    for year, case in enumerate(years):
        report(year)
        works = built_by(given, year) | frozenset(schedule)
        if works != needed and len(years) > 1 and _falls_short(case, works, needed):
            works = Search(offers, only=needed, fixed=works).works_for([case])
        if works != needed and (len(years) == 1 or _falls_short(case, works, needed)):
            works = needed
        schedule |= dict.fromkeys(works - schedule.keys(), year)
    return schedule


def unmended(years: Sequence[Case], schedule: Schedule) -> list[str]:
    """The constraints that stay broken in some year, the last year's worst first."""
    found: dict[str, None] = {}
    for year in reversed(range(len(years))):
        check = years[year].check(built_by(schedule, year))
        found |= dict.fromkeys(check.worst.excess[check.broken].sort_values(ascending=False, kind="stable").index)
    return list(found)


def _falls_short(case: Case, works: Works, needed: Works) -> bool:
    """Whether `works` leave something broken that all the `needed` ones would mend."""
    check = case.check(works)
    if not (len(check.broken) or len(check.unsolved)):
        return False
    with_all = case.check(needed)
    return len(check.unsolved) > len(with_all.unsolved) or not check.broken.isin(with_all.broken).all()
