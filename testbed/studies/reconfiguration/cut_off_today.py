"""Sites that have no supply before any change. A power flow leaves them out, so they need care of their own."""

from __future__ import annotations

from dataclasses import dataclass

from testbed.building.study import Study, prepare
from testbed.errors import listed
from testbed.scenario import Scenario
from testbed.studies.reconfiguration.links import Change, Links

_NAMED = 5


@dataclass(frozen=True)
class CutOffToday:
    """`study` lacks the placed sites that are cut off, so that the loads they replace stand for them again.

    Switching may then restore those loads, and is judged with them. A site that the scenario itself makes an island
    stays one.
    """

    study: Study
    as_loads: list[str]

    @classmethod
    def of(cls, given: Scenario) -> CutOffToday:
        study = prepare(given)
        placed = [number for number in study.cut_off_sites if number >= len(given.microgrid)]
        if not placed:
            return cls(study, [])
        kept = [site for number, site in enumerate(study.scenario.microgrid) if number not in placed]
        names = [study.sites[number].name for number in placed]
        return cls(prepare(study.scenario.model_copy(update={"microgrid": kept})), names)

    def still_off(self, links: Links, change: Change) -> tuple[int, ...]:
        """The sites that the change does not reach. One that lacks only its phase is taken to stay off."""
        gained = links.supplied(links.after(change)) & ~links.supplied(links.present)
        restored = set(links.buses[gained])
        return tuple(number for number, bus in self.study.cut_off_sites.items() if bus not in restored)

    def remarks(self) -> list[str]:
        words = []
        if self.as_loads:
            words.append(
                f"These placed sites are cut off today, and count as the loads that they replace, without their own "
                f"equipment: {listed(self.as_loads, _NAMED)}."
            )
        if islands := [self.study.sites[number].name for number in self.study.cut_off_sites]:
            words.append(
                f"These sites are cut off today, and their load is in no figure here: {listed(islands, _NAMED)}. "
                "They stay islands, as the scenario says, even where switching reaches them."
            )
        return words
