import dataclasses
import html
import json
import os
import re
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import testbed
from testbed import report
from testbed.report.cells import cells
from testbed.report.figures.site_panel import _stairs
from testbed.report.figures.site_view import site_view
from testbed.report.figures.sketch import layout
from testbed.report.page import render, render_brief
from testbed.report.sections.events import events
from testbed.report.sections.sites import shortfalls
from testbed.report.sections.standards import standards
from testbed.report.timeline import ticks
from testbed.results.step_tables import HeldTable
from testbed.studies.findings import Findings
from tests.scenarios import scenario

NAMES = ["<b>A&B</b>", "=1+1", "$x_$", "Müller 东"]


@pytest.fixture(scope="module")
def troubled():
    """Low voltage in steps 1-2, no solution in step 4, and a site that cannot keep to its connection."""
    battery = {"energy_kwh": 10, "power_kw": 5}
    sites = [{"name": name, "bus": 5 * n + 3, "load_kw": 10, "battery": battery} for n, name in enumerate(NAMES)]
    sites[0] = {"name": NAMES[0], "bus": 3, "load_kw": 10, "import_max_kw": 4}
    study = scenario(*sites, steps=6, dms={"policy": "none"}, load_scale=[0.3, 0.9, 1, 0.3, 9, 0.3])
    return testbed.run({**study, "name": "<i>Study</i>"})


@pytest.fixture(scope="module")
def page(troubled):
    return render(troubled)


@pytest.fixture(scope="module")
def month():
    """It crosses a clock change, and its site is curtailed on day 20 alone."""
    pv_kw = [0.0] * 719
    pv_kw[20 * 24 + 12] = 9000.0
    time = {"start": "2024-03-10", "days": 30, "step_minutes": 60, "timezone": "Europe/Berlin"}
    return testbed.run(scenario({"pv_kw": pv_kw, "load_kw": 5}, time=time, load_scale=0.3))


def test_names_stay_text_in_the_page_and_its_plots(troubled, page):
    plotted = {html.unescape(text) for text in re.findall(r"<text[^>]*>([^<]*)</text>", page)}
    assert set(NAMES) <= plotted
    assert set(NAMES) <= {html.unescape(text) for text in re.findall(r"<td[^>]*>([^<]*)</td>", page)}
    for text in (page, render_brief(troubled)):
        assert "<b>A&" not in text
        assert "<i>Study" not in text


def test_the_page_is_the_same_from_a_saved_folder(month, tmp_path):
    folder = month.save(tmp_path / "month")
    saved, again = (folder / "report.html").read_text(encoding="utf-8"), render(testbed.load_result(folder))
    assert re.sub("<[^>]*>", "", again) == re.sub("<[^>]*>", "", saved)
    assert "Highest voltage: 30 Mar 2024" in again
    assert "Cost of the limits" in again


def test_events_say_where_when_and_why(troubled):
    table, count = events(troubled, 8)
    assert count == 2
    assert list(table.Start) == list(troubled.feeder.index[[1, 4]])
    worst = f"{troubled.voltages.min().min():.4f} pu"
    assert list(table.iloc[0])[1:] == [2, "Low voltage", worst, "bus 18", "Feeder's own load"]
    assert list(table.iloc[1])[1:3] == [1, "No power-flow solution"]


def test_shortfalls_are_listed(troubled):
    assert shortfalls(troubled).to_numpy().tolist() == [[NAMES[0], "Went beyond its limits", pytest.approx(36), ""]]


@pytest.mark.parametrize(
    ("vn_kv", "steps", "vm_pu", "met"),
    [
        (0.4, range(8), 0.89, True),  # 5% of a week is 8.4 hours
        (0.4, range(9), 0.89, False),
        (0.4, range(160, 176), 0.89, True),
        (0.4, [718], 0.89, True),
        (0.4, [3], 0.767, False),
        (0.4, [3], 1.11, False),
        (20, [3], 1.11, True),  # 1% is 1.68 hours
        (20, [3, 4], 1.11, False),
        (20, [3, 4], 0.89, False),
        (20, [3], 1.204, False),
        (20, [3], 0.84, False),
    ],
)
def test_en_50160_is_met_only_if_all_its_clauses_are(month, vn_kv, steps, vm_pu, met):
    voltages = month.voltages * 0 + 1
    voltages.iloc[list(steps), 4] = vm_pu
    buses = month.buses.assign(vn_kv=vn_kv)
    table = standards(dataclasses.replace(month, _voltages=HeldTable(voltages, len(voltages)), buses=buses))
    assert list(table.Outcome == "Met") == [False, False, met]
    assert table["Worst bus"].str.startswith("Bus 5:").all()


