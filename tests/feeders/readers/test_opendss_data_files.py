"""A script's data files, as spreadsheets save them: read rightly, noted or refused, and never misread in silence."""

import pytest

from feeders.readers.opendss.script import read_script
from feeders.readers.opendss.session import compiled, trust
from tests.circuits import OpenDss

pytest.importorskip("opendssdirect")

FIRST, SECOND = "mult=(file=data.csv)", "mult=(file=data.csv col=2)"
POINTS = [0.5, 1125.5, 2]


@pytest.fixture
def script_with(tmp_path):
    def write(text, line):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        (tmp_path / "master.dss").write_text(f"New Circuit.c\n{line}\n")
        return read_script(tmp_path / "master.dss")

    return write


def points(script):
    trust(script)
    with compiled(script) as dss:
        dss.LoadShape.Name("s")
        return list(dss.LoadShape.PMult())


@pytest.mark.parametrize(
    ("text", "source"),
    [
        ("0.5;1\n1125.5;2\n2;3\n", FIRST),
        ("0,5;1,5\n1125,5;2,5\n2;3\n", FIRST),
        ("0,5;1,5\n1.125,5;2,5\n2;3\n", "pqcsvfile=data.csv"),
        ("1;0,5\n2;1\xa0125,5\n3;2\n", SECOND),
        ("sep=,\n0.5\n1125.5\n2\n", FIRST),
        ("sep=;\nZeit;kW\n1.6.24 00:00;0,5\n1.6.24 01:00;1125,5\n1.6.24 02:00;2\n", SECOND.replace(")", " header=y)")),
        ('"1 June",0.5\n"2 June",1125.5\n"3 June",2\n,\n', SECOND),
        ("2024-06-01 00:00,0.5\n2024-06-01 01:00,1125.5\n2024-06-01 02:00,2\n", SECOND),
        ("1 June\t0.5\n2 June\t1125.5\n3 June\t2\n", SECOND),
        ("0.5,1 June\n1125.5,2 June\n2,3 June\n", FIRST),
        ("0.5 ! low; at night\n1125.5\n2 ! last; of three\n", FIRST),
    ],
)
def test_an_ordinary_file_is_read_with_no_note(script_with, text, source):
    script = script_with(text, f"New Loadshape.s npts=3 {source}")
    assert (points(script), script.notes) == (POINTS, ())


@pytest.mark.parametrize("empty", ["", "  ", ",,"])
def test_an_empty_row_beyond_npts_shifts_no_point(script_with, empty):
    script = script_with(f"0.5\n{empty}\n1125.5\n2\n", f"New Loadshape.s npts=3 {FIRST}")
    assert points(script) == POINTS and "data.csv line 2: the empty row is skipped" in script.notes[0]


@pytest.mark.parametrize(
    ("text", "source", "note"),
    [
        ("1/6/24 00:00,5,8\n1/6/24 01:00,6,9\n1/6/24 02:00,7,9\n", "mult=(file=data.csv col=3)", "line 1: both spaces"),
        ("0,5\t1,5\n1,5\t2,5\n2,5\t3,5\n", SECOND, "line 1: both spaces"),
        ("0.5\n1,125.5\n2\n", FIRST, "line 2: the row has more columns"),
        ("900\n1,125\n2\n", FIRST, "if it marks decimals or thousands"),
        ("0.5\n2\n", FIRST, "fewer rows than npts"),
    ],
)
def test_a_doubtful_file_is_read_as_in_opendss_with_a_note(script_with, tmp_path, text, source, note):
    script = script_with(text, line := f"New Loadshape.s npts=3 {source}")
    referee = OpenDss("New Circuit.c\n" + line.replace("data.csv", f'"{tmp_path / "data.csv"}"')).dss
    referee.LoadShape.Name("s")
    assert points(script) == list(referee.LoadShape.PMult())
    assert len(script.notes) == 1 and note in script.notes[0]


def test_a_comma_beside_decimal_points_is_not_taken_for_one(script_with):
    script = script_with("1;0.5\n2;1,125\n3;2\n", f"New Loadshape.s npts=3 {SECOND}")
    assert "data.csv line 2 has '1,125' for a number" in script.unread_shapes["loadshape.s"]


def test_brackets_are_taken_neither_for_a_minus_sign_nor_for_quotes(script_with):
    script = script_with("0.5\n(0.75)\n2\n", f"New Loadshape.s npts=3 {FIRST}")
    assert "line 2 has '(0.75)' for a number; write it with a minus sign" in script.unread_shapes["loadshape.s"]


def test_coordinates_may_have_semicolons_and_a_bad_first_row_is_no_header(script_with):
    assert script_with("Bus;X;Y\na;1,5;2\n", "Buscoords data.csv").coordinates == {"a": (1.5, 2)}
    assert "line 1: the row is not a bus" in script_with("a,n/a,2\nb,1,2\n", "Buscoords data.csv").notes[0]
