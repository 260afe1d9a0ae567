import numpy as np
import pytest

import testbed
from dms import Limits
from tests.scenarios import scenario

SITE = {"pv_kw": [10, 6, 2], "tariff": {"buy_per_kwh": 0.3, "sell_per_kwh": 0.1}, "control": "idle"}


class ThreeKilowatts:
    def limits(self, outlook):
        return Limits(p_min_kw=-3.0, p_max_kw=np.inf)


def test_the_cap_and_the_limits_each_have_their_own_cost(tmp_path):
    result = testbed.run(scenario({**SITE, "export_max_kw": 5}, SITE, dms={"policy": ThreeKilowatts()}))
    assert list(result.export_cap_cost) == pytest.approx([0.1 * (5 + 1), 0])
    assert list(result.limits_cost) == pytest.approx([0.1 * (2 + 2), 0.1 * (7 + 3)])
    assert list(testbed.load_result(result.save(tmp_path / "r")).sites.export_cap_cost) == pytest.approx([0.6, 0])


def test_what_the_inverter_clips_is_not_laid_to_the_cap():
    result = testbed.run(scenario({**SITE, "export_max_kw": 5, "inverter": {"kva": 7}}, dms={"policy": "none"}))
    assert list(result.export_cap_cost) == pytest.approx([0.1 * (2 + 1)])
