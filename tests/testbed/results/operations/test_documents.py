"""The documents are read back with the standard library, and compared with the result's own table of steps."""

import json
import re
import xml.etree.ElementTree as ET
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

import testbed
from testbed.cli import main
from testbed.results.operations import csip_aus
from testbed.results.operations.schedule import Control, Envelope, Schedule
from tests.scenarios import scenario

FIXTURES = Path(__file__).parents[3] / "fixtures"
NAMESPACES = {"": "urn:ieee:std:2030.5:ns", "csipaus": "https://csipaus.org/ns"}
BOTH = ("--csip-aus", "csip", "--openadr", "adr")


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("testbed.report.page.render", lambda result: "")  # drawing it takes seconds


def saved(*sites, start="2025-01-15", steps=3, minutes=60, zone="UTC", **more):
    time = {"start": start, "steps": steps, "step_minutes": minutes, "timezone": zone}
    result = testbed.run(scenario(*sites, time=time, **{"load_scale": 0.4, **more}))
    result.save("result")
    return result


def export(*arguments, folder="result"):
    return main(["export", str(folder), *BOTH, *arguments])


def csip_limits_kw(control):
    powers = [control.find(f"DERControlBase/csipaus:opMod{way}LimW", NAMESPACES) for way in ("Imp", "Exp")]
    return [np.nan if power is None else int(power[1].text) * 10 ** int(power[0].text) / 1000 for power in powers]


def read_csip(stem):
    """Rows of start, duration, import and export; and the fallback."""
    rows = [
        [int(control.findtext(f"interval/{tag}", namespaces=NAMESPACES)) for tag in ("start", "duration")]
        + csip_limits_kw(control)
        for control in ET.parse(f"csip/{stem}.xml").getroot()
    ]
    return np.array(rows), csip_limits_kw(ET.parse(f"csip/{stem}.fallback.xml").getroot())


def event_of(stem):
    return json.loads(Path(f"adr/{stem}.json").read_text(encoding="utf-8"))


def read_openadr(stem):
    rows = []
    for interval in event_of(stem)["intervals"]:
        start, duration = interval["intervalPeriod"]["start"], interval["intervalPeriod"]["duration"]
        values = {payload["type"]: payload["values"] for payload in interval["payloads"]}
        limits_kw = [values.get(f"{way}_CAPACITY_LIMIT", [np.nan])[0] for way in ("IMPORT", "EXPORT")]
        seconds = int(duration.removeprefix("PT").removesuffix("S"))
        rows.append([datetime.fromisoformat(start).timestamp(), seconds, *limits_kw])
    *rows, fallback = rows
    assert fallback[:2] == [rows[-1][0] + rows[-1][1], 10 * 365 * 24 * 3600]
    return np.array(rows), fallback[2:]


