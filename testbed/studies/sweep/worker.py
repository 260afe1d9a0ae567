"""Run one case, here or in a worker process."""

from __future__ import annotations

import pickle
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypedDict

from testbed.errors import InputError
from testbed.studies.sweep.inputs import VERSION, Parcel, with_paths


class Outcome(TypedDict):
    """A case's summary, or the reason that it has none."""

    summary: dict[str, Any] | None
    reason: str


def failure(error: BaseException) -> Outcome:
    reason = "; ".join(error.faults) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return Outcome(summary=None, reason=reason)


def run_case(pickled_scenario: bytes, parcels: Sequence[Parcel], version: str) -> Outcome:
    """The scenario comes pickled, so that no case sees what another did to a controller in memory."""
    from testbed.api.running import run

    if version != VERSION:
        return failure(InputError(f"the worker has grid-testbed {VERSION}; install {version} there"))
    with tempfile.TemporaryDirectory(prefix="testbed-", ignore_cleanup_errors=True) as scratch:
        folders = [Path(scratch).resolve() / f"{number}.input" for number in range(len(parcels))]
        try:
            paths = {parcel.path: parcel.unpack(folder) for parcel, folder in zip(parcels, folders, strict=True)}
            scenario = pickle.loads(pickled_scenario)
            moved = with_paths(scenario, lambda path: paths.get(path, path))
            if moved.feeder.data_folders:  # what the circuit reads from them has come with it
                feeder = moved.feeder.model_copy(update={"data_folders": [str(folder) for folder in folders]})
                moved = moved.model_copy(update={"feeder": feeder})
            return Outcome(summary=dict(run(moved).summary), reason="")
        except (Exception, SystemExit) as error:  # users' classes can raise anything
            outcome = failure(error)
    for parcel, folder in zip(parcels, folders, strict=True):
        outcome["reason"] = outcome["reason"].replace(str(folder), parcel.root)
    return outcome
