"""What the batteries that the utility runs did, and what they were worth."""

from __future__ import annotations

import math
from collections.abc import Iterator

from testbed.report.words import LEAST_KWH, amount, counted, joined, money
from testbed.results.data import ResultData, harm


def support_in_words(result: ResultData) -> Iterator[str]:
    if not (support := result.summary.get("support")):
        return
    if without := support["without"]:
        yield _worth(result, without, batteries=len(support["sites"]))
    for name, done in support["sites"].items():
        words = f'"{name}" delivered {amount(done["discharged_kwh"])} kWh, which is {done["cycles"]:.2f} full cycles'
        if done["reactive_kvarh"] >= LEAST_KWH:
            words += f", and exchanged {amount(done['reactive_kvarh'])} kvarh"
        if not math.isnan(given_up := result.limits_cost[name]):
            words += f". It gave up {money(result, max(given_up, 0.0))} against running for its own tariff alone"
        yield f"{words}."


def _worth(result: ResultData, without: dict[str, float], batteries: int) -> str:
    now, changes = harm(result.summary), []
    for key, words in (("curtailed_kwh", "curtailment"), ("short_kwh", "load shed and charge that cars lack")):
        if abs(without[key] - now[key]) >= LEAST_KWH:
            changes.append(f"{words} from {amount(without[key])} to {amount(now[key])} kWh")
    if without["violation_steps"] != now["violation_steps"]:
        steps = counted(int(now["violation_steps"]), "step")
        changes.append(f"violations from {without['violation_steps']:,} to {steps}")
    subject = "The support battery takes" if batteries == 1 else "The support batteries take"
    if not changes:
        them = "it" if batteries == 1 else "them"
        return f"With the support at rest, curtailment and violations are the same: this study does not need {them}."
    return f"{subject} {joined(changes)}."
