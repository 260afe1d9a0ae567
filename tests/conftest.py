import gc
import os

import pytest

from tests.scenarios import SMALL

# The tests already run one process a core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """The libraries are imported by now, and each full collection of garbage would walk through them all."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def small(tmp_path):
    path = tmp_path / "small.toml"
    path.write_text(SMALL)
    return path
