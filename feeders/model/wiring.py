"""The conductors of one bus: how a service is connected to them, and which voltages between them are judged."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

from feeders.errors import FeederError
from feeders.model.rows import GROUND
from feeders.service import Service

ROOT_3 = 3**0.5
_ANY_CUSTOMER = Service()

Pair = tuple[int, int]  # two nodes, of which the second may be ground


@dataclass(frozen=True)
class Wiring:
    """The conductors of one supplied bus. Voltages are in per unit of the bus's base over √3.

    Attributes
    ----------
    live
        The live nodes, by their number at the bus.
    neutral
        What wye loads return to.
    three_wire
        Whether the bus is on a delta system, where a service goes between phases.
    name
        The name under which the bus's nodes are reported, if other buses may share them.
    supply
        One node for each phase, if that is not all of `live`. A grounded corner of a delta may be ground itself.
    others
        The nodes that are not live, such as a neutral and an earth wire, by their number.
    earthed_delta
        Whether a delta has a corner or the middle of a winding earthed, so that a load can return to that.
    between_pu, to_earth_pu
        The nominal voltage between two phases; and from each node to the neutral, where that is not 1.
    customers
        The nominal voltage of further pairs that are judged: those that loads, generators and sites are across.
    """

    live: dict[int, int]
    neutral: int = GROUND
    three_wire: bool = False
    name: str = ""
    supply: tuple[int, ...] = ()
    others: dict[int, int] = field(default_factory=dict)
    earthed_delta: bool = False
    between_pu: float = ROOT_3
    to_earth_pu: dict[int, float] = field(default_factory=dict)
    customers: dict[Pair, float] = field(default_factory=dict)

    @property
    def phase_nodes(self) -> list[int]:
        return list(self.supply or self.live.values())

    @property
    def conductors(self) -> dict[int, int]:
        """Every node by its number, which is 0 for ground."""
        return {0: GROUND} | self.others | self.live

    def pairs(self, service: Service) -> list[Pair]:
        """The terminals of a service."""
        if missing := [phase for phase in service.phases or () if phase not in self.live]:
            raise FeederError(f"has no live phase {missing[0]}; choose from {list(self.live)}")
        if service.across:
            return self._pairs_across(service.across)
        nodes = [self.live[phase] for phase in service.phases] if service.phases else self.phase_nodes
        is_delta_system = self.three_wire and len(self.phase_nodes) > 1
        between_phases = is_delta_system and (len(nodes) > 1 or not self.earthed_delta)
        if service.connection == "delta" or (service.connection is None and between_phases):
            if len(nodes) < 2:
                raise FeederError(f"needs two or three phases for a delta connection; choose from {list(self.live)}")
            ring = list(zip(nodes, nodes[1:] + nodes[:1], strict=True))
            return [ground_last(pair) for pair in (ring[:1] if len(nodes) == 2 else ring)]
        if is_delta_system and not self.earthed_delta:
            raise FeederError('has no neutral or ground to return to; use connection = "delta"')
        if self.neutral in nodes:
            raise FeederError('is on a delta with one phase grounded; use connection = "delta", and two phases or all')
        return [(node, self.neutral) for node in nodes]

    def nominal_pu(self, pair: Pair) -> float:
        if pair in self.customers:
            return self.customers[pair]
        return self.between_pu if pair[1] in self.live.values() else self.to_earth_pu.get(pair[0], 1.0)

    @cached_property
    def judged(self) -> dict[Pair, float]:
        """The bus's own voltages, and then those that only some customer is across, each with its nominal value."""
        judged: dict[Pair, float] = {}
        for pair in (*self.pairs(_ANY_CUSTOMER), *self.customers):
            if pair[::-1] not in judged and not self._is_across_both_legs(pair):
                judged[pair] = self.nominal_pu(pair)
        return judged

    def serving(self, pairs: Iterable[Pair]) -> Wiring:
        """This wiring, with the voltages across `pairs` judged too."""
        return replace(self, customers=self.customers | {pair: self.nominal_pu(pair) for pair in pairs})

    def _is_across_both_legs(self, pair: Pair) -> bool:
        """Whether `pair` spans both legs of a centre tap. In pu, that voltage is the mean of the two judged legs."""
        is_centre_tap = not self.three_wire and self.between_pu == 2 * self.to_earth_pu.get(pair[0], 1.0)
        return is_centre_tap and set(pair) == set(self.supply)

    def _pairs_across(self, across: tuple[tuple[int, int], ...]) -> list[Pair]:
        conductors = self.conductors
        if missing := [number for pair in across for number in pair if number not in conductors]:
            raise FeederError(f"has no conductor {missing[0]}; choose from {sorted(conductors)}")
        live_first = [pair if pair[0] in self.live else pair[::-1] for pair in across]
        return [(conductors[first], conductors[second]) for first, second in live_first]


def ground_last(pair: Pair) -> Pair:
    """Power is the same either way round, and the engine takes a terminal's first node for a real one."""
    return (pair[1], GROUND) if pair[0] == GROUND else pair
