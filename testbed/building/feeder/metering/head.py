"""`[feeder.head]`: the unmetered loads are scaled until the source delivers what was measured there.

The unknowns are the kW, and the kvar, that are added to the scaled loads: in all, or to those of each phase. They are
found at each step by Newton's method, with one Jacobian for all steps. Losses make it differ from 1 by a few percent.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from feeders import Demand, ElementGroup, Feeder, PowerFlow
from feeders.demand import LOAD_TABLES, POWER_COLUMNS
from feeders.network.model import Row
from feeders.source_power import PHASES, feeding_phase, source_kva
from testbed.building.feeder.metering.customers import TABLES, loads_of, nominal_kw
from testbed.building.inputs import Inputs, Quantity, SeriesValue
from testbed.errors import InputError
from testbed.scenario.feeder_table import HeadTable

MATCHED = 1e-3  # of the head's power: a step that is further off gets a note

_TOLERANCE, _MOST_ROUNDS = 1e-5, 15
_LEAST_FLOW = 0.01  # of the head's peak: where less flows, a difference is measured against this
_NUDGE = 1e-3  # of the scaled loads' power, for the Jacobian
_TOTAL_FIRST = 100.0  # the weight of the total beside the phases, where they cannot all be met
_WEAKEST = 1e-4  # of the Jacobian's singular values
_CHUNK_VALUES = 2_000_000
_FAR_OFF = 3  # times, between the scaled loads' energy and the network's own
_FIRST_GROUP = 2  # among a scaling's weights


@dataclass(frozen=True)
class _Scaled:
    """Loads that are scaled alike: they have followed the same `weight`, and are fed by the same `phase`, if by one."""

    group: ElementGroup
    weight: int
    phase: int | None
    nominal: float  # kW or kvar
    is_metered: bool


def matched(feeder: Feeder, demand: Demand, table: HeadTable, inputs: Inputs) -> tuple[Feeder, Demand]:
    """The feeder and its demand, with groups for the loads that are scaled. `load_scale` acts on top of the match."""
    measured = inputs.measured
    wanted_kw = _read(inputs, "p_kw", table.p_kw, "phase_kw", table.phase_kw, "kw")
    wanted_kvar = _read(inputs, "q_kvar", table.q_kvar, "phase_kvar", table.phase_kvar, "kvar")
    if inputs.faults.found:  # a series that could not be read is all zeros
        return feeder, demand
    by_phase = max(wanted_kw.shape[1], wanted_kvar.shape[1]) > 1
    if by_phase and feeder.circuit.balanced:
        raise InputError(f'{feeder.name} is solved balanced; give p_kw and q_kvar, or set feeder.model = "unbalanced"')
    supplied = set(feeder.buses.tolist())
    loads = [row for row in loads_of(feeder.network) if feeder.network.tables[row.table].bus[row.number] in supplied]
    if cut_off := len(measured.metered - set(loads)):
        inputs.notes.append(
            f"feeder.head: {cut_off:,} metered loads have no supply in the model, so the balance is wrong."
        )
    if wanted_kvar.size:
        feeder = _with_reactive_power(feeder, [row for row in loads if row not in measured.with_kvar], inputs)
    scaled = list(_scaled(feeder, loads, by_phase, bool(wanted_kvar.size), inputs))
    measured.unmetered_loads = len(set(loads) - measured.metered)

    weights = np.column_stack([np.ones((len(demand), _FIRST_GROUP)), demand.group_scale])
    scales = np.column_stack([demand.group_scale, weights[:, [one.weight for one in scaled]]])
    del weights
    groups = [*feeder.groups, *(one.group for one in scaled)]
    feeder = Feeder(feeder.network, groups, controls=feeder.controls) if scaled else feeder
    as_measured = replace(demand, load_scale=np.ones(len(demand)), group_scale=scales)
    of_scaled = slice(len(groups) - len(scaled), None)
    own_kw = scales[:, of_scaled] @ _powers(scaled, "p")
    missed = _Matcher(feeder, scaled, wanted_kw, wanted_kvar).match(as_measured, inputs)
    scaled_kw = scales[:, of_scaled] @ _powers(scaled, "p")
    inputs.notes += [f"feeder.head: {note}" for note in _remarks(own_kw, scaled_kw, missed, inputs)]
    return feeder, replace(demand, group_scale=scales)


def _read(
    inputs: Inputs,
    key: str,
    total: SeriesValue | None,
    phases_key: str,
    phases: list[SeriesValue] | None,
    unit: Quantity,
) -> np.ndarray:
    """One column, one for each phase, or none."""
    given = {key: total} | {f"{phases_key} (item {k})": one for k, one in enumerate(phases or (), 1)}
    read = [inputs.read(f"feeder.head.{name}", one, unit) for name, one in given.items() if one is not None]
    return np.reshape(read, (len(read), inputs.clock.reach)).T


def _powers(scaled: list[_Scaled], quantity: str) -> np.ndarray:
    return np.array([one.nominal * (one.group.quantity == quantity) for one in scaled])


def _with_reactive_power(feeder: Feeder, loads: list[Row], inputs: Inputs) -> Feeder:
    """Where none of them has any to scale, they are given a trace, in proportion to their active power."""
    nominal_kvar = nominal_kw(feeder.network, "q")
    if any(nominal_kvar[row] for row in loads):
        return feeder
    if feeder.is_dc:
        raise InputError(f"{feeder.name} is a DC feeder; remove q_kvar")
    return Feeder(feeder.network.with_measured_loads((), loads), feeder.groups, controls=feeder.controls)


def _scaled(feeder: Feeder, loads: list[Row], by_phase: bool, with_kvar: bool, inputs: Inputs) -> Iterator[_Scaled]:
    """The unmetered loads' power; and where the head has kvar, all reactive power that no meter gives."""
    net, measured, wanted = feeder.network.tables, inputs.measured, set(loads)
    phases = feeding_phase(feeder, loads) if by_phase else {}
    members: dict[tuple[str, Literal["p", "q"], int, int | None, bool], dict[int, float]] = defaultdict(dict)
    for table in TABLES:
        powers = (1000 * feeder.scaling.total_mva(net, table)).tocoo()
        for place, weight, kva in zip(powers.row, powers.col.tolist(), powers.data.tolist(), strict=True):
            row = Row(table, int(net[table].index[place]))
            if row not in wanted or not weight:  # a fixed load follows nothing
                continue
            is_metered = row in measured.metered
            if kva.real and not is_metered:
                members[table, "p", weight, phases.get(row), False][row.number] = kva.real
            if kva.imag and (not is_metered or (with_kvar and row not in measured.with_kvar)):
                members[table, "q", weight, phases.get(row), is_metered][row.number] = kva.imag
    for (table, quantity, weight, phase, is_metered), own in members.items():
        yield _Scaled(ElementGroup(table, tuple(own), quantity), weight, phase, sum(own.values()), is_metered)