def test_a_pass_does_not_speak_for_buses_that_are_cut_off(month):
    level = HeldTable(month.voltages * 0 + 1, len(month.feeder))
    cut_off = dataclasses.replace(month, _voltages=level, summary=month.summary | {"unsupplied_buses": [40]})
    assert set(standards(cut_off).Outcome) == {"Met at the supplied buses"}


@pytest.mark.parametrize(("vn_kv", "met"), [(0.4, True), (12.66, False)])
def test_ansi_range_a_is_narrower_above_600_volts(month, vn_kv, met):
    changed = dataclasses.replace(
        month, _voltages=HeldTable(month.voltages * 0 + 0.96, len(month.feeder)), buses=month.buses.assign(vn_kv=vn_kv)
    )
    assert list(standards(changed).Outcome == "Met") == [met, True, True]


def test_a_long_study_keeps_its_extremes_and_shows_the_hardest_week(month):
    highest, lowest = report.voltage_band(month).axes[0].lines[:2]
    assert highest.get_ydata().max() == month.summary["v_max_pu"]
    assert lowest.get_ydata().min() == month.summary["v_min_pu"]
    assert (
        month.microgrids.curtailed_kw.idxmax()
        in site_view(month.read_microgrids(next(iter(month.summary["microgrids"]))), month.summary["step_hours"]).times
    )


@pytest.mark.parametrize("name", report.__all__)
def test_every_figure_has_its_units(troubled, name):
    figure = getattr(report, name)(troubled, *[NAMES[2]] * (name == "site"))
    assert isinstance(figure, Figure)
    for ax in figure.axes:
        assert name in ("one_line", "voltage_map") or "(" in ax.get_xlabel() + ax.get_ylabel()


@pytest.mark.parametrize("load_scale", [0.3, 9])
def test_one_step_with_no_sites_has_a_page(load_scale):
    text = render(testbed.run(scenario(steps=1, load_scale=load_scale)))
    assert ("no power-flow solution" in text) == (load_scale == 9)
    assert not re.search(r"\b(nan|None)\b", re.sub("<[^>]*>", " ", text))


def test_a_thousand_sites_fit_in_5_mb(month):
    count, site = 1000, month.summary["microgrids"]["MG1"]
    names = [f"Site {n}" for n in range(count)]
    table = month.microgrids.iloc[np.repeat(np.arange(719), count)].copy()
    for column in ("grid_kw", "p_min_kw", "p_max_kw", "load_kw", "pv_kw", "battery_kw", "soc"):
        table[column] = np.random.default_rng(0).random(len(table))
    summary = {**month.summary, "microgrids": dict.fromkeys(names, site)}
    many = dataclasses.replace(month, summary=summary, _microgrids=HeldTable(table, 719))
    vars(many)["limits_cost"] = pd.Series(1.0, names)
    text = render(many)
    assert len(text.encode()) < 5e6
    assert "Site 999" in text


@pytest.mark.parametrize("seed", range(5))
def test_no_two_buses_or_lines_of_the_diagram_meet(seed):
    random = np.random.default_rng(seed)
    parents = {bus: int(random.integers(max(0, bus - 9), bus)) for bus in range(2, 150)}
    places = layout(list(range(150)), parents)
    assert len(set(places.values())) == 150
    for bus, parent in parents.items():
        (column, row), (parent_column, parent_row) = places[bus], places[parent]
        assert column == parent_column + 1
        assert not {(parent_column, passed) for passed in range(parent_row + 1, row + 1)} & set(places.values())


@pytest.mark.parametrize("steps", [1, 7, 48, 336, 2000, 17568, 60000])
def test_ticks_name_the_month(steps):
    times = pd.date_range("2024-03-30 07:00", periods=steps, freq="30min", tz="Europe/Berlin")
    places, labels = ticks(times, 0.5)
    assert 2 <= len(labels) <= 13
    assert 0 <= places.min() < places.max() <= steps
    assert f"{times[int(places[0])]:%b}" in labels[0]


