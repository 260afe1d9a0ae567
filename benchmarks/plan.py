"""`python -m benchmarks.plan SCENARIO ...`: each plan against one run of its last year with no works.

Both are whole commands, in wall time. A plan of a single step on an OpenDSS circuit is also judged by OpenDSS.
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.circuits import referee
from benchmarks.process import command
from testbed.scenario import load_scenario
from testbed.studies.plan.files import write_scenario
from testbed.studies.plan.years import scenarios_by_year


def judged_by_opendss(scenario: Path, folder: Path) -> str:
    """The range of its node voltages, and its highest loading, on the exported network."""
    script = folder / "exported" / "built.dss"
    script.parent.mkdir()
    command("run", str(scenario), "--out", str(folder / "built"))
    command("export", str(folder / "built"), "--network", "0", str(script))
    with referee(script, script.parent, "solve") as dss:
        v_pu, loading_pct = np.array(dss.Circuit.AllBusMagPu()), max(dss.PDElements.AllPctNorm())
    return f"{v_pu.min():.5f} to {v_pu.max():.5f} pu, and loadings up to {loading_pct:.1f}%"


def measure(path: Path, folder: Path) -> None:
    scenario = load_scenario(path)
    assert scenario.plan is not None
    write_scenario(scenarios_by_year(scenario, scenario.plan)[-1], folder / "last.toml")
    run_s, _ = command("run", str(folder / "last.toml"), "--out", str(folder / "last"))
    plan_s, peak_mb = command("plan", str(path), "--out", str(folder / "plan"))
    print(f"{path.name}: the run takes {run_s:.1f} s")
    print(f"The plan takes {plan_s:.1f} s, {plan_s / run_s:.1f} times that. Its largest process has {peak_mb:,.0f} MB")
    print(pd.read_csv(folder / "plan" / "strategies.csv").round().to_string(index=False))
    if scenario.time.steps == 1 and str(scenario.feeder.source).lower().endswith(".dss"):
        print(f"OpenDSS finds {judged_by_opendss(folder / 'plan' / 'reinforce.toml', folder)}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.plan", description=__doc__)
    parser.add_argument("scenarios", nargs="+", type=Path, metavar="SCENARIO")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="where to leave the results")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for path in arguments.scenarios:
            folder = (arguments.keep or Path(scratch)) / path.stem
            folder.mkdir(parents=True)
            measure(path, folder)


if __name__ == "__main__":
    main()
