"""MATPOWER cases, plain tables and named networks."""

import pickle
import random
import sys

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from feeders import Feeder, FeederError, ieee33, read_network
from feeders.readers import files

CASE = """function mpc = three
%{
mpc.baseMVA = 1;
%}
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ % it's in kVA
  10 3 0   0 0 0 1 1 0 11 1 1.1 0.9;
  30 1 500 0 0 0 1 1 0 11 1 1.1 0.9;
  20 1 250 0 0 0 1 1 0 11 1 1.1 0.9;
];
mpc.gen = [10 0 0 Inf -Inf 1 100 1 10 0];
mpc.branch = [
  10 30 2 1 0 0 0 0 0 0 1;
  30 20 3 2 0 0 0 0 0 0 1;
];
mpc.bus_name = {'Sub; 100%'; 'Mill'; 'Farm'};
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
volts = mpc.bus(1, BASE_KV) * 1e3;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) / (volts^2 / (mpc.baseMVA * 1e6));
pf = 0.8;
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf)) / 1e3;
mpc.bus(:, PD) = mpc.bus(:, PD) .* pf / 1e3;
"""
BUSES = "bus,name,vn_kv,p_kw,q_kvar,source_pu\n10,Süd,11,,,1.0\n30,Mill,11,400.0,300,\n20,Farm,11,200,150,\n"
LINES = "from_bus,to_bus,r_ohm_per_km,x_ohm_per_km,length_m\n10,30,4,2,500\n30,20,1.5,1,2000\n"


def three_bus_loss_kw():
    """The feeder of all the texts above, by a backward and forward sweep in volts and ohms."""
    z, s, v = np.array([2 + 1j, 3 + 2j]), np.array([400e3 + 300e3j, 200e3 + 150e3j]), np.full(2, 11e3 + 0j)
    for _ in range(50):
        current = np.cumsum(np.conj(s / v)[::-1])[::-1]
        v = 11e3 - np.cumsum(z * current)
    return pytest.approx(abs(current) ** 2 @ z.real / 1e3, rel=1e-6)


def solve(source):
    return Feeder(read_network(source).net).solve()


def write(path, text, encoding="utf-8"):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def tables(folder, buses=BUSES, lines=LINES, encoding="utf-8"):
    write(folder / "buses.csv", buses, encoding)
    write(folder / "lines.csv", lines, encoding)
    return folder


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_matpower_conversions_are_applied(tmp_path, encoding):
    net = read_network(write(tmp_path / "three.m", CASE.replace("\n", "\r\n"), encoding)).net
    assert net.name == "three.m"
    assert net.bus.name.to_dict() == {10: "Sub; 100%", 30: "Mill", 20: "Farm"}
    assert net.line.r_ohm_per_km.to_dict() == pytest.approx({1: 2, 2: 3})
    assert Feeder(net).solve().loss_kw[0] == three_bus_loss_kw()


@pytest.mark.parametrize(("from_kv", "to_kv"), [(33, 11), (11, 33), (11, 11)])
def test_mat_transformer_obeys_matpowers_branch_model(tmp_path, from_kv, to_kv):
    r, x, b, ratio, load = 0.01, 0.08, 0.05, 1.04, 0.4 + 0.2j
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, from_kv, 1, 2, 0], [2, 1, 4, 2, 0, 0, 1, 1, 0, to_kv, 1, 2, 0]]
    gen, branch = [[1, 0, 0, 9, -9, 1, 10, 1, 9, 0]], [[1, 2, r, x, b, 0, 0, 0, ratio, 0, 1]]
    savemat(
        tmp_path / "two.mat",
        {"mpc": {"baseMVA": 10, "bus": bus, "gen": gen, "branch": branch, "bus_name": np.array(["a", "bc"], object)}},
    )
    v = 1.0
    for _ in range(100):
        v = 1 / ratio - (r + 1j * x) * (np.conj(load / v) + 0.5j * b * v)
    assert solve(tmp_path / "two.mat").vm_pu[0, 1] == pytest.approx(abs(v), abs=1e-8)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0 11 1 1.1 0.9;\n]", "0 0 1 1.1 0.9;\n]", "mpc.bus row 3: baseKV is 0"),
        ("pf = 0.8;", "system('echo');", "line 23: .*system.* not understood"),
        ("pf = 0.8;", "if 0, pf = 0.8; end", "line 23"),
        ("pf = 0.8;", "pf = mpc.bus * mpc.bus;", "line 23"),
        ("30 20 3 2", "30 21 3 2", "mpc.branch row 2: tbus is 21"),
        ("30 20 3 2", "30 20 3,5 2", "line 15: .* 12 values"),
        ("1 250", "1 NaN", "row 3: Pd is nan"),
        ("10 3 0", "10 1 0", "no source"),
    ],
)
def test_matpower_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(FeederError, match=rf"three\.m: .*{message}"):
        read_network(write(tmp_path / "three.m", CASE.replace(old, new)))


