"""What a long or a large run tells its user."""

import io

import pytest

import testbed
from testbed.api import memory
from testbed.errors import InputError
from testbed.progress import ProgressLines


def scenario(policy):
    sites = [{"name": str(bus), "bus": bus, "pv_kw": 3000} for bus in (18, 33)]
    return {
        "time": {"start": "2016-06-06", "steps": 4, "step_minutes": 60},
        "feeder": {"source": "ieee33", "load_scale": [0.3, 0.4, 0.5, 0.6]},
        "dms": {"policy": policy},
        "microgrid": sites,
    }


def test_a_pipe_gets_a_line_now_and_then_with_the_time_left():
    file, now_s = io.StringIO(), 0
    progress = ProgressLines(file, lambda: now_s)
    for now_s in range(0, 80, 2):
        progress("dispatch", 100 + now_s, 1000)
    assert file.getvalue().splitlines() == [
        "dispatch: 110 of 1,000, about 15 min left",
        "dispatch: 140 of 1,000, about 14 min left",
        "dispatch: 170 of 1,000, about 14 min left",
    ]


@pytest.mark.parametrize("policy", ["joint", "forecast"])
def test_progress_is_reported_while_limits_are_worked_out(monkeypatch, policy):
    monkeypatch.setattr("dms.sizing.boxes._MOST_CHUNK", 1)
    calls = []
    testbed.run(scenario(policy), progress=lambda *call: calls.append(call))
    done = [done for stage, done, total in calls if stage == "limits"]
    assert len(done) >= 4 and done == sorted(set(done))


def test_limits_that_cannot_fit_are_refused_before_the_first_step(monkeypatch):
    assert memory.usable_bytes() > 1e8
    monkeypatch.setattr(memory, "usable_bytes", lambda: 100)
    calls = []
    with pytest.raises(InputError, match=r"2 sites .* GB of memory.*one feeder at a time"):
        testbed.run(scenario("joint"), progress=lambda *call: calls.append(call))
    assert not calls
    assert testbed.run(scenario("none")).summary["steps"] == 4


def test_running_out_of_memory_comes_with_advice(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr("testbed.api.running.run_loop", fail)
    with pytest.raises(InputError, match="ran out of memory; set TESTBED_THREADS=1"):
        testbed.run(scenario("joint"))
