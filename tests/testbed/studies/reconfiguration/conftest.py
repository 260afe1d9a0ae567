import shlex

import pytest

import testbed
from testbed.scenario.overrides import parse_setting


@pytest.fixture
def rerun():
    """The summary of a scenario's run with a row's `set` arguments."""
    return lambda scenario, text: testbed.run(scenario, dict(map(parse_setting, shlex.split(text)[1:]))).summary
