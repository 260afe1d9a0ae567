"""Each site's limits at real instants: what every format is written from."""

from __future__ import annotations

import hashlib
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from datetime import tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from testbed.errors import InputError, listed
from testbed.results.data import ResultData
from testbed.results.envelopes import envelope_table, whole_watts

NOT_PLAIN = "[^A-Za-z0-9_-]"

_SECOND = pd.Timedelta(seconds=1)
_EPOCH = pd.Timestamp(0, tz="UTC")
_NAMED = 5  # sites in one warning


class Envelope(NamedTuple):
    """Limits in whole watts. None is no limit."""

    import_w: int | None
    export_w: int | None


class Control(NamedTuple):
    start_s: int  # Unix time
    duration_s: int
    envelope: Envelope


class Schedule(NamedTuple):
    """`target` is the site's meter ID, or else its name. `fallback` holds once the controls have run out.

    In `plain_target`, a name has only the letters, digits, _ and - of ASCII. A meter ID is never changed.
    """

    target: str
    controls: list[Control]
    fallback: Envelope
    plain_target: str


def schedules(result: ResultData, zone: tzinfo | None = None) -> Iterator[Schedule]:
    """One for each site. `zone` is that of a study whose times have none."""
    times, step_hours = result.feeder.index, result.summary["step_hours"]
    unix_s = _unix_seconds(times, step_hours, zone)
    tables = {table["name"]: table for table in result.scenario["microgrid"]}
    targets = _targets(tables)
    plain = _plain_targets(tables, targets)
    if dispatched := result.support_sites:
        warnings.warn(
            f"a support site has set points, not limits, and is left out: {listed(dispatched, _NAMED)}", stacklevel=2
        )
    unreserved = []
    for names, rows in result.site_batches(columns=["p_min_kw", "p_max_kw"]):
        limits = envelope_table(rows, np.array(names, dtype=object), step_hours)
        for name, own in limits.groupby("microgrid", sort=False):
            if name in dispatched:
                continue
            import_w, export_w = (own[key].to_numpy(object, na_value=None) for key in ("opModImpLimW", "opModExpLimW"))
            starts_s = unix_s[times.get_indexer(own.start)].tolist()
            controls = list(map(Control, starts_s, own.duration.tolist(), map(Envelope, import_w, export_w)))
            fallback = Envelope(
                _fallback_w(tables[name], "import", import_w), _fallback_w(tables[name], "export", export_w)
            )
            if any(fallback) and result.summary["microgrids"][name]["firm_short_steps"]:
                unreserved.append(name)
            yield Schedule(targets[name], controls, fallback, plain[name])
    if unreserved:
        warnings.warn(
            f"the feeder cannot always carry the firm capacity of {listed(unreserved, _NAMED)}, so the fallback limits "
            "may not be safe; lower them and run the study again",
            stacklevel=2,
        )


def _fallback_w(table: dict[str, Any], way: str, limits_w: np.ndarray) -> int | None:
    """A device fills a control's missing limit with its default, so a way that is ever unlimited must have none."""
    fallback_kw = table.get(f"fallback_{way}_kw", table[f"firm_{way}_kw"])
    fallback_kw = max(fallback_kw, min(table.get(f"promised_{way}_kw", 0.0), table.get(f"{way}_max_kw", np.inf)))
    if None not in limits_w:
        return int(whole_watts(fallback_kw))
    if f"fallback_{way}_kw" in table or fallback_kw:
        warnings.warn(
            f'"{table["name"]}" has steps with no {way} limit, so its fallback is left out; give it {way}_max_kw',
            stacklevel=2,
        )
    return None


def _targets(tables: dict[str, dict[str, Any]]) -> dict[str, str]:
    """By site, what its documents call it."""
    if not tables:
        raise InputError("has no microgrid, and so no limits to export")
    targets = {name: table.get("meter_id", name) for name, table in tables.items()}
    unmetered = [name for name, table in tables.items() if "meter_id" not in table]
    meter_ids = {table["meter_id"] for table in tables.values() if "meter_id" in table}
    if clashes := [name for name in unmetered if name in meter_ids]:
        raise InputError(f'microgrid "{clashes[0]}" is named as another\'s meter_id; give it one, and run it again')
    if unmetered:
        warnings.warn(f"a site with no meter_id goes by its name: {listed(unmetered, _NAMED)}", stacklevel=2)
    return targets


def _plain_targets(tables: dict[str, dict[str, Any]], targets: dict[str, str]) -> dict[str, str]:
    """Names that would become alike each end in a digest of the name, so that no site gets another's limits."""
    plain = {name: table.get("meter_id", re.sub(NOT_PLAIN, "_", name)) for name, table in tables.items()}
    uses = Counter(plain.values())
    for name, target in plain.items():
        if uses[target] > 1 and target != targets[name]:
            plain[name] = f"{target}-{hashlib.blake2b(name.encode(), digest_size=4).hexdigest()}"
    return plain


def _unix_seconds(times: pd.DatetimeIndex, step_hours: float, zone: tzinfo | None) -> np.ndarray:
    """The start of each step."""
    step = pd.Timedelta(hours=step_hours).round("ms")
    if step % _SECOND or times[0].microsecond:
        raise InputError("both formats count whole seconds; change time.start or time.step_minutes, and run it again")
    if times.tz is None:
        times = _in_zone(times, zone)
    elif zone is not None and not times.tz_convert(zone).tz_localize(None).equals(times.tz_localize(None)):
        raise InputError(f"its times are in {times.tz} already; leave out --timezone")
    return ((times - _EPOCH) // _SECOND).to_numpy()


def _in_zone(times: pd.DatetimeIndex, zone: tzinfo | None) -> pd.DatetimeIndex:
    if zone is None:
        raise InputError(
            "its times have no time zone, and limits need real instants; add one, such as --timezone Australia/Sydney "
            "or --timezone UTC+10, or set time.timezone and run it again"
        )
    local = times.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if local.hasnans or not (local - local[0]).equals(times - times[0]):
        raise InputError(
            f"the clocks of {zone} change during the study, and its own did not; give the fixed offset that its times "
            "keep, such as --timezone UTC+10, or set time.timezone and run it again"
        )
    return local
