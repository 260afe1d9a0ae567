import os

import pytest

from tests.scenarios import SMALL

# The tests already run one process a core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def small(tmp_path):
    path = tmp_path / "small.toml"
    path.write_text(SMALL)
    return path