class _Matcher:
    """An unknown is a factor on the loads of one column of `moves`, expressed as the power that it adds to them."""

    def __init__(self, feeder: Feeder, scaled: list[_Scaled], wanted_kw: np.ndarray, wanted_kvar: np.ndarray) -> None:
        self._feeder, self._count = feeder, len(scaled)
        self._widths = wanted_kw.shape[1], wanted_kvar.shape[1]
        self._wanted = np.column_stack([wanted_kw, wanted_kvar])
        is_q = np.array([one.group.quantity == "q" for one in scaled], bool)
        is_unmetered = np.array([not one.is_metered for one in scaled], bool)
        nominal = np.abs([one.nominal for one in scaled])
        moves, sizes = [], []
        for width, moved, counted in zip(self._widths, (is_unmetered, is_q), (~is_q, is_q), strict=True):
            for phase in [None] * width if width < len(PHASES) else PHASES:
                share = np.array([_share_on(phase, one) for one in scaled])
                moves.append(share * moved)
                sizes.append(share * counted * nominal)
        self._moves, self._sizes = np.array(moves), np.array(sizes)  # (unknowns, scaled)
        # The totals count as further equations, so that they are met where the phases cannot be.
        is_kw = np.arange(len(moves)) < self._widths[0]
        self._equations = np.vstack([np.eye(len(moves)), _TOTAL_FIRST * is_kw, _TOTAL_FIRST * ~is_kw])
        self._can_move = self._sizes.sum(axis=1) > 0
        self._judged = np.where(is_kw, self._can_move[is_kw].any(), self._can_move[~is_kw].any())

    def match(self, demand: Demand, inputs: Inputs) -> np.ndarray:
        """Writes the scales into `demand`. Returns each step's largest relative miss, of what scaling could change."""
        feeder, measured, steps = self._feeder, inputs.measured, len(demand)
        head_kw = self._wanted[:, : self._widths[0]].sum(axis=1)
        against = np.maximum(np.abs(head_kw), _LEAST_FLOW * np.abs(head_kw).max() or 1.0)
        inverse, start = self._inverse(demand), None
        import_kw, unscaled_kw, loss_kw, missed = np.empty((4, steps))
        chunk = max(_CHUNK_VALUES // len(feeder.judged), 1)
        for first in range(0, steps, chunk):
            part = slice(first, first + chunk)
            own = demand[part]
            base, added = own.group_scale.copy(), np.zeros(self._wanted[part].shape)
            for turn in range(_MOST_ROUNDS):
                own.group_scale[:] = self._with(base, added)
                flow = feeder.solve(own, start=start)
                short = self._wanted[part] - self._delivered(flow)
                if not turn:
                    unscaled_kw[part] = flow.import_kw
                change = np.where(flow.converged[:, None], short @ inverse.T, -added / 2)
                is_moving = np.abs(change).max(axis=1) > _TOLERANCE * against[part]
                if not turn and not flow.converged.all():  # the network's own load may be too much for it
                    change[~flow.converged] = -self._sizes_at(base)[~flow.converged] / 2
                    is_moving |= ~flow.converged & self._can_move.any()
                if not is_moving.any():
                    break
                added[is_moving] += change[is_moving]
            start = flow.settings[-1]
            import_kw[part], loss_kw[part] = flow.import_kw, flow.loss_kw
            missed[part] = np.abs(short * self._judged).max(axis=1) / against[part]
        measured.head_kw, measured.import_kw, measured.unscaled_kw = head_kw, import_kw, unscaled_kw
        measured.loss_kw, measured.generation_kw = loss_kw, _generation_kw(feeder, demand)
        return missed

    def _sizes_at(self, scales: np.ndarray) -> np.ndarray:
        return np.abs(scales[:, scales.shape[1] - self._count :]) @ self._sizes.T

    def _with(self, base: np.ndarray, added: np.ndarray) -> np.ndarray:
        """Where the loads' own profiles are all zero, they share what is added as they do their nominal power."""
        scales, first = base.copy(), base.shape[1] - self._count
        shape = np.abs(base[:, first:])
        for unknown in np.flatnonzero(self._can_move):
            own = np.where((shape @ self._sizes[unknown] > 0)[:, None], shape, 1.0)
            factor = added[:, unknown] / (own @ self._sizes[unknown])
            scales[:, first:] += own * self._moves[unknown] * factor[:, None]
        return scales

    def _delivered(self, flow: PowerFlow) -> np.ndarray:
        if self._widths == (1, 0):
            return flow.import_kw[:, None]
        by_phase = source_kva(self._feeder, flow)
        parts = zip(self._widths, (by_phase.real, by_phase.imag), strict=True)
        return np.column_stack([part if width > 1 else part.sum(axis=1) for width, part in parts if width])

    def _inverse(self, demand: Demand) -> np.ndarray:
        """The inverse Jacobian: from the source's shortfall to the power to add. It is taken at half the mean load."""
        unknowns = len(self._moves)
        base = np.tile(demand.group_scale.mean(axis=0), (unknowns + 1, 1))
        base[:, base.shape[1] - self._count :] /= 2
        nudges = _NUDGE * np.maximum(self._sizes_at(base[:1])[0], _NUDGE * self._sizes.sum(axis=1))
        scales = self._with(base, np.vstack([np.zeros(unknowns), np.diag(nudges)]))
        delivered = self._delivered(self._feeder.solve(Demand.of(1.0, group_scale=scales)))
        jacobian = ((delivered[1:] - delivered[0]) / np.where(self._can_move, nudges, np.inf)[:, None]).T
        if not np.isfinite(jacobian).all():
            raise InputError("the feeder has no power flow at its mean load; check the units of the meters and loads")
        equations = self._equations * self._judged
        return np.linalg.pinv(equations @ jacobian, rcond=_WEAKEST) @ equations


def _share_on(phase: int | None, loads: _Scaled) -> float:
    """How much a phase's factor, or with None the total's, counts. A load on several phases takes their mean."""
    if phase is None or phase == loads.phase:
        return 1.0
    return 1 / len(PHASES) if loads.phase is None else 0.0


def _generation_kw(feeder: Feeder, demand: Demand) -> np.ndarray:
    """Of the network's own generators and storage, as they are scheduled."""
    net, by_weight_kw = feeder.network.tables, np.zeros(feeder.scaling.size)
    for table in POWER_COLUMNS.keys() - LOAD_TABLES:
        is_supplied = net[table].bus.isin(feeder.buses).to_numpy(float)
        by_weight_kw -= 1000 * is_supplied @ feeder.scaling.total_mva(net, table).real
    return by_weight_kw[:_FIRST_GROUP].sum() + demand.group_scale @ by_weight_kw[_FIRST_GROUP:]


def _remarks(own_kw: np.ndarray, scaled_kw: np.ndarray, missed: np.ndarray, inputs: Inputs) -> Iterator[str]:
    """`own_kw` and `scaled_kw` are the unmetered loads' power before and after."""
    measured, clock = inputs.measured, inputs.clock
    assert measured.head_kw is not None

    def when(flags: np.ndarray) -> str:
        return f"in {flags.sum():,} of {len(flags):,} steps, from {clock.edges[flags.argmax()]:%Y-%m-%d %H:%M}"

    check = "check the unit, the sign and the clock of the head and of the meters"
    is_off = ~(missed <= MATCHED)
    if np.isnan(missed).mean() > 1 / 2 or (is_off.mean() > 1 / 2 and np.nanmedian(missed) > 1 / 2):
        raise InputError(f"the feeder cannot carry {measured.head_kw[is_off][0]:,.6g} kW, {when(is_off)}; {check}")
    if is_off.any():
        size = f" by up to {np.nanmax(missed):.2%}" if np.nanmax(missed) > MATCHED else ""
        yield f"the model misses what was measured{size}, {when(is_off)}. No scaling of the unmetered loads meets it."
    hours, head_kwh = clock.step_hours, clock.step_hours * measured.head_kw.sum()
    if not scaled_kw.any():
        unaccounted_kwh = hours * np.nansum(measured.head_kw - measured.import_kw)
        yield f"no unmetered load can be scaled, so {unaccounted_kwh:z,.1f} kWh of {head_kwh:,.1f} are unaccounted for."
        if abs(unaccounted_kwh) > abs(head_kwh) / _FAR_OFF:
            yield f"that is too much to be theft or the meters' error; {check}."
        return
    yield (
        f"{measured.unmetered_loads:,} unmetered loads are scaled from {hours * own_kw.sum():,.1f} kWh to "
        f"{hours * scaled_kw.sum():,.1f} kWh. They take up whatever is unaccounted for."
    )
    if (is_negative := (scaled_kw < -MATCHED * np.abs(measured.head_kw).max()) & (own_kw >= 0)).any():
        yield f"the unmetered loads must generate {when(is_negative)}; unless they have PV, {check}."
    elif scaled_kw.sum() > _FAR_OFF * own_kw.sum() > 0:
        yield f"that is over {_FAR_OFF} times their power in the network; {check}."
