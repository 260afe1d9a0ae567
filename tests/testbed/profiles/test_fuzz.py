import io
import random

import numpy as np
import pandas as pd
import pytest

from testbed.errors import InputError

ROUNDS = 250
TOKENS = [*'\n,;\t"-:./ 09#\0é²', "", "24:00", "1e999", "99999999999", "+02:00", "Z", "kWh", "PM", "Jan", "\n\n", "٣"]
KEYS = [
    {"column": "load"},
    {},
    {"column": "load", "fill": "linear", "duplicates": "mean"},
    {"column": "load", "typical_year": True, "stamps": "end"},
    {"column": "2", "timezone": "Europe/London", "step_minutes": 60, "unit": "Wh"},
    {"time_column": "1", "column": "load", "date_order": "dmy"},
]


def seeds():
    def rows(header, form):
        return "\n".join([header, *(form.format(h=h, end=h + 1) for h in range(4))]).encode()

    frame = pd.DataFrame({"load": [1.5, 2, 3]}, pd.date_range("2024-01-15", periods=3, freq="h"))
    frame.to_excel(book := io.BytesIO())
    hours = ",".join(map(str, range(1, 25)))
    return [
        rows("time,load", "2024-01-15T0{h}:00+01:00,{h}.5"),
        rows("Title\n\nMTU (CET);load [MWh]", "15.01.2024 0{h}:00 - 15.01.2024 0{end}:00;1.00{h},5"),
        rows("Date,Start,End,load,Units", "1/15/24,{end}:00 AM,{end}:59 AM,{h},kWh"),
        rows("Time Zone,-7\nMonth,Day,Hour,Minute,load", "1,15,{h},0,{h}"),
        rows("date,period,load", "20240115,2{h},{h}"),
        rows("time,load", "0{h}:00,{h}"),
        rows("time,load", "17052768{h}0,{h}"),
        b"load\n1\n2\n3",
        f"date,{hours}\n2024-01-15,{hours}".encode(),
        book.getvalue(),
        frame.to_parquet(),
    ]


@pytest.mark.parametrize("seed", range(4))
def test_damaged_files_give_values_or_an_input_error(read, seed):
    rng, originals, refused = random.Random(seed), seeds(), 0
    for _ in range(ROUNDS):
        data = bytearray(rng.choice(originals))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 1, 1, 3, 20])] = rng.choice(TOKENS).encode()
        try:
            values = read(bytes(data), ("2024-01-15", 3, 60, rng.choice([None, "Europe/Berlin"])), **rng.choice(KEYS))
        except InputError as error:
            assert error.source.endswith("profile.csv")
            refused += 1
        else:
            assert len(values) == 3
            assert np.isfinite(values).all()
    assert 0 < refused < ROUNDS
