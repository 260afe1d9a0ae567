import shlex

import pytest

import testbed
from testbed.scenario.overrides import parse_setting


@pytest.fixture
def rerun():
    """The summary of a scenario's run with the command of a study's first row."""

    def run(scenario, found):
        settings = shlex.split(found.tables["commands"].command.iloc[0])[4:]
        return testbed.run(scenario, dict(map(parse_setting, settings))).summary

    return run
