import datetime as dt
import re
import tomllib

import pytest

from testbed.errors import InputError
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
def noted(tmp_path, reader):
    """As `read`, with the notes in one text."""

    def run(content, time=(), quantity="kw", **keys):
        (path := tmp_path / "profile.csv").write_text(content, encoding="utf-8")
        used = reader(*time)
        return used.read(SeriesTable(file=str(path), **keys), quantity).tolist(), "\n".join(used.notes)

    return run


@pytest.fixture
def follow(read):
    """Read a file that is refused, then again with the first key that the message proposes."""

    def run(content, time=(), quantity="kw", **keys):
        with pytest.raises(InputError) as caught:
            read(content, time, quantity, **keys)
        proposal = re.search(r'\w+ = (\{.*?\}|"[^"]*"|true)', str(caught.value).partition(";")[2])[0]
        return read(content, time, quantity, **keys | tomllib.loads(proposal))

    return run


@pytest.fixture
def read(tmp_path, reader):
    """Write `content` and read it. `time` holds the study's start, steps, minutes and zone."""

    def run(content, time=(), quantity="kw", **keys):
        path = tmp_path / "profile.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(*time).read(SeriesTable(file=str(path), **keys), quantity).tolist()

    return run
