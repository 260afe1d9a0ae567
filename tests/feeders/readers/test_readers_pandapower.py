"""pandapower's files: they give pandapower's answer, and cannot run code."""

import copy
import json
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control, networks, timeseries

from feeders import Feeder, FeederError, read_network


@pytest.fixture(scope="module")
def net():
    net = networks.simple_four_bus_system()
    net.bus["geo"] = '{"coordinates": [1.0, 2.0], "type": "Point"}'
    pp.create_asymmetric_load(net, 3, p_a_mw=0.01)
    pp.create_group(net, ["bus"], [[1, 2]], name="street")
    control.DiscreteTapControl(net, 0, 1.0, 1.03)
    control.ConstControl(net, "load", "p_mw", [0], "a", timeseries.DFData(pd.DataFrame({"a": [0.03]})))
    control.SplineCharacteristic(net, [0, 1, 2], np.array([1.0, 2.0, 4.0]))
    return net


@pytest.fixture(scope="module")
def text(net):
    return pp.to_json(net)


def saved(tmp_path, document):
    (tmp_path / "net.json").write_text(json.dumps(document))
    return tmp_path / "net.json"


@pytest.mark.parametrize("layout", ["json", "nested", "utf-16", "xlsx"])
def test_ordinary_files_give_pandapowers_answer(tmp_path, net, text, layout):
    net, document = copy.deepcopy(net), json.loads(text)
    if layout == "nested":  # as pandapower 2.0 wrote it
        document["_object"] = json.dumps(document["_object"])
    path = saved(tmp_path, document)
    if layout == "utf-16":
        path.write_text(text, encoding="utf-16")
    if layout == "xlsx":
        pp.to_excel(net, str(path := tmp_path / "net.xlsx"))
    network = read_network(path)
    pp.runpp(net, run_control=True, numba=False)
    assert net.trafo.tap_pos[0] != 0
    np.testing.assert_allclose(Feeder(network.net).solve().vm_pu[0], net.res_bus.vm_pu, atol=1e-7)
    assert network.notes == []
    assert network.net.characteristic.object[0](1) == pytest.approx(2)


def test_a_newer_format_names_both_versions(tmp_path, text):
    document = json.loads(text)
    document["_object"].update(version="9.1.0", format_version="9.0.0")
    with pytest.raises(FeederError, match=rf"9\.0\.0 is newer than {pp.__format_version__}"):
        read_network(saved(tmp_path, document))


def test_all_faults_are_reported_together(tmp_path, net):
    net = copy.deepcopy(net)
    net.line.loc[0, "r_ohm_per_km"] = net.load.loc[1, "p_mw"] = np.nan
    net.line.loc[1, "to_bus"] = 99
    with pytest.raises(FeederError) as error:
        read_network(saved(tmp_path, json.loads(pp.to_json(net))))
    for fault in ("net.json", "line 0: r_ohm_per_km is nan", "line 1: to_bus is 99", "load 1: p_mw is nan"):
        assert fault in str(error.value)


@pytest.mark.parametrize("content", ["[]", "{", '{"bus": 3}', "[" * 5000, '"net.json"'], ids=range(5))
def test_other_json_is_an_input_error(tmp_path, content):
    (tmp_path / "net.json").write_text(content)
    with pytest.raises(FeederError, match=r"net\.json: .*(to_json|export it again)"):
        read_network(tmp_path / "net.json")


def tag(module, name, body, **options):
    return {"_module": module, "_class": name, "_object": body, **options}


def table(cell):
    return tag("pandas", "DataFrame", json.dumps({"columns": ["a"], "index": [0], "data": [[cell]]}), orient="split")


def series(mapping):
    return tag(
        "pandas", "Series", json.dumps({"index": [*mapping], "data": [*mapping.values()]}), orient="split", typ="series"
    )


PAYLOAD = tag("touching", "Anything", "{}")
CONTROLLER = ("pandapower.control.controller.const_control", "ConstControl")


@pytest.fixture
def touched(tmp_path, monkeypatch):
    """A file that appears if the module `touching` is imported."""
    (tmp_path / "touching.py").write_text("import pathlib\npathlib.Path(__file__).with_name('touched').touch()\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path / "touched"
    sys.modules.pop("touching", None)


@pytest.mark.parametrize(
    "hidden",
    [
        PAYLOAD,
        tag("touching", "function", "f"),
        table(PAYLOAD),
        table({key.replace("_m", "_\ud800m").replace("_c", "_\ud800c"): value for key, value in PAYLOAD.items()}),
        tag(*CONTROLLER, json.dumps({"data_source": table(PAYLOAD)})),
        tag("pandapower.auxiliary", "pandapowerNet", json.dumps({"a": PAYLOAD})),
    ],
)
def test_what_pandapower_would_import_is_refused(tmp_path, touched, hidden):
    with pytest.raises(FeederError, match="could run code"):
        read_network(saved(tmp_path, hidden))
    assert not touched.exists()
    with pytest.raises(Exception):  # noqa: B017  The payload is real: unguarded, it is imported before this fails.
        pp.from_json(str(tmp_path / "net.json"))
    assert touched.exists()


def test_paths_options_and_attribute_names_are_refused(tmp_path):
    elsewhere = str(tmp_path / "other.json")
    for hidden in (
        tag("pandas", "DataFrame", elsewhere),
        tag("pandas", "DataFrame", tag("numpy", "str_", elsewhere)),
        tag("numpy", "array", [series(PAYLOAD)]),
        {**table(1), "engine": "pyarrow"},
        tag(*CONTROLLER, json.dumps({"index; pass": 1})),
        tag(*CONTROLLER, json.dumps({"variable": "object.index; pass"})),
    ):
        with pytest.raises(FeederError, match="could run code"):
            read_network(saved(tmp_path, hidden))


def test_a_repeated_key_hides_nothing(tmp_path, touched, text):
    (tmp_path / "net.json").write_text(f'{{"_object": {json.dumps(PAYLOAD)}, {text[1:]}')
    assert len(read_network(tmp_path / "net.json").net.bus) == 4
    assert not touched.exists()


def test_a_workbook_cannot_import(tmp_path, touched):
    with pd.ExcelWriter(tmp_path / "net.xlsx") as book:
        pd.DataFrame({"name": ["a"]}).to_excel(book, sheet_name="parameters")
        pd.DataFrame({"object": [json.dumps(PAYLOAD)]}).to_excel(book, sheet_name="controller")
    with pytest.raises(FeederError, match="could run code"):
        read_network(tmp_path / "net.xlsx")
    assert not touched.exists()
