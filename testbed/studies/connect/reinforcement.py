"""Remedies in copper: heavier conductors, second circuits and larger transformers."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from feeders import PowerFlow
from feeders.network.model import Row
from testbed.report.words import amount
from testbed.studies.connect.request import Remedy, Request, tables_of
from testbed.studies.connect.voltage_control import banks_above

# The usual sizes of distribution and power transformers.
_SIZES_KVA = (
    *(10, 15, 25, 37.5, 50, 75, 100, 160, 250, 400, 630, 800, 1000, 1250, 1600, 2000, 2500, 3150, 4000, 5000),
    *(6300, 8000, 10_000, 12_500, 16_000, 20_000, 25_000, 31_500, 40_000, 50_000, 63_000, 80_000, 100_000),
)
_MOST_SIZES_UP = 4
_HEAVIER = 0.99  # of a line's resistance
_HARDEST_STEPS = 24


class Reinforcement:
    """Looks at the steps in which most was forgone, with the site as it wished and the others at their limits."""

    def __init__(self, request: Request) -> None:
        self._request, self._feeder = request, request.feeder
        self._types = request.feeder.network.line_kinds
        exports = request.binding.direction.iloc[0] == "export"
        self._bus, self._bound = request.voltage_bound or (request.bus, "v_max" if exports else "v_min")

    def conductors(self, std_type: str | None) -> list[Remedy]:
        """One more line at a time. By default each gets the heaviest type of its kind that the feeder has in use."""
        types = {index: std_type or self._heaviest_type(index) for index in self._lines}
        types = {index: name for index, name in types.items() if name and self._is_heavier(name, index)}
        sizes = []
        for count in range(1, len(types) + 1):
            chosen = pd.Series(dict(list(types.items())[:count]))
            words = f"{' and '.join(chosen.unique())} on {self._in_words(chosen.index)}"
            sizes.append(Remedy("reconductoring", words, lines=tables_of(chosen, "std_type")))
        return sizes

    def second_circuits(self) -> list[Remedy]:
        parallel = 2 * self._feeder.net.line.parallel[self._lines].astype(int)
        return [
            Remedy("second circuit", f"{self._in_words(chosen.index)} doubled", lines=tables_of(chosen, "parallel"))
            for chosen in (parallel.iloc[:count] for count in range(1, len(parallel) + 1))
        ]

    def transformers(self) -> list[Remedy]:
        """Those that are overloaded; or else, where a voltage binds, the nearest."""
        chosen = self._overloaded("trafo")
        if not chosen and self._request.voltage_bound:
            on_the_way = (branches.element[branches.table == "trafo"].tolist() for _, _, branches in self._way)
            chosen = next(filter(None, on_the_way), [])
        now_kva = 1000 * self._feeder.net.trafo.sn_mva[chosen]
        next_size, sizes = np.searchsorted(_SIZES_KVA, 1.001 * now_kva.to_numpy(float)), []
        for up in range(min(_MOST_SIZES_UP, len(_SIZES_KVA) - next_size.max()) if chosen else 0):
            kva = pd.Series(np.take(_SIZES_KVA, next_size + up), chosen)
            words = (
                f"{self._request.in_words('trafo', chosen)} from "
                f"{' and '.join(map(amount, now_kva.unique()))} to {' and '.join(map(amount, kva.unique()))} kVA"
            )
            sizes.append(Remedy("transformer", words, trafos=tables_of(kva, "sn_kva")))
        return sizes

    @cached_property
    def _flow(self) -> PowerFlow:
        request = self._request
        hardest = request.held.sort_values("forgone_kw").tail(_HARDEST_STEPS).sort_index()
        steps, demand = hardest.index.to_numpy(), request.demand[hardest.index.to_numpy()]
        limits = request.result.read_microgrids(columns=["p_min_kw", "p_max_kw"])
        p_min_kw, p_max_kw = limits.to_numpy().T.reshape(2, len(request.demand), -1)[:, steps]
        p_kw = np.where((hardest.direction == "export").to_numpy()[:, None], p_min_kw, p_max_kw)
        p_kw = np.where(np.isfinite(p_kw), p_kw, demand.p_kw)
        p_kw[:, request.number] = hardest.wanted_kw
        flow = self._feeder.solve(demand.with_p_kw(p_kw))
        if not flow.converged.any():  # it wished for more than the feeder can carry at all
            flow = self._feeder.solve(demand)
        return flow[flow.converged]

    @cached_property
    def _way(self) -> list[tuple[int, int, pd.DataFrame]]:
        """From the bus whose voltage matters to the nearest that a regulator holds, or to the source."""
        held = {bank.bus for bank in banks_above(self._request, self._bus) if bank.device}
        way = self._request.way_up(self._bus)
        return way[: next((k for k, (_, below, _) in enumerate(way) if below in held), None)]

    def _overloaded(self, table: str) -> list[int]:
        """Those that bind, and those on the site's way that would bind next; the most loaded first."""
        request, branches = self._request, self._feeder.branches
        on_the_way = [label for _, _, between in request.way_up(request.bus) for label in between.index]
        loading_pct = pd.Series(np.fmax.reduce(self._flow.loading_pct, initial=0.0), branches.index)
        chosen = branches.index.isin(request.binding.index) | (branches.index.isin(on_the_way) & (loading_pct > 100))
        labels = loading_pct[chosen & (branches.table == table)].sort_values(ascending=False, kind="stable").index
        return branches.element[labels].tolist()

    @cached_property
    def _lines(self) -> list[int]:
        """The overloaded ones, and then those that move the voltage towards its bound, by how much for their length."""
        length_km, per_km = self._feeder.net.line.length_km, {}
        for above, below, branches in self._way:
            for index in branches.element[branches.table == "line"].tolist():
                per_km[index] = self._towards_bound_pu(above, below) / length_km[index]
        by_voltage = sorted((index for index in per_km if per_km[index] > 0), key=lambda index: -per_km[index])
        return list(dict.fromkeys(self._overloaded("line") + by_voltage))

    def _towards_bound_pu(self, above: int, below: int) -> float:
        """Along a line, on the phase where it is most."""
        judged, sign = self._feeder.judged, 1 if self._bound == "v_max" else -1

        def by_phase(bus: int) -> pd.Series:
            here = (judged == bus).to_numpy()
            phases = [name.partition(".")[2] for name in judged.index[here]]
            return pd.Series(self._flow.judged_pu[:, here].sum(axis=0), phases) / max(len(self._flow), 1)

        return float((sign * (by_phase(below) - by_phase(above))).max())

    def _heaviest_type(self, index: int) -> str | None:
        """Cable for cable and overhead line for overhead line, at the same voltage."""
        net = self._feeder.net
        vn_kv, kind = net.line.from_bus.map(net.bus.vn_kv), net.line.type.astype(object).fillna("")
        in_use = net.line.std_type[(vn_kv == vn_kv[index]) & (kind == kind[index])].dropna().unique()
        known = [name for name in in_use if name in self._types and self._fits(name, index)]
        return min(known, key=lambda name: self._types[name].r_ohm_per_km, default=None)

    def _fits(self, std_type: str, index: int) -> bool:
        return self._feeder.network.takes(Row("line", index), self._types[std_type])

    def _is_heavier(self, std_type: str, index: int) -> bool:
        own_ohm_per_km = self._feeder.net.line.r_ohm_per_km[index]
        return self._fits(std_type, index) and self._types[std_type].r_ohm_per_km < _HEAVIER * own_ohm_per_km

    def _in_words(self, lines: pd.Index) -> str:
        words = self._request.in_words("line", lines)
        length_km = self._feeder.net.line.length_km[lines].sum()
        return f"{words} ({amount(length_km)} km)" if self._request.result.summary.get("has_lengths") else words
