"""A sweep's cases: a grid, a table, Monte Carlo draws, or every combination of these."""

from __future__ import annotations

import itertools
import math
import os
import random
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from statistics import NormalDist
from typing import Any, TypeAlias

import pandas as pd

from testbed.errors import InputError
from testbed.fields import plain_value
from testbed.scenario import Scenario
from testbed.scenario.key_table import read_key_table
from testbed.scenario.overrides import parse_setting
from testbed.scenario.site_table import EVERY_SITE

CaseTable: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Sequence[Mapping[str, Any]]

MOST_CASES = 100_000
_DRAWS = "choice(A, B, ...), integers(FIRST, LAST), uniform(LOW, HIGH), normal(MEAN, SD), normal(MEAN, SD, LEAST), seed"


@dataclass(frozen=True)
class Cases:
    """The keys that each case sets. `chosen` are those of the table and the grid; `drawn` are random."""

    settings: list[dict[str, Any]]
    chosen: list[str]
    drawn: list[str]


def list_cases(
    sites: Sequence[str],
    grid: Mapping[str, Any],
    table: CaseTable | None,
    draws: Mapping[str, Any],
    samples: int,
    seed: int,
) -> Cases:
    """Every row meets every point of the grid, and each of these meets the same samples."""
    if not grid and table is None and not draws:
        raise InputError("nothing is varied; give a grid, a table of cases or draws, such as --grid time.days=1,2")
    rows = [{}] if table is None else _rows(table, sites)
    axes = {key: _axis(key, values) for key, values in grid.items()}
    count = len(rows) * math.prod(map(len, axes.values())) * (samples if draws else 1)
    if count > MOST_CASES:
        raise InputError(f"{count:,} cases are more than {MOST_CASES:,}; vary fewer keys or values")
    samplers = {}
    for key, draw in draws.items():
        if not key.startswith(EVERY_SITE):
            samplers[key] = _sampler(key, draw)
        elif sites:
            own = {f"microgrid.{site}.{key.removeprefix(EVERY_SITE)}": _sampler(key, draw) for site in sites}
            samplers = samplers | {name: sampler for name, sampler in own.items() if name not in draws}
        else:
            raise InputError(f"draw {key}: the scenario has no microgrid; add one, or draw a key of sites.place")
    chosen = [*dict.fromkeys(key for row in rows for key in row), *axes]
    keys = [*chosen, *samplers]
    if twice := sorted(key for key in {*keys} if keys.count(key) > 1):
        raise InputError(f"{', '.join(twice)} is varied twice; keep it in one of the table, the grid and the draws")
    # A stream for each key and sample, so that more samples, sites or keys change no earlier draw.
    drawn = [
        {key: sampler(random.Random(f"{seed}/{sample}/{key}").random()) for key, sampler in samplers.items()}
        for sample in range(samples if draws else 1)
    ]
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    return Cases([a | b | c for a, b, c in itertools.product(rows, points, drawn)], chosen, list(samplers))


def _value(text: str) -> Any:
    return parse_setting(f"value={text}")[1]


def _values(text: str) -> list[Any]:
    try:
        return list(tomllib.loads(f"values = [{text}]")["values"])
    except tomllib.TOMLDecodeError:
        return [_value(part) for part in text.split(",")]


def _axis(key: str, values: Any) -> list[Any]:
    if isinstance(values, str):
        if re.fullmatch(r"-?[0-9.]+:-?[0-9.]+", values.strip()):
            raise InputError(f"grid {key}: {values} has no step; write FIRST:LAST:STEP")
        span = re.fullmatch(":".join([r"\s*(-?\d*\.?\d+)\s*"] * 3), values)
        values = _span(key, *map(Decimal, span.groups())) if span else _values(values)
    if isinstance(values, Mapping) or not isinstance(values, Iterable) or not (values := list(values)):
        raise InputError(f"grid {key}: give a list of values, such as 100,200,400, or FIRST:LAST:STEP")
    return [plain_value(value) for value in values]


def _span(key: str, first: Decimal, last: Decimal, step: Decimal) -> list[float]:
    if not step or not 0 <= (last - first) / step < MOST_CASES:
        raise InputError(f"grid {key}: {step} does not lead from {first} to {last}; write FIRST:LAST:STEP")
    kind = int if first % 1 == step % 1 == 0 else float
    return [kind(first + number * step) for number in range(int((last - first) / step) + 1)]


def _rows(table: CaseTable, sites: Sequence[str]) -> list[dict[str, Any]]:
    if isinstance(table, str | os.PathLike):
        rows = read_key_table(Path(table), _names_keys, "scenario keys, such as microgrid.Farm.bus")
        spelt = {key: _as_named(key, sites) for key in {key for row in rows for key in row}}
        rows = [{spelt[key]: value for key, value in row.items()} for row in rows]
    elif isinstance(table, pd.DataFrame):
        rows = [
            # pandas turns a column of buses into floats as soon as one cell is empty.
            {
                str(key): int(value) if isinstance(value, float) and value.is_integer() else plain_value(value)
                for key, value in row.items()
                if pd.isna(value) is not True
            }
            for row in table.to_dict("records")
        ]
    else:
        rows = [{key: plain_value(value) for key, value in row.items()} for row in table]
    if not rows:
        raise InputError("the table of cases is empty; give it a row for each case")
    return rows


def _as_named(key: str, sites: Sequence[str]) -> str:
    """A heading may have a site's name in another case, if only one site fits."""
    fitting = [start for site in sites if key.lower().startswith((start := f"microgrid.{site}.").lower())]
    return fitting[0] + key[len(fitting[0]) :] if len(fitting) == 1 else key


def _names_keys(headings: Sequence[str]) -> bool:
    return any(key.partition(".")[0] in {*Scenario.model_fields, "sites"} for key in headings)


def _sampler(key: str, draw: Any) -> Callable[[float], Any]:
    """The draw's quantile function. Python keeps only `random()` the same from one release to the next."""
    kind, given = "", []
    if isinstance(draw, str):
        if call := re.fullmatch(r"\s*(\w+)\s*(?:\((.*)\))?\s*", draw):
            kind, given = call[1], _values(call[2] or "")
    elif isinstance(draw, Iterable) and not isinstance(draw, Mapping):
        kind, given = "choice", [plain_value(value) for value in draw]
    if kind == "choice" and given:
        return lambda u: given[int(u * len(given))]
    if all(type(value) in (int, float) and math.isfinite(value) for value in given):
        match kind, given:
            case "seed", []:
                return lambda u: int(u * 2**31)
            case "integers", [int(first), int(last)] if first <= last:
                return lambda u: first + int(u * (last - first + 1))
            case "uniform", [low, high] if low <= high:
                return lambda u: low + u * (high - low)
            case "normal", [mean, sd, *least] if sd > 0 and len(least) < 2:
                normal = NormalDist(mean, sd)
                cut = normal.cdf(least[0]) if least else 0.0
                if cut < 1 - 1e-9:
                    return lambda u: normal.inv_cdf(min(max(cut + u * (1 - cut), 1e-16), 1 - 1e-16))
    raise InputError(f"draw {key}: {draw!r} cannot be drawn; write one of {_DRAWS} (low before high, SD above 0)")