@pytest.mark.parametrize(
    ("resave", "encoding"),
    [
        (str, "utf-8-sig"),
        (lambda text: text.replace(",", "\t"), "utf-16"),
        (lambda text: "Netz Süd\n\n" + text.replace(",", ";").replace(".", ",").replace("2000", "2.000"), "cp1252"),
        (lambda text: text.replace("p_kw", " P (kW) ").replace("r_ohm_per_km", "R [Ω/km]"), "utf-8"),
    ],
)
def test_tables_as_people_save_them(tmp_path, resave, encoding):
    net = read_network(tables(tmp_path, resave(BUSES), resave(LINES), encoding)).net
    assert net.bus.name[10] == "Süd"
    assert Feeder(net).solve().loss_kw[0] == three_bus_loss_kw()


def test_one_table_finds_its_partner_and_buses_may_have_names(tmp_path):
    tables(tmp_path, "other", "other")
    write(tmp_path / "north_buses.csv", BUSES.replace("\n10,", "\nSub,"))
    network = read_network(write(tmp_path / "north_lines.csv", LINES.replace("\n10,", "\nSUB,")))
    assert list(network.net.bus.index) == [1, 2, 3]
    assert Feeder(network.net).solve().loss_kw[0] == three_bus_loss_kw()


def test_workbook_of_the_33_bus_feeder(tmp_path):
    net, book = ieee33(), openpyxl.Workbook()
    buses, lines = book.create_sheet("Buses"), book.create_sheet("Lines")
    buses.append(["Bus", "Vn kV", "P MW", "Q Mvar", "Source pu"])
    buses.append([1, 12.66, None, None, 1])
    for load in net.load.itertuples():
        buses.append([load.bus, 12.66, load.p_mw, load.q_mvar])
    lines.append(["From", "To", "R ohm", "X ohm", "In service"])
    for line in net.line.itertuples():
        lines.append([line.from_bus, line.to_bus, line.r_ohm_per_km, line.x_ohm_per_km, line.in_service])
    book.save(tmp_path / "feeder.xlsx")
    assert solve(tmp_path / "feeder.xlsx").loss_kw[0] == pytest.approx(202.677, abs=1e-3)  # Baran and Wu
    buses["C3"] = "=1+1"
    book.save(tmp_path / "feeder.xlsx")
    with pytest.raises(FeederError, match="sheet Buses row 3: p_mw"):
        read_network(tmp_path / "feeder.xlsx")


def test_dc_tables_follow_ohms_law(tmp_path):
    flow = solve(
        tables(tmp_path, "bus,vdc_v,p_kw,source_pu\n1,1000,,1\n2,1000,10,\n", "from,to,r_ohm,max_i_a\n1,2,1,20")
    )
    volts = 500 + np.sqrt(500**2 - 10e3)
    assert flow.vm_pu[0, 1] * 1000 == pytest.approx(volts)
    assert flow.loss_kw[0] == pytest.approx(0.10205, abs=1e-5)
    assert flow.loading_pct[0, 0] == pytest.approx(100 * (10e3 / volts) / 20)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("30,20,", "30,21,", "lines.csv row 3: to_bus '21'"),
        ("20,Farm", "30,Farm", "buses.csv row 4: bus '30' appears twice"),
        ("\n30,20,", "\n#REF!,20,", "row 3: from_bus '#REF!'"),
        ("400.0", "lots", "row 3: p_kw is 'lots'"),
        ("1.5", "1,5", "row 3: it has more values"),
        ("1.5", "", "row 3: r_ohm_per_km is empty"),
        ("q_kvar", "q", "'q' has no known unit"),
        ("length_m", "long", "no length"),
        (",1.0\n", ",\n", "no source"),
        ("Farm,11", "Farm,0.4", "differ in nominal voltage"),
        ("vn_kv", "vdc_kv", "no reactive power"),
    ],
)
def test_table_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(FeederError, match=message):
        read_network(tables(tmp_path, BUSES.replace(old, new), LINES.replace(old, new)))