def test_a_panel_leaves_a_gap_for_an_absent_value():
    assert _stairs(np.array([5, 5, 7, np.nan, 2])) == "M0 5h2V7h1M4 2h1"


def test_tables_round_by_column_and_leave_gaps_blank():
    columns = {"v_pu": [1.0, 0.95123456], "kwh": [12345.678, np.nan], "small": [-1e-9, 0.5123456], "ok": [True, None]}
    found = cells(pd.DataFrame(columns, pd.Index([1001, 2], name="bus")), 5)
    assert found.rows == [("1001", "1.0000", "12,346", "0.0000", "yes"), ("2", "0.9512", "", "0.5123", "")]


def test_findings_keep_text_as_text_and_say_what_is_cut():
    text = Findings("<b>", ["<b>"], {"cases": pd.DataFrame({"<b>": ["<b>"] * 40})})._repr_html_()
    assert "<b>" not in text
    assert "The first 20 of 40 rows" in text


def test_the_verdict_does_not_load_matplotlib():
    code = "import sys, testbed.report.verdict; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def browse(text, folder):
    """Open a page in Chromium. Returns its console messages, the requests that it made, and its DOM."""
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on PATH")
    (folder / "page.html").write_text(text, encoding="utf-8")
    command = [
        *(chromium, "--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"),
        *("--disable-component-update", "--no-proxy-server", "--enable-logging=stderr", "--dump-dom"),
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",  # nothing can leave the machine
        f"--user-data-dir={folder / 'profile'}",
        f"--log-net-log={folder / 'net.json'}",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
        (folder / "page.html").as_uri(),
    ]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    logged = [event.get("params", {}) for event in json.loads((folder / "net.json").read_text())["events"]]
    # The browser's own requests have no origin; those of a file have the origin "null".
    requests = [event["url"] for event in logged if "url" in event and event.get("initiator") in ("null", "file://")]
    return [line for line in done.stderr.splitlines() if ":CONSOLE" in line], requests, done.stdout


POINT_EVERYWHERE = """<script>
const frame = document.querySelector(".pointed"), tip = frame.querySelector(".tip");
const at = (clientX, clientY) => {
  frame.dispatchEvent(new PointerEvent("pointermove", { clientX, clientY }));
  return tip.hidden ? null : tip.children.length ? "markup" : tip.textContent;
};
const boxes = [...frame.querySelectorAll("use")].map(mark => mark.getBoundingClientRect());
const dots = boxes.map(box => [box.x + box.width / 2, box.y + box.height / 2]).sort((a, b) => a[0] - b[0]);
const [x, y] = dots[0];
const seen = { source: at(x, y), line: at(x + 24, y), nothing: at(x, y - 60), all: dots.map(dot => at(...dot)) };
document.title = encodeURIComponent(JSON.stringify(seen));
</script>"""


def test_chromium_shows_what_is_pointed_at_with_no_error_and_no_request(troubled, tmp_path):
    name = "</script><img src=x onerror=alert(1)>"
    named = dataclasses.replace(troubled, buses=troubled.buses.replace({"name": {"18": name}}))
    vars(named)["limits_cost"] = troubled.limits_cost
    console, requests, dom = browse(render(named) + POINT_EVERYWHERE, tmp_path)
    assert (console, requests) == ([], [])
    assert "The feeder is out of limits" in dom
    assert "<img" not in re.sub('aria-label="[^"]*"', "", dom)

    seen = json.loads(unquote(re.search("<title>(.*?)</title>", dom)[1]))
    assert seen["source"].startswith('Bus "1"\n1.0000 to 1.0000 pu')
    assert seen["line"].startswith("Line 1 (1 to 2)\nLoses ")
    assert seen["nothing"] is None
    tips = {tip.partition("\n")[0]: tip for tip in seen["all"] if tip}
    assert len(tips) == 33
    assert f"{troubled.voltages[18].min():.4f} to" in tips[f'Bus "{name}"']
    assert NAMES[0] in tips['Bus "3"']


def test_chromium_catches_an_error_and_a_request(tmp_path):
    class Quiet(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Quiet) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/pixel.png"
        try:
            console, requests, _ = browse(f'<img src="{url}"><svg><path d="M0 nan"/></svg>', tmp_path)
        finally:
            server.shutdown()
    assert any("attribute d" in line for line in console)
    assert url in requests
