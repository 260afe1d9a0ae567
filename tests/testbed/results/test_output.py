"""Windows, played by making calls fail as they do there."""

from pathlib import Path

import pytest

from testbed.errors import InputError
from testbed.results.output import check_writable, whole_folder


def write(folder, text):
    with whole_folder(folder) as new:
        (new / "sites.csv").write_text(text)


@pytest.fixture
def out(tmp_path):
    write(tmp_path / "out", "first")
    return tmp_path / "out"


def hold_open(monkeypatch, held, methods):
    def barred(original):
        def call(path, *args, **kwargs):
            if path in (held, held.parent):
                raise PermissionError(13, "The file is being used by another process")
            return original(path, *args, **kwargs)

        return call

    for name in methods:
        monkeypatch.setattr(Path, name, barred(getattr(Path, name)))


def test_a_second_run_needs_no_is_mount(out, monkeypatch):
    monkeypatch.delattr(Path, "is_mount")
    write(out, "second")
    assert (out / "sites.csv").read_text() == "second"


@pytest.mark.parametrize("lock", ["~$sites.csv", ".~lock.sites.csv#"])
def test_a_spreadsheets_lock_is_not_someones_work(out, lock):
    (out / lock).touch()
    write(out, "second")
    assert (out / "sites.csv").read_text() == "second"


@pytest.mark.parametrize("working_there", [False, True])
@pytest.mark.parametrize("barred", [["rename"], ["rename", "open"]])
def test_a_table_that_is_open_loses_no_result(out, monkeypatch, working_there, barred):
    if working_there:
        monkeypatch.chdir(out)
    hold_open(monkeypatch, out / "sites.csv", barred)
    with pytest.raises(InputError, match="Excel") as caught:
        write(out, "second")
    monkeypatch.undo()
    kept = Path(str(caught.value).rpartition(" are in ")[2])
    assert [(folder / "sites.csv").read_text() for folder in (out, kept)] == ["first", "second"]
    assert (out / "manifest.json").exists()


def test_a_barred_file_is_named_before_the_work_starts(out, monkeypatch):
    hold_open(monkeypatch, out / "sites.csv", ["open"])
    with pytest.raises(InputError, match=r"sites\.csv cannot be opened; close it"):
        check_writable(out)
