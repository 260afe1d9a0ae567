import pandas as pd

import testbed
from testbed.studies.sweep.plots import draw_sweep
from testbed.studies.sweep.uptake import Uptake
from tests.scenarios import scenario

SHARE, SEED = "sites.place.0.share", "sites.place.0.seed"


def test_a_sweep_of_uptake_says_where_the_limits_break():
    data = {
        **scenario(steps=1, dms={"policy": "none"}, load_scale=0.3),
        "sites": {"place": [{"share": 0, "pv_kw": 200}]},
    }
    found = testbed.sweep(data, {SHARE: [0, 0.1, 1], SEED: [1, 2]}, jobs=1)
    assert "in every placement up to 10% uptake. At 100% it is out of limits in 2 of 2" in found.answer[0]
    assert "costs least" not in " ".join(found.answer)
    uptake, losses = found.tables["uptake"], found.table.loss_kwh[found.table[SHARE] == 0.1]
    assert uptake.within_limits.to_dict() == {0: 2, 10: 2, 100: 0}
    assert uptake.least_loss_kwh[10] == losses.min() < losses.max() == uptake.most_loss_kwh[10]
    assert list(found.draw()) == ["Against uptake"]


def cases(**columns):
    figures = dict.fromkeys(
        ["total_cost", "curtailed_kwh", "limit_exceeded_kwh", "shed_kwh", "ev_short_kwh", "unsupplied_kwh"], 0.0
    )
    return pd.DataFrame({"status": "ok", "loss_kwh": 1.0, "violation_steps": 0, **figures, **columns})


def test_a_failed_placement_is_not_taken_for_a_safe_one():
    table = cases(**{SHARE: [0, 0, 0.5, 0.5]}, status=["ok", "ok", "ok", "failed"])
    (line,) = Uptake.of(table, [SHARE]).answer(table, table.status == "ok")
    assert "at 0% uptake. At 50% it is within limits in 1 of 2 placements, and 1 did not finish" in line


def test_no_plot_repeats_another_or_holds_only_zeros():
    table = cases(policy=list("aabb"), kwh=[1, 2, 1, 2], kw=[5, 6, 5, 6])
    figures = draw_sweep(table, ["policy", "kwh", "kw"], [])
    assert list(figures) == ["By kwh"]
    assert [ax.get_ylabel() for ax in figures["By kwh"].axes] == ["Feeder losses (kWh)", "Steps out of limits"]
