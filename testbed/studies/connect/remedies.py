"""Which remedies suit what binds, each at the least size that does the job."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from testbed.errors import InputError
from testbed.studies.connect import at_the_site, voltage_control
from testbed.studies.connect.reinforcement import Reinforcement
from testbed.studies.connect.request import Remedy, Request
from testbed.studies.connect.screening import Screen

_BOTH = "lines and transformer"
_FAMILIES = (  # settings come before works
    ("power factor", "volt-var"),
    ("tap", "set point", "source voltage"),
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

    @property
    def _takes_inverters(self) -> bool:
        return not (self.request.feeder.is_dc or self.request.feeder.needs_pandapower)

    def _for_voltage(self, bus: int, bound: str) -> None:
        request, way = self.request, -1 if bound == "v_max" else 1
        if self._takes_inverters:
            self._least(at_the_site.power_factors(request) if bound == "v_max" else [])
            self._least(at_the_site.volt_var(request))
        banks = list(voltage_control.banks_above(request, bus))
        fixed = next((bank for bank in banks if not bank.device), None)
        tap = self._least(voltage_control.taps(request, fixed, way) if fixed else [], shifts=True)
        if banks and banks[-1].device:
            self._least(voltage_control.set_points(request, banks[-1], way), shifts=True)
        elif not self._screen.suffices(tap):
            if fixed:
                self._least(voltage_control.set_points(request, fixed, way), shifts=True)
            self._least(voltage_control.source_voltages(request, way), shifts=True)

    def _reinforce(self) -> None:
        reinforcement = Reinforcement(self.request)
        circuits, transformers = reinforcement.second_circuits(), reinforcement.transformers()
        conductors = reinforcement.conductors(self.terms.conductor)
        if self.terms.conductor and not conductors:
            reason = f'"{self.terms.conductor}" is no heavier than the lines that matter, or is for another voltage'
            self.refused["reconductoring"] = reason
        lines = self._lines(conductors, circuits)
        transformer = self._least(transformers)
        if not (circuits and transformers) or self._screen.suffices(lines) or self._screen.suffices(transformer):
            return
        # Where a line and a transformer bind in turn, neither helps much alone.
        if {"second circuit", "transformer"} & set(self.refused):
            return
        sizes = [_together(_BOTH, [circuits[-1], transformer]) for transformer in transformers]
        if (both := self._screen.least(sizes)) and self._screen.suffices(both):
            transformer = transformers[sizes.index(both)]
            self._least([_together(_BOTH, [circuit, transformer]) for circuit in circuits])

    def _lines(self, conductors: Sequence[Remedy], circuits: Sequence[Remedy]) -> Remedy | None:
        """Heavier conductors come first if they were asked for, or would suffice; else only if doubling does not."""
        first = self.terms.conductor or (conductors and self._screen.suffices(conductors[-1]))
        one, other = (conductors, circuits) if first else (circuits, conductors)
        found = self._least(one)
        return found if self._screen.suffices(found) else self._least(other) or found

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

    def _least(self, sizes: Sequence[Remedy], shifts: bool = False) -> Remedy | None:
        if not sizes:
            return None
        self.report(option := sizes[0].option)
        try:
            remedy = self._screen.least_shift(sizes) if shifts else self._screen.least(sizes)
        except InputError as error:
            self.refused[option] = error.faults[0]
            return None
        if remedy:
            self.found.append(remedy)
        elif shifts and all(map(self._screen.harms, sizes)):
            self.refused[option] = "every shift takes the feeder by itself further out of its band"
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
    )
