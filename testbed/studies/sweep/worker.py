"""Run one case, here or in a worker process."""

from __future__ import annotations

import pickle
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

from testbed.errors import InputError
from testbed.scenario import Scenario
from testbed.studies.sweep.inputs import VERSION, Parcel, with_paths

if TYPE_CHECKING:
    from testbed.api.result import Result


class Outcome(TypedDict):
    """A case's summary, or the reason that it has none. `archive` is its result folder as a zip file."""

    summary: dict[str, Any] | None
    reason: str
    archive: NotRequired[bytes]


# A module's function, which says what of a result leaves the worker. The scenario's files are still there.
Keep = Callable[["Result", Scenario], Outcome]


def summary_only(result: Result, scenario: Scenario) -> Outcome:
    from testbed.report.affected import unchecked_kinds

    return Outcome(summary={**result.summary, "unchecked_kinds": unchecked_kinds(result)}, reason="")


def failure(error: BaseException) -> Outcome:
    reason = "; ".join(error.faults) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return Outcome(summary=None, reason=reason)


def run_case(pickled_scenario: bytes, parcels: Sequence[Parcel], version: str, keep: Keep = summary_only) -> Outcome:
    """The scenario comes pickled, so that no case sees what another did to a controller in memory."""
    from testbed.api.running import run

    if version != VERSION:
        return failure(InputError(f"the worker has grid-testbed {VERSION}; install {version} there"))
    homes: dict[str, str] = {}
    try:
        scenario = pickle.loads(pickled_scenario)
        with unpacked(scenario, parcels) as (moved, homes):
            result = run(moved)
            as_given = _at_home(result.scenario, homes)
            as_given["feeder"]["data_folders"] = list(scenario.feeder.data_folders)
            return keep(replace(result, scenario=as_given), moved)
    except (Exception, SystemExit) as error:  # users' classes can raise anything
        return _at_home(failure(error), homes)


@contextmanager
def unpacked(scenario: Scenario, parcels: Sequence[Parcel]) -> Iterator[tuple[Scenario, dict[str, str]]]:
    """The scenario on copies of its files; and for each folder of copies, the user's own folder."""
    with tempfile.TemporaryDirectory(prefix="testbed-", ignore_cleanup_errors=True) as scratch:
        folders = [Path(scratch).resolve() / f"{number}.input" for number in range(len(parcels))]
        paths = {parcel.path: parcel.unpack(folder) for parcel, folder in zip(parcels, folders, strict=True)}
        moved = with_paths(scenario, lambda path: paths.get(path, path))
        if parcels and moved.feeder.data_folders:  # what the circuit reads from them has come with it
            feeder = moved.feeder.model_copy(update={"data_folders": [str(folder) for folder in folders]})
            moved = moved.model_copy(update={"feeder": feeder})
        yield moved, {str(folder): parcel.root for parcel, folder in zip(parcels, folders, strict=True)}


def _at_home(node: Any, homes: Mapping[str, str]) -> Any:
    """With the user's own folders in place of their copies, in every text."""
    if isinstance(node, dict):
        return {key: _at_home(value, homes) for key, value in node.items()}
    if isinstance(node, list):
        return [_at_home(item, homes) for item in node]
    if isinstance(node, str):
        for copy, home in homes.items():
            node = node.replace(copy, home)
    return node
