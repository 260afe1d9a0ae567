import pickle

import pytest

from testbed import InputError
from testbed.studies import parallel
from testbed.studies.parallel import Pool


@pytest.fixture
def calls(monkeypatch):
    """What was sent to workers, which here are threads. The sweep's tests start real ones."""
    sent = []

    def call(self, function, *arguments):
        sent.append(arguments)
        return function(*pickle.loads(pickle.dumps(arguments)))

    monkeypatch.setattr(parallel.Workers, "call", call)
    monkeypatch.setattr(parallel, "core_count", lambda: 2)
    return sent


@pytest.mark.parametrize(("jobs", "seconds", "sent"), [(1, 0, 0), (2, 99, 5), (None, 99, 0), (None, 0, 4)])
def test_values_keep_their_order_wherever_they_run(calls, monkeypatch, jobs, seconds, sent):
    monkeypatch.setattr(parallel, "_WORTH_SPREADING_SECONDS", seconds)
    shown, offset = [], 10
    with Pool(jobs, progress=lambda *now: shown.append(now)) as pool:
        assert pool.map(lambda item: item + offset, range(5), "adding") == [10, 11, 12, 13, 14]
    assert len(calls) == sent
    assert shown == [("adding", done, 5) for done in range(6)]


def test_what_a_worker_raises_is_raised_here(calls):
    def refuse(item):
        raise InputError(f"bad {item}", source="a.toml")

    with Pool(2) as pool, pytest.raises(InputError, match=r"a\.toml: bad 1"):
        pool.map(refuse, [1], "refusing")


@pytest.mark.parametrize("arguments", [{"jobs": 0}, {"jobs": 2, "scheduler": "anywhere"}])
def test_bad_jobs_are_refused(arguments):
    with pytest.raises(InputError, match="jobs"):
        Pool(**arguments)
