"""The command that reproduces a row of a study."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from testbed.errors import InputError
from testbed.scenario import Scenario
from testbed.scenario.loading import origin_of
from testbed.scenario.overrides import as_arguments, shell_word


def run_command(scenario: Scenario, changes: Mapping[str, Any]) -> str:
    """The user's own changes come first, so that the row's act on what they left.

    "SCENARIO" stands for a scenario that has no file, or was changed in ways that cannot be typed.
    """
    file, given = origin_of(scenario)
    try:
        before = as_arguments({key: value for key, value in given.items() if key not in changes})
    except InputError:
        file, before = None, ""
    settings = " ".join(filter(None, [before, as_arguments(changes)]))
    command = f"testbed run {shell_word(os.fspath(file)) if file else 'SCENARIO'}"
    return f"{command} --set {settings}" if settings else command