def test_an_ambiguous_number_is_not_guessed(tmp_path):
    with pytest.raises(FeederError, match="thousands separator or a decimal mark"):
        read_network(tables(tmp_path, lines="from;to;r_ohm;x_ohm\n10;30;1.200;1\n30;20;3;2\n"))


def test_named_networks():
    assert solve("pandapower:case33bw").loss_kw[0] == pytest.approx(202.677, abs=1e-3)
    assert read_network("dc21").net.name == "dc21"
    for source, message in [("pandapower:case33", "try case33bw"), ("pandapower:runpp", "no such"), ("ieee", "ieee33")]:
        with pytest.raises(FeederError, match=message):
            read_network(source)


def test_simbench_profiles_equal_its_own_absolute_values(monkeypatch):
    simbench = pytest.importorskip("simbench")
    net = simbench.get_simbench_net("1-LV-rural1--2-sw")
    expected = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    monkeypatch.setattr(simbench, "get_simbench_net", lambda code: net)  # loading it takes seconds
    network = read_network("simbench:1-LV-rural1--2-sw")
    assert len(network.profiles) == 366 * 96 and str(network.profiles.index[-1]) == "2016-12-31 23:45:00"
    assert sum(len(group.index) for group in network.groups) == 2 * len(net.load) + len(net.sgen) + len(net.storage)
    for group, name in zip(network.groups, network.profiles, strict=True):
        column, index = {"p": "p_mw", "q": "q_mvar"}[group.quantity], list(group.index)
        power = np.outer(network.profiles[name], network.net[group.table][column][index])
        np.testing.assert_allclose(power, expected[group.table, column][index])


@pytest.mark.parametrize(("module", "source"), [("simbench", "simbench:x"), ("opendssdirect", "a.dss")])
def test_a_missing_extra_says_how_to_install_it(tmp_path, monkeypatch, module, source):
    monkeypatch.chdir(write(tmp_path / "a.dss", "Clear").parent)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FeederError, match="pip install"):
        read_network(source)


@pytest.mark.parametrize("name", ["net.p", "net.json", "net.xlsx", "net.mat", "net.bin"])
def test_pickles_are_refused(tmp_path, name):
    (tmp_path / name).write_bytes(pickle.dumps({"bus": 1}))
    with pytest.raises(FeederError, match="pickle can run code"):
        read_network(tmp_path / name)


def test_a_mat_file_with_a_damaged_type_code_is_an_input_error(tmp_path):
    savemat(path := tmp_path / "a.mat", {"bus": np.ones((1, 13))})
    path.write_bytes(path.read_bytes().replace(b"\x09\0\0\0\x68", b"\0\0\0\0\x68"))
    with pytest.raises(FeederError, match="damaged"):
        read_network(path)


def test_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_MB", 1e-4)
    with pytest.raises(FeederError, match="over the limit"):
        read_network(write(tmp_path / "three.m", CASE))


@pytest.mark.parametrize("name", ["a.m", "buses.csv", "lines.csv"])
def test_damaged_files_give_only_input_errors(tmp_path, name, rounds=12):
    text = {"a.m": CASE, "buses.csv": BUSES, "lines.csv": LINES}[name]
    tables(tmp_path)
    pieces = [*"[](){};,:'\"\n\0=^.-~ é²", "", "1e999", "nan", "0", "9" * 30, "..."]
    rng, refused = random.Random(1), 0
    for _ in range(rounds):
        damaged = text
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(damaged))
            damaged = damaged[:at] + rng.choice(pieces) + damaged[at + rng.randint(0, 4) :]
        try:
            read_network(write(tmp_path / name, damaged))
        except FeederError as error:
            assert name in str(error)
            refused += 1
    assert refused
