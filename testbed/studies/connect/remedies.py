"""Which remedies suit what binds, each at the least size that does the job."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from testbed.errors import InputError
from testbed.studies.connect import at_the_site
from testbed.studies.connect.on_the_network import OnTheNetwork
from testbed.studies.connect.request import Remedy, Request
from testbed.studies.connect.screening import Screen
from testbed.studies.works.catalogue import Catalogue
from testbed.studies.works.work import Kind

_BOTH = "lines and transformer"
_FAMILIES = (  # settings come before works
    ("power factor", "volt-var"),
    ("tap", "set point", "source voltage", "regulator"),
    ("transformer",),
    ("reconductoring", "second circuit"),
    ("battery",),
)


@dataclass(frozen=True)
class Terms:
    """What the planner asks of a connection and its remedies, as `connect` describes it."""

    step_limit_pct: float
    cut: float
    conductor: str | None
    catalogue: Catalogue


@dataclass
class Search:
    """`found` are the remedies to run. `useless` are the kinds that would not help, and `refused` says why others
    could not be tried.
    """

    request: Request
    terms: Terms
    report: Callable[[str], None]
    found: list[Remedy] = field(default_factory=list)
    useless: list[str] = field(default_factory=list)
    refused: dict[str, str] = field(default_factory=dict)

    def run(self) -> None:
        request = self.request
        if request.withheld_kwh(request.flexible) and len(request.binding):
            if request.voltage_bound:
                self._for_voltage(*request.voltage_bound)
            if request.voltage_bound or request.binding.index.isin(request.feeder.branches.index).any():
                self._reinforce()
            self._least(at_the_site.batteries(request))
            self._combine()
        if request.flexible.step_pct > self.terms.step_limit_pct:
            if self._takes_inverters and all(remedy.option != "power factor" for remedy in self.found):
                self.found += at_the_site.power_factors(request)[:1]
                self.useless = [option for option in self.useless if option != "power factor"]
            self._cap()

    @cached_property
    def _screen(self) -> Screen:
        must_win_all = self.request.exceeded_kwh(self.request.flexible) > 0
        return Screen(self.request, 1.0 if must_win_all else self.terms.cut)

    @cached_property
    def _network(self) -> OnTheNetwork:
        return OnTheNetwork(self.request, self.terms.catalogue, self.terms.conductor)

    @property
    def _takes_inverters(self) -> bool:
        return not (self.request.feeder.is_dc or self.request.feeder.needs_pandapower)

    def _for_voltage(self, bus: int, bound: str) -> None:
        request, way = self.request, -1 if bound == "v_max" else 1
        if self._takes_inverters:
            self._least(at_the_site.power_factors(request) if bound == "v_max" else [])
            self._least(at_the_site.volt_var(request))
        shifts = self._network.shifts(bus, way)
        tap = self._least_shift(shifts.taps)
        self._least_shift(shifts.set_points)
        if not self._screen.suffices(tap):
            self._least_shift(shifts.tap_changer)
            self._least_shift(shifts.source)
            self._chosen(self._network.regulators(bus), self._screen.best)

    def _reinforce(self) -> None:
        network = self._network
        if self.terms.conductor and not network.bears_on_it(Kind.CONDUCTOR):
            reason = f'"{self.terms.conductor}" is no heavier than the lines that matter, or is for another voltage'
            self.refused[Kind.CONDUCTOR.value] = reason
        found = [self._least_works(Kind.CONDUCTOR)]
        if Kind.CIRCUIT in network.priced or not self._screen.suffices(found[0]):
            found.append(self._least_works(Kind.CIRCUIT))
        found.append(self._least_works(Kind.TRANSFORMER))
        # Where a line and a transformer bind in turn, neither helps much alone.
        if not any(map(self._screen.suffices, found)):
            sizes = network.sizes(_BOTH, Kind.CONDUCTOR, Kind.CIRCUIT, Kind.TRANSFORMER)
            self._least([size for size in sizes if size.lines and size.trafos])

    def _least_works(self, kind: Kind) -> Remedy | None:
        if not self._network.bears_on_it(kind):
            return None
        if not (sizes := self._network.sizes(kind.value, kind)):
            self.useless.append(kind.value)
        return self._least(sizes)

    def _cap(self) -> None:
        limit_pct = self.terms.step_limit_pct
        if not (cap := at_the_site.cap(self.request, limit_pct)):
            return
        try:
            cap.applied(self.request.study.scenario)
        except InputError as error:  # such as a firm capacity above the cap
            self.refused[cap.option] = error.faults[0]
            return
        self.found.append(cap)
        larger = self._takes_inverters and at_the_site.cap_with_power_factor(self.request, limit_pct, cap)
        self.found += [larger] if larger else []

    def _combine(self) -> None:
        """Where no remedy suffices alone: the best of each family, added in the order of the families."""
        if any(map(self._screen.suffices, self.found)):
            return
        families = ([remedy for remedy in self.found if remedy.option in family] for family in _FAMILIES)
        best = [max(family, key=self._screen.won_kwh) for family in families if family]
        self._least([_together("combined", best[:count]) for count in range(2, len(best) + 1)])

    def _least(self, sizes: Sequence[Remedy]) -> Remedy | None:
        return self._chosen(sizes, self._screen.least)

    def _least_shift(self, shifts: Sequence[Remedy]) -> Remedy | None:
        remedy = self._chosen(shifts, self._screen.least_shift)
        if shifts and (option := shifts[0].option) in self.useless and all(map(self._screen.harms, shifts)):
            self.useless.remove(option)
            self.refused[option] = "every shift takes the feeder by itself further out of its band"
        return remedy

    def _chosen(self, sizes: Sequence[Remedy], choose: Callable[[Sequence[Remedy]], Remedy | None]) -> Remedy | None:
        if not sizes:
            return None
        self.report(option := sizes[0].option)
        try:
            remedy = choose(sizes)
        except InputError as error:
            self.refused[option] = error.faults[0]
            return None
        if remedy:
            self.found.append(remedy)
        else:
            self.useless.append(option)
        return remedy


def _together(option: str, remedies: Sequence[Remedy]) -> Remedy:
    return Remedy(
        option,
        "; ".join(remedy.with_its_kind for remedy in remedies),
        {key: value for remedy in remedies for key, value in remedy.keys.items()},
        tuple(table for remedy in remedies for table in remedy.lines),
        tuple(table for remedy in remedies for table in remedy.trafos),
        sum(remedy.cost for remedy in remedies),
    )
