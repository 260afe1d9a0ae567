"""A network is read once, unless it has changed."""

import os
import shutil

import pytest

from feeders import Network, read_network
from feeders.readers import tables
from feeders.readers.cache import remembering


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "north"
    folder.mkdir()
    (folder / "buses.csv").write_text("bus,vn_kv,p_kw,source_pu\n1,11,,1\n2,11,400,\n")
    (folder / "lines.csv").write_text("from_bus,to_bus,r_ohm,x_ohm\n1,2,2,1\n")
    return folder


@pytest.mark.parametrize("entry", ["", "buses.csv"])
def test_a_copy_is_not_read_again_but_a_changed_file_is(folder, entry, monkeypatch):
    first = read_network(folder / entry)
    first.net.line["r_ohm_per_km"] = 99.0
    first.notes.append("mine")
    moved = shutil.copytree(folder, folder.parent / "elsewhere" / folder.name)
    with monkeypatch.context() as patch:
        patch.setattr(tables, "_network", None)
        again = read_network(moved / entry)
    assert again.net.line.r_ohm_per_km.tolist() == [2]
    assert "mine" not in again.notes

    lines, before = moved / "lines.csv", (moved / "lines.csv").stat()
    lines.write_text(lines.read_text().replace("1,2,2,1", "1,2,3,1"))
    os.utime(lines, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert read_network(moved / entry).net.line.r_ohm_per_km.tolist() == [3]


def test_a_change_in_a_file_that_a_script_names_is_seen(tmp_path):
    pytest.importorskip("opendssdirect")
    (tmp_path / "master.txt").write_text(
        "New Circuit.c basekv=11 bus1=a\nNew Line.l bus1=a bus2=b r1=1 x1=1\nRedirect more.dss\n"
        "Set voltagebases=[11]\nCalcvoltagebases\n"
    )
    for p_kw in (100, 200):
        (tmp_path / "more.dss").write_text(f"New Load.m bus1=b kv=11 kw={p_kw} kvar=0\n")
        assert read_network(tmp_path / "master.txt").net.load.p_mw.sum() == pytest.approx(p_kw / 1000)


def test_options_count_and_only_a_few_are_kept(folder):
    calls = []

    @remembering
    def read(source, option=None):
        calls.append((source, option))
        return Network({})

    for source, option in [("a", [1]), ("a", [1]), ("a", [2]), ("b", 0), ("c", 0), ("c", 0), ("a", [1])]:
        read(source, option=option)
    assert calls == [("a", [1]), ("a", [2]), ("b", 0), ("c", 0), ("a", [1])]

    calls.clear()
    for _ in range(2):  # this reader does not say which files it read
        read(folder / "buses.csv")
    assert len(calls) == 2
