"""OpenDSS scripts."""

from pathlib import Path

import numpy as np
import pytest

from feeders import Feeder, FeederError, read_network

DSS = """Clear
New Circuit.three basekv=11 bus1=sub r1=0 x1=0.00001 r0=0 x0=0.00001
Redirect Parts\\LINES.dss ! its name on disk is in lower case
New Loadshape.day npts=2 mult=(file=day.csv)
New Load.mill bus1=mill kv=11 kw=400 kvar=300 daily=day
New Load.farm bus1=farm kv=11 kw=1 kvar=150
Load.farm.kw=200 kvar=150
Set voltagebases=[11]
CalcVoltageBases
Solve
"""
DSS_LINES = "New Line.a sub mill r1=2 x1=1 c1=0 length=1\nNew Line.b bus1=mill bus2=farm\n~ r1=3 x1=2 c1=0 length=1\n"


def three_bus_loss_kw():
    """The feeder of all the texts above, by a backward and forward sweep in volts and ohms."""
    z, s, v = np.array([2 + 1j, 3 + 2j]), np.array([400e3 + 300e3j, 200e3 + 150e3j]), np.full(2, 11e3 + 0j)
    for _ in range(50):
        current = np.cumsum(np.conj(s / v)[::-1])[::-1]
        v = 11e3 - np.cumsum(z * current)
    return pytest.approx(abs(current) ** 2 @ z.real / 1e3, rel=1e-6)


def write(path, text, encoding="utf-8"):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def circuit(folder, master=DSS):
    pytest.importorskip("opendssdirect")
    write(folder / "parts" / "lines.dss", DSS_LINES)
    return write(folder / "master.dss", master)


def test_opendss_gives_the_balanced_answer(tmp_path):
    folder = Path.cwd()
    network = read_network(circuit(tmp_path))
    assert Feeder(network.net).solve().loss_kw[0] == three_bus_loss_kw()
    assert network.net.f_hz == 60
    assert "balanced equivalent" in network.notes[0] and "1 loadshape" in network.notes[1]
    assert Path.cwd() == folder


@pytest.mark.parametrize(
    "statement",
    [
        "DOScmd touch {}",
        "save circuit dir={}",
        "Redirect ../x.txt",
        "Redirect master.dss",
        "Edit Load.farm kw=(file=x)",
    ],
)
def test_opendss_commands_are_refused_by_line(tmp_path, statement):
    write(tmp_path / "x.txt", "Solve")
    (tmp_path / "case").mkdir()
    with pytest.raises(FeederError, match=r"master\.dss line 11"):
        read_network(circuit(tmp_path / "case", DSS + statement.format(tmp_path / "touched")))
    assert not (tmp_path / "touched").exists()


def test_opendss_writes_nothing(tmp_path):
    master = circuit(tmp_path, DSS + f"Export voltages {tmp_path / 'touched'}\nSet datapath={tmp_path / 'touched'}")
    read_network(master)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["master.dss", "parts"]
