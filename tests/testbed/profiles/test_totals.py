import numpy as np
import pandas as pd
import pytest
from pytest import approx

from testbed.errors import InputError

DAY = "2024-01-15"


def hourly(heading, values):
    times = pd.date_range(DAY, periods=len(values), freq="h")
    return "\n".join([f"time,{heading}", *(f"{time},{value}" for time, value in zip(times, values, strict=True))])


@pytest.mark.parametrize(
    ("heading", "readings", "right"),
    [
        ("kWh", [5000, 5001, "", 5005, 5006], [1, 2, 2, 1]),
        ("kWh", [5000, 5001, 5003, 1, 3], [1, 2, 1, 2]),  # a reset
        ("kWh", [99996, 99997, 99999, 1, 3], [1, 2, 2, 2]),  # the register rolls over
        ("kWh", [5000, 5001, 0, 0, 5004, 5005], [1, 1, 1, 1, 1]),  # the sensor was offline
        ("kWh", [5000, 5001, 999999, 5003, 5004], [1, 1, 1, 1]),
        ("Cumulative (Wh)", [0, 1000, 3000], [1, 2]),
        ("Energy today (kWh)", [0, 2, 5, 5, 0, 1], [2, 3, 0, 0, 1]),
    ],
)
def test_totals_are_known_and_differenced(noted, heading, readings, right):
    values, notes = noted(hourly(heading, readings), (DAY, len(right)))
    assert values == approx(right)
    assert "running total" in notes


@pytest.mark.parametrize("seed", range(5))
def test_any_total_gives_back_its_energy(read, seed):
    rng = np.random.default_rng(seed)
    kwh = rng.uniform(0.5, 2, 96)
    totals = np.cumsum([rng.choice([0, 1234]), *kwh])
    reset = rng.integers(10, 90)
    totals[reset + 1 :] -= totals[reset]
    assert read(hourly("kWh", totals), (DAY, 192, 30)) == approx(kwh.repeat(2))
    assert read(hourly("kWh", kwh), (DAY, 96)) == approx(kwh)


def test_a_row_that_names_an_interval_holds_the_total_at_its_end(read):
    text = "\n".join(["from,to,kWh", *(f"{DAY} {h}:00,{DAY} {h + 1}:00,{5000 + h * h}" for h in range(4))])
    assert read(text, (f"{DAY} 01:00", 3)) == [1, 3, 5]
    assert read(hourly("kWh", [5000, 5001, 5004]), (DAY, 2), stamps="end") == [1, 3]


def test_the_key_settles_a_doubt_either_way(read, noted):
    assert "set running_total = true" in noted(hourly("kWh", range(30)))[1]
    assert read(hourly("kWh", range(30)), running_total=True) == [1, 1, 1]
    assert read(hourly("kWh", [5000, 5001, 5003]), running_total=False) == [5000, 5001, 5003]
    assert noted(hourly("kW", [5000, 5001, 5003])) == ([5000, 5001, 5003], "")
    assert read(hourly("net kWh", [70, 72, 71, 74]), running_total=True) == [2, -1, 3]


def test_a_new_meter_leaves_a_gap(read, follow):
    text = hourly("kWh", [5000, 5001, 700, 703, 705])
    with pytest.raises(InputError, match="meter is replaced"):
        read(text)
    assert follow(text) == [1, 2, 3]


def test_the_totals_of_two_registers(read, follow):
    text = hourly("rate,kWh", ["day,5000", "day,5001", "day,5003"])
    text += hourly("", ["night,900", "night,904", "night,905"]).removeprefix("time,")
    assert follow(text, (DAY, 2)) == [1, 2]
    assert read(text, (DAY, 2), duplicates="sum") == [5, 3]
