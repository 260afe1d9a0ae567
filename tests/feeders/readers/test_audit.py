"""Whatever a network states is modelled, harmless, noted or refused."""

import copy
import importlib
import inspect
import pkgutil

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control.controller.DERController import DERController, QModelQVCurve

from feeders import Feeder, FeederError, read_network
from feeders.notes import Routine
from feeders.readers import given_network
from feeders.readers.pandapower.catalogue import ELEMENTS, OPTIONS, OTHER_TABLES, OVERRULED_OPTIONS
from tests.networks import empty_network, network

NOT_COLUMNS = {"net", "index", "kwargs", "geodata", "coords"}


def pandapowers_columns():
    """By table: the columns of an empty network, of the published schema, and of the functions that add elements."""
    from pandapower import network_schema

    empty = empty_network()
    found = {name: set(table) for name, table in empty.items() if isinstance(table, pd.DataFrame)}
    for module in pkgutil.iter_modules(network_schema.__path__):
        for name, schema in vars(importlib.import_module(f"{network_schema.__name__}.{module.name}")).items():
            if name.endswith("_schema") and hasattr(schema, "columns"):
                found.setdefault(name.removesuffix("_schema"), set()).update(schema.columns)
    for table, columns in found.items():
        stem = f"create_{table.replace('trafo', 'transformer')}"
        for function in filter(None, (getattr(pp, stem + end, None) for end in ("", "_from_parameters"))):
            columns.update(inspect.signature(function).parameters.keys() - NOT_COLUMNS)
    return {name: columns for name, columns in found.items() if not name.startswith(("res_", "_"))}


def test_every_table_column_and_option_of_pandapower_is_accounted_for():
    tables = pandapowers_columns()
    assert {"max_loading_percent", "tdpf", "length_km"} <= tables["line"]
    assert tables.keys() - ELEMENTS.keys() - OTHER_TABLES.known == set()
    unknown = [f"{name}.{column}" for name, known in ELEMENTS.items() for column in tables[name] - known.known]
    assert unknown == []

    net = network("ieee33")
    pp.runpp(net, numba=False)
    options = inspect.signature(pp.runpp).parameters.keys() - NOT_COLUMNS | net._options.keys()
    assert options - OPTIONS.known - set(OVERRULED_OPTIONS) == set()


@pytest.fixture(scope="module")
def plain():
    net = network("every_element")
    net.storage["in_service"] = False
    net.impedance["rating_mva"] = 5.0
    low = pp.create_bus(net, 0.4)
    pp.create_transformer(net, 3, low, "0.4 MVA 20/0.4 kV")
    pp.create_load(net, low, 0.2)
    pp.create_sgen(net, low, 0.1, 0.02)
    pp.create_gen(net, 4, 0.5, vm_pu=1.02)
    return net


def test_harmless_columns_change_no_power_flow(plain):
    filled, net = copy.deepcopy(plain), copy.deepcopy(plain)
    for table, columns in ELEMENTS.items():
        for column in columns.harmless.split():
            is_flag = column in ("controllable", "reactive_capability_curve", "oltc", "current_source")
            filled[table][column] = True if is_flag else 1e-3
    for each in (filled, net):
        each.storage["in_service"] = True
        pp.runpp(each, numba=False)
    for table in ("res_bus", "res_line", "res_trafo"):
        pd.testing.assert_frame_equal(filled[table], net[table])


def test_a_plain_network_gets_no_note(plain):
    assert given_network(plain).notes == []


@pytest.mark.parametrize(
    ("table", "values", "note"),
    [
        ("storage", {"in_service": True}, "storage 0: the network's storage is a fixed power"),
        ("ext_grid", {"max_p_mw": 5.0}, "ext_grid 0: its bounds on power"),
        ("gen", {"max_q_mvar": 0.1}, "enforce_q_lims"),
        ("line", {"temperature_degree_celsius": 70.0}, "consider_line_temperature"),
        ("line", {"owner": "us"}, "not used: line.owner"),
        ("load", {"const_z_percent": 50.0}, "const_z_p_percent"),
        ("trafo", {"autoTap": 1}, "trafo 0: autoTap"),
        ("trafo", {"tap_pos": 5}, "outside tap_min to tap_max"),
        ("trafo", {"tap_pos": 1, "tap_side": None}, "tap_pos has no effect"),
        ("trafo", {"tap_pos": 1, "tap_changer_type": "Tabular"}, "tap_pos has no effect"),
        ("switch", {"z_ohm": 0.0}, "in_ka is not checked"),
        ("impedance", {"rating_mva": np.nan}, "[[feeder.impedance]]"),
        ("user_pf_options", {"ac": False}, "its own AC power flow"),
        ("user_pf_options", {"enforce_q_limits": True}, "not used: user_pf_options.enforce_q_limits"),
    ],
)
def test_what_is_not_used_is_noted(plain, table, values, note):
    net = copy.deepcopy(plain)
    for column, value in values.items():
        net[table][column] = value
    assert note in " ".join(given_network(net).notes)


