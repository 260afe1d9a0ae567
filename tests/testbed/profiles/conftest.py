import datetime as dt

import pytest

from testbed.fields import SeriesTable
from testbed.profiles import SeriesReader
from testbed.profiles.clock import Clock
from testbed.scenario.schema import TimeTable


@pytest.fixture
def reader():
    def make(start="2024-01-15", steps=3, minutes=60, zone=None):
        time = TimeTable(start=dt.datetime.fromisoformat(start), steps=steps, step_minutes=minutes, timezone=zone)
        return SeriesReader(Clock.of(time))

    return make


@pytest.fixture
def read(tmp_path, reader):
    """Write `content` and read it. `time` holds the study's start, steps, minutes and zone."""

    def run(content, time=(), quantity="kw", **keys):
        path = tmp_path / "profile.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(*time).read(SeriesTable(file=str(path), **keys), quantity).tolist()

    return run