def assert_same_limits(result, name, stem, fallback_kw):
    steps, step_s = result.read_microgrids(name), round(3600 * result.summary["step_hours"])
    limits_kw = steps[["p_max_kw", "p_min_kw"]].abs().to_numpy()
    for read, rounding in ((read_csip, 3.1e-4), (read_openadr, 0)):
        rows, fallback = read(stem)
        starts = [
            second for start, duration in rows[:, :2].astype(int) for second in range(start, start + duration, step_s)
        ]
        assert starts == [time.timestamp() for time in steps.index]
        read_kw = rows[:, 2:].repeat(rows[:, 1].astype(int) // step_s, axis=0)
        assert not (read_kw > limits_kw + 1e-9).any()
        assert read_kw == pytest.approx(limits_kw, rel=rounding, abs=1e-3, nan_ok=True)
        assert fallback == pytest.approx(fallback_kw, nan_ok=True)


@pytest.mark.parametrize("day", ["2025-10-05", "2026-04-05"])
def test_documents_read_back_to_the_same_limits_across_a_clock_change(day):
    farm = {"meter_id": "0041", "firm_import_kw": 20, "fallback_export_kw": 1.5}
    shop = {"meter_id": "0042", "bus": 33, "export_max_kw": 5}
    load_scale = [0.2, 0.2, 0.3, 0.4, 0.4, 0.4, 0.5, 0.1]
    result = saved(farm, shop, start=day, steps=8, minutes=30, zone="Australia/Sydney", load_scale=load_scale)
    assert export() == 0
    assert_same_limits(result, "MG1", "0041", [20, 1.5])
    assert_same_limits(result, "MG2", "0042", [0, 0])
    assert sorted(path.name for path in Path("adr").iterdir()) == ["0041.json", "0042.json"]
    event = event_of("0041")
    assert event["targets"] == ["0041"]
    assert [descriptor["units"] for descriptor in event["payloadDescriptors"]] == ["KW", "KW"]
    ids = [tag.text for path in Path("csip").iterdir() for tag in ET.parse(path).iterfind(".//mRID", NAMESPACES)]
    assert len({bytes.fromhex(text) for text in ids if len(text) == 32}) == 2 * (5 + 1)


@pytest.mark.parametrize("folder", ["v1-result", "v1-parquet"])
def test_released_results_export(folder, capsys):
    assert export(folder=FIXTURES / folder) == 0
    assert "no meter_id goes by its name" in capsys.readouterr().err
    assert_same_limits(testbed.load_result(FIXTURES / folder), "=Müller 东", "_Müller_东", [0, 0])


@pytest.mark.parametrize(
    ("watts", "written"),
    [(0, ["0", "0"]), (32_767, ["0", "32767"]), (32_768, ["1", "3276"]), (9_999_999, ["3", "9999"])],
)
def test_a_control_has_the_schemas_order_and_a_value_of_16_bits(watts, written):
    schedule = Schedule("1", [Control(0, 60, Envelope(watts, 1))], Envelope(0, 0), "1")
    (control,) = ET.fromstring(csip_aus.documents(schedule)[".xml"])
    order = (
        "DERControl mRID description creationTime EventStatus currentStatus dateTime potentiallySuperseded interval "
        "duration start DERControlBase opModImpLimW multiplier value opModExpLimW multiplier value"
    )
    assert [element.tag.rpartition("}")[2] for element in control.iter()] == order.split()
    assert [part.text for part in control[-1][0]] == written


def test_a_study_with_no_time_zone_is_asked_for_one(capsys):
    saved({}, zone=None)
    assert export() == 2
    assert "--timezone" in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["result"]
    assert export("--timezone", "Australia/Sydney") == 0
    assert (
        read_csip("MG1")[0][0, 0] == read_openadr("MG1")[0][0, 0] == datetime(2025, 1, 14, 13, tzinfo=UTC).timestamp()
    )


@pytest.mark.parametrize(("start", "minutes"), [("2025-10-05", 60), ("2026-04-05", 60), ("2025-10-04", 1440)])
def test_a_uniform_clock_takes_an_offset_and_not_a_zone_that_changes(start, minutes, capsys):
    saved({}, start=start, minutes=minutes, zone=None)
    assert export("--timezone", "Australia/Sydney") == 2
    assert "change during the study" in capsys.readouterr().err
    assert export("--timezone", "UTC+10") == 0
    assert read_csip("MG1")[0][0, 0] == datetime.fromisoformat(f"{start}T00:00+10:00").timestamp()


@pytest.mark.parametrize(
    ("sites", "settings", "arguments", "message"),
    [
        ([{}], {}, ["--timezone", "Europe/Berlin"], "in UTC already"),
        ([{}], {}, ["--timezone", "Australia/Sidney"], "is not a time zone"),
        ([{}], {}, ["--openadr", "result"], "is not empty"),
        ([{}], {}, ["--openadr", "csip/adr"], "is inside"),
        ([{}], {"minutes": 0.025}, [], "whole seconds"),
        ([{}, {"meter_id": "MG1"}], {}, [], "another's meter_id"),
        ([{"name": "x" * 129}], {}, [], "too long for OpenADR"),
        ([], {}, [], "no microgrid"),
    ],
)
def test_a_refusal_says_why_and_writes_nothing(sites, settings, arguments, message, capsys):
    saved(*sites, **settings)
    assert export(*arguments) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["result"]
    assert Path("result/manifest.json").exists()


def test_a_direction_with_no_limit_gets_no_default_in_its_place(capsys):
    result = saved({"export_max_kw": 50, "fallback_import_kw": 7, "fallback_export_kw": 2}, dms={"policy": "none"})
    assert export() == 0
    assert "no import limit, so its fallback is left out" in capsys.readouterr().err
    assert_same_limits(result, "MG1", "MG1", [np.nan, 2])


def test_a_fallback_that_the_feeder_cannot_carry_is_warned_of(capsys):
    saved({"fallback_import_kw": 5000})
    assert export() == 0
    assert "may not be safe" in capsys.readouterr().err


def test_any_name_gets_its_own_file_and_stays_text():
    names = {"a/b": "a_b", "A.B": "A_B-2", "manifest": "manifest-2", '<&"x': "___x"}
    saved(*({"name": name} for name in names))
    assert main(["export", "result", "--csip-aus", "adr", "--openadr", "adr"]) == 0
    for name, stem in names.items():
        assert event_of(stem)["eventName"] == f"Limits for {name}"
        assert ET.parse(f"adr/{stem}.xml").findtext(".//description", namespaces=NAMESPACES) == name


def test_an_openadr_target_has_only_plain_letters_and_is_no_other_sites(capsys):
    saved(*({"name": name} for name in ("House 1", "a b", "a_b", "a/b", "东", "西")))
    assert export() == 0
    events = [json.loads(path.read_text(encoding="utf-8")) for path in Path("adr").iterdir()]
    targets = {event["eventName"].removeprefix("Limits for "): event["targets"][0] for event in events}
    assert (targets["House 1"], targets["a_b"], len(set(targets.values()))) == ("House_1", "a_b", 6)
    assert all(re.fullmatch("[A-Za-z0-9_-]+", target) for target in targets.values())
    assert "becomes _; or set meter_id" in capsys.readouterr().err


@pytest.mark.parametrize(("meter_id", "is_doubted"), [("H1", False), ("H.1", True)])
def test_a_meter_id_is_the_target_as_it_stands(capsys, meter_id, is_doubted):
    saved({"name": "House 1", "meter_id": meter_id})
    assert export() == 0
    assert event_of(meter_id.replace(".", "_"))["targets"] == [meter_id]
    assert ("OpenADR servers" in capsys.readouterr().err) == is_doubted


def test_a_site_table_keeps_a_meter_ids_leading_zeros():
    Path("sites.csv").write_text("name,bus,Meter ID\na,18,0041\nb,33,1e3\nc,6,\n")
    sites = testbed.load_scenario(scenario() | {"sites": {"table": "sites.csv"}}).microgrid
    assert [site.meter_id for site in sites] == ["0041", "1e3", None]


@pytest.mark.parametrize(
    ("meter_ids", "message"),
    [([41], "text in quotes"), (["4.102E+09"], "spreadsheet"), (["7" * 33], "1 to 32"), (["7", "7"], "more than one")],
)
def test_a_bad_meter_id_is_refused(meter_ids, message):
    with pytest.raises(testbed.InputError, match=message):
        testbed.load_scenario(scenario(*({"meter_id": meter_id} for meter_id in meter_ids)))


def test_the_limits_of_forecast_are_exported_and_the_fallback_keeps_the_promise():
    site = {"meter_id": "A", "pv_kw": [0, 2000, 2000], "export_max_kw": 2500, "import_max_kw": 100}
    result = saved(site | {"promised_export_kw": 300}, dms={"policy": "forecast"})
    assert export() == 0
    rows, fallback = read_csip("A")
    assert [row[3] for row in rows] == pytest.approx(-result.microgrids.p_min_kw.to_numpy()[:2], abs=0.1)
    assert rows[0][3] == 2500 > rows[1][3] and fallback == [0, 300]
