from threadpoolctl import threadpool_info, threadpool_limits

from dms.sizing.boxes import spread_over_cores
from feeders import Feeder
from tests.streets import street


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_has_one_thread_while_limits_are_sized_and_gets_its_own_back():
    feeder = Feeder(street())
    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        assert max(before) == 2
        assert spread_over_cores(feeder, blas_threads, range(3), None) == [{1}] * 3
        assert blas_threads() == before