def test_a_temperature_that_all_lines_share_is_routine():
    net = network("ieee33")
    net.line["temperature_degree_celsius"] = 80.0
    assert [type(note) for note in given_network(net).notes] == [Routine]
    net.line.loc[1, "temperature_degree_celsius"] = 60.0
    assert [type(note) for note in given_network(net).notes] == [str]


def test_a_tap_with_no_type_is_applied(plain):
    typed = copy.deepcopy(plain)
    typed.trafo["tap_pos"] = 2
    untyped = copy.deepcopy(typed)
    untyped.trafo["tap_changer_type"] = untyped.trafo3w["tap_changer_type"] = None
    read = given_network(untyped)
    pp.runpp(typed, numba=False)
    np.testing.assert_allclose(Feeder(read.net).solve().vm_pu[0], typed.res_bus.vm_pu, atol=1e-7)
    assert sum("tap_pos is applied" in note for note in read.notes) == 2
    assert untyped.trafo.tap_changer_type.isna().all()


def test_a_curve_that_was_saved_as_text_is_refused_and_the_remedy_works(tmp_path):
    net = network("ieee33")
    pp.create_sgen(net, 18, 0.5, sn_mva=1.0)
    curve = QModelQVCurve({"vm_points_pu": (0.9, 1.1), "q_points_pu": (0.4, -0.4)})
    DERController(net, 0, q_model=curve, damping_coef=1.2, max_q_error=1e-2)  # settles in a few power flows
    pp.to_json(net, str(tmp_path / "der.json"))
    with pytest.raises(FeederError, match=r"der\.json: controller 0: .*q_model as text.*in Python"):
        read_network(tmp_path / "der.json")
    given = given_network(net)
    pp.runpp(net, numba=False, run_control=True)
    assert net.sgen.q_mvar[0] > 0.1
    np.testing.assert_allclose(Feeder(given.net).solve().vm_pu[0], net.res_bus.vm_pu, atol=1e-6)
    assert "follows no profile" in given.notes[0]


CASE = """function mpc = grid
mpc.version = '2';
mpc.baseMVA = 1;
mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 2 1 0.05 0 0 0 1 1 0 0.4 1 1.1 0.9];
mpc.gen = [1 0 0 Inf -Inf 1.05 1 1 Inf -Inf; 1 0 0 Inf -Inf 1 1 1 Inf -Inf];
mpc.branch = [{branch}];
mpc.gencost = [2 0 0 2 20 0];
{more}
"""


def matpower(folder, branch, more=""):
    (folder / "grid.m").write_text(CASE.format(branch=branch, more=more))
    return read_network(folder / "grid.m")


@pytest.mark.parametrize(("ends", "x_pu", "ratio"), [("1 2", 0.1, 1), ("2 1", 0.1, 0), ("1 2", 0, 0)])
def test_a_matpower_transformer_at_its_nominal_ratio_keeps_its_rating(tmp_path, ends, x_pu, ratio):
    read = matpower(tmp_path, f"{ends} 0.025 {x_pu} 0 0.4 0 0 {ratio} 0 1 -360 360")
    feeder = Feeder(read.net)
    flow, voltage = feeder.solve(), 1.0
    for _ in range(20):
        voltage = 1 - (0.025 + 1j * x_pu) * np.conj(0.05 / voltage)
    assert list(feeder.branches.index) == ["trafo 1 (1-2)"]
    assert flow.vm_pu[0] == pytest.approx([1, abs(voltage)])
    assert flow.loading_pct[0, 0] == pytest.approx(100 * 0.05 / abs(voltage) / 0.4)
    assert len(read.notes) == 1


@pytest.mark.parametrize("rate_a", ["0", "Inf"])
def test_a_matpower_transformer_may_be_unrated(tmp_path, rate_a):
    net = matpower(tmp_path, f"1 2 0.025 0.1 0 {rate_a} 0 0 0.98 0 1").net
    net.bus.loc[1, "vn_kv"] = net.trafo["vn_hv_kv"] = 110.0
    assert not Feeder(net).branches.rated.any()


def test_matpower_fields_that_are_not_used_are_noted(tmp_path):
    more = "mpc.if.lims = [1 -1 1];\nmpc.load3p = [1 2 1 5 5 5];"
    notes = " ".join(matpower(tmp_path, "1 2 0.025 0.1 0 0.4 0.5 0 1 0 1 -30 30", more).notes)
    for words in ("mpc.if, mpc.load3p.", "rateB", "angmin"):
        assert words in notes
