"""Cars that are still plugged in when the study ends."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from microgrids import Horizon, Vehicle
from testbed.building.study import Study
from testbed.loop.unlimited import can_run_again, run_again


def as_their_sites_leave_them(study: Study, horizons: Sequence[Horizon]) -> list[Horizon]:
    """Each such car is to end with the charge that its own site would give it with no limits.

    A site puts off what it can until after the end, and the central cost compares only if it buys the same energy.
    """
    steps, found = len(horizons[0]), list(horizons)
    repeatable = can_run_again(study)
    numbers = [n for n, own in enumerate(horizons) if repeatable[n] and any(_stays(car, steps) for car in own.vehicles)]
    if not numbers:
        return found
    _, tables = deque(run_again(study, numbers, steps), maxlen=1)[0]
    for number, table in zip(numbers, tables, strict=True):
        cars = enumerate(horizons[number].vehicles, 1)
        vehicles = tuple(_leaving_with(car, steps, float(table[f"ev{k}_soc"][-1])) for k, car in cars)
        found[number] = replace(horizons[number], vehicles=vehicles)
    return found


def _stays(car: Vehicle, steps: int) -> bool:
    return bool(car.visits) and car.visits[-1].arrival < steps < car.visits[-1].departure


def _leaving_with(car: Vehicle, steps: int, soc: float) -> Vehicle:
    if not _stays(car, steps):
        return car
    *earlier, last = car.visits
    last = replace(last, departure=steps, wanted_kwh=min(soc * car.energy_kwh, last.wanted_kwh))
    return replace(car, visits=(*earlier, last))
