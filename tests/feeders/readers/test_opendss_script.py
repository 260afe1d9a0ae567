"""OpenDSS scripts: read as OpenDSS itself reads them, and unable to do harm."""

import pickle
import random
import re
import struct
import sys
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import testbed
from feeders import Feeder, FeederError, read_network
from feeders.readers.opendss import session
from feeders.readers.opendss.language import syntax, vocabulary
from feeders.readers.opendss.script import is_script, read_script
from feeders.readers.opendss.session import compiled
from testbed.studies.sweep.inputs import Packer

opendssdirect = pytest.importorskip("opendssdirect")

MASTER = """Clear
New Circuit.three basekv=11 bus1=sub r1=0 x1=0.00001 r0=0 x0=0.00001
Redirect parts/lines.dss
New Loadshape.day npts=2 mult=(file=day.csv)
New Load.mill bus1=mill kv=11 kw=400 kvar=300 daily=day
New Load.farm bus1=farm kv=11 kw=1 kvar=150
Load.farm.kw=200 kvar=150
Set voltagebases=[11]
CalcVoltageBases
Solve
"""
FILES = {
    "parts/lines.dss": "New Line.a sub mill r1=2 x1=1 c1=0 length=1\nNew Line.b mill farm\n~ r1=3 x1=2 c1=0 length=1\n",
    "parts/more.dss": "Edit Load.mill kw=700\n",
    "more.dss": "Edit Load.mill kw=900\n",
    "empty.dss": "",
    "day.csv": "0.5\n0.75\n",
    "table.csv": "1, 0.2, 0.02\n2,0.4,0.04\n4\t0.8\t0.08\n",
    "titled.csv": "hour,kw\n1,0.3\n2,0.6\n3,0.9\n",
    "gaps.csv": "0.5\n\n0.75\n",
    "commas.csv": "0,5\n1\n0,75\n",
    "pairs.dbl": struct.pack("6d", 1, 0.1, 2, 0.2, 4, 0.3),
    "pairs.sng": struct.pack("6f", 1, 0.125, 2, 0.25, 4, 0.5),
}
REGULATOR = """New Transformer.reg buses=[farm far] kvs=[11 11] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=125 band=1 ptratio=52.92
New Load.far bus1=far kv=11 kw=300
CalcV
"""


def write(path, content, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    return path


@pytest.fixture
def circuit(tmp_path):
    """Writes the master file, with more lines at its end, among the files that it may name."""
    for name, content in FILES.items():
        write(tmp_path / "case" / name, content)
    return lambda more="", master=MASTER, name="master.dss": write(tmp_path / "case" / name, master + more)


@pytest.fixture(scope="module")
def as_it_is():
    """OpenDSS with a master file that it has compiled by itself."""

    @contextmanager
    def compile_file(master):
        with session._without_permissions(opendssdirect.Basic):
            referee.Text.Command("clear")
            referee.Text.Command("set defaultbasefrequency=60")
            referee.Text.Command(f'compile "{master}"')
            yield referee

    with session._without_permissions(opendssdirect.Basic):
        referee = opendssdirect.NewContext()
    return compile_file


def volts(dss):
    # Or a bus that was added after a solve starts from whatever OpenDSS's memory held.
    dss.Text.Command("init")
    dss.Text.Command("solve tolerance=1e-10 maxiterations=100")
    return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True))


def volts_of(master):
    with compiled(read_script(master)) as dss:
        return pytest.approx(volts(dss), rel=1e-8, abs=1e-6)


def test_the_balanced_answer_is_that_of_a_sweep_by_hand(circuit):
    z, s, v = np.array([2 + 1j, 3 + 2j]), np.array([400e3 + 300e3j, 200e3 + 150e3j]), np.full(2, 11e3 + 0j)
    for _ in range(50):
        current = np.cumsum(np.conj(s / v)[::-1])[::-1]
        v = 11e3 - np.cumsum(z * current)
    for name in ("master.dss", "Master.TXT"):
        network = read_network(circuit(name=name))
        assert Feeder(network.net).solve().loss_kw[0] == pytest.approx(abs(current) ** 2 @ z.real / 1e3, rel=1e-6)
        assert network.net.f_hz == 60


ORDINARY = {
    "names": "New Line.1/0_é#2 farm Süd-1/2 length=2\nNew 'Load.a b' bus1=SÜD-1/2 kv=11 kw=90\nEdit LINE.1/0_É#2 len=9",
    "names like numbers and files": "New Line.inf farm nan\nNew Load.x bus1='nan' kv=11 kw=90\nNew Line.y like=inf",
    "abbreviations": "n obj=Load.c 3 farm 11 50 mod=2 kva=80\nm kw=70\ne Load.mill kv=11 600 0.8\nset loadmu=2",
    "batch edit": "BatchEdit Load..* kw=250\nBatchEdit load.^(f|x)a pf=0.7",
    "like": "New Load.c like=mill bus1=farm\n~ kw=20",
    "formulas": "var @n=2 @kw=(@n 100 *) @bus=farm\nvar @n=3\nNew Load.c (@n 2 -) @bus.2 kv=(11 3 sqrt /) kw=@kw",
    "short assignments": "Select Load.mill\nkw=50\nfarm.kw=20 kvar=5\nSet object=Load.mill\nSet loadmult=2\n~ kvar=9",
    "switching": "New Line.c sub farm\nOpen Line.c 2\nClose Line.c term=2 cond=1\nDisable Load.*\nEnable Load.farm",
    "no such element": "Edit Load.barn kw=9\nDisable Load.barn\nEdit Circuit.three pu=1.1\nLoad.mill.kw=9",
    "comments": "/* Load.mill.kw=1\nLoad.farm.kw=1 */\nEdit Load.mill kw=9!0\n// x\nEdit Load.farm kw=8//0",
    "stray commas": "Edit Load.mill kw=[9] , kvar=900\nEdit Load.farm kw = 8 , kvar=7,, kw=900",
    "folders": "Redirect empty.dss\nRedirect parts/more.dss\nRedirect more.dss",
    "compile": "Compile (parts/more.dss)\nLoad.mill.kw=1\nRedirect more.dss",
    "datapath": "Set datapath={folder}/parts\nRedirect more.dss",
    "cd": 'cd "{folder}/parts"\nRedirect ../more.dss',
    "clear": "Set defaultbasefrequency=50\nClear\nNew Circuit.b\nNew Line.a sourcebus b length=900\nNew Load.a 3 b 115",
    "sources of power": "New Generator.g 3 farm 11 300\nNew PVSystem.p 3 mill 11 pmpp=200\nNew Isource.i farm 5\n"
    "New Storage.s 3 farm 11 kwrated=80 state=discharging\nNew Fault.f farm.1 r=900\nSet genmult=0.5",
    "controls": REGULATOR + "New Capacitor.c farm kvar=300 kv=11\nNew CapControl.c Line.b 1 c kvar on=900 off=800",
    "held after a solve": REGULATOR + "Solve\nSet controlmode=off",
    "disabled after a solve": REGULATOR + "Solve\nBatchEdit RegControl..* enabled=no",
    "taps set after a solve": REGULATOR + "Solve\nTransformer.reg.taps=[1 0.95]\nSet controlmode=off",
    "never on": REGULATOR + "Solve controlmode=off\nSet controlmode=off",
    "growth": "Edit Growthshape.default mult=[1.1]\nSet %growth=10 year=3",
    "meters": "New Monitor.m Line.a\n~ mode=1\nNew EnergyMeter.m Line.a\nDisable Monitor.m\nSummary\nLoad.mill.kw=9",
}


@pytest.mark.parametrize("case", ORDINARY)
def test_an_ordinary_script_gives_the_voltages_of_opendss_itself(circuit, as_it_is, tmp_path, case):
    with as_it_is(circuit()) as dss:
        unchanged = volts(dss)
    master = circuit(ORDINARY[case].replace("{folder}", str(tmp_path / "case")) + "\n")
    with as_it_is(master) as dss:
        expected = volts(dss)
    assert expected == volts_of(master) != unchanged


def test_points_from_files_are_those_of_opendss_itself(circuit, as_it_is):
    shapes = [
        "npts=2 mult=(file=table.csv)",
        "npts=(3 3 *) pmult=[file='titled.csv', col=2, header=yes] qmult=(file=table.csv h=no c=3)",
        "npts=9 mult=(dbl=pairs.dbl) qmult=(sngfile=pairs.sng)",
        "npts=9 csvfile=table.csv action=normalize",
        "npts=9 interval=0 csv=table.csv",
        "npts=2 pqcsvfile=table.csv",
        "npts=9 sinterval=0 pqcsvfile=table.csv",
        "npts=3 interval=0 dblfile=pairs.dbl",
        "npts=9 sngfile=pairs.sng",
        "npts=3 hour=(file=table.csv) mult=(file=table.csv col=2)",
        "npts=3 mult=(file=gaps.csv) qmult=(file=commas.csv)",
        "like=s0 csvfile=table.csv",
    ]
    lines = [f"New Loadshape.s{number} {shape}" for number, shape in enumerate(shapes)]
    lines += ["BatchEdit Loadshape.s[12] mult=(file=table.csv col=2)", "New XYcurve.c npts=9 csvfile=table.csv"]
    lines += ["New Tshape.t npts=9 temp=(file=table.csv)", "New Spectrum.h numharm=3 csvfile=table.csv"]
    asked = [f"loadshape.s{n}.{name}" for n in range(len(shapes)) for name in ("npts", "hour", "mult", "qmult")]
    asked += ["xycurve.c.xarray", "xycurve.c.yarray", "tshape.t.temp", "spectrum.h.angle"]

    def answers(dss):
        return {name: (dss.Text.Command(f"? {name}"), dss.Text.Result())[1] for name in asked}

    script = read_script(master := circuit("\n".join(lines)))
    with as_it_is(master) as referee, compiled(script) as dss:
        assert answers(dss) == answers(referee)
        assert answers(dss)["loadshape.s4.mult"].count(" ") == 3
    assert not any("file" in command for command in script.commands)
    names = {"master.dss", "lines.dss", *(name for name in FILES if not name.endswith(".dss"))}
    assert {file.name for file in script.files} == names
    assert pickle.loads(pickle.dumps(script)) == script


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_script_from_windows_reads_the_same(circuit, encoding):
    plain = read_script(master := circuit("New Line.é farm süd\n"))
    text = master.read_text("utf-8").replace("parts/lines.dss", "PARTS\\Lines").replace("\n", "\0\r\n")
    text = text.replace("(file=day.csv)", r'(file="C:\My models\case\Day.CSV")')
    script = read_script(write(master, text, encoding))
    assert (script.commands, script.files) == (plain.commands, plain.files)
    assert script.notes[0].startswith("master.dss line 4: a file named by a full path is taken from the master")
    assert ("line 11: a name is read as Windows-1252" in script.notes[-1]) == (encoding == "cp1252")


def test_coordinates_and_voltage_bases(circuit, tmp_path):
    write(tmp_path / "case" / "xy.dat", "bus,x,y\nSUB, 1, 2 ! the substation\n// mill\n")
    write(tmp_path / "case" / "map.csv", "mill 51.5 -0.1\n")
    script = read_script(circuit("Buscoords xy.dat\nLatLong map.csv\nSetBusXY Farm y=4 x=(6 2 /)\nBuscoords none.csv"))
    assert script.coordinates == {"sub": (1, 2), "mill": (-0.1, 51.5), "farm": (3, 4)}
    assert "line 14: the coordinates are left out, as there is no file none.csv" in script.notes[0]
    assert not read_script(circuit(master=MASTER.replace("Set voltagebases=[11]", ""))).sets_voltage_bases

    script = read_script(circuit("SetkVBase farm kvln=6", master=MASTER.replace("CalcV", "Show V")))
    with compiled(script) as dss:
        bases_kv = [(dss.Circuit.SetActiveBus(bus), dss.Bus.kVBase())[1] for bus in ("mill", "farm")]
    assert script.sets_voltage_bases and bases_kv == pytest.approx([11 / 3**0.5, 6])


@pytest.mark.parametrize(
    ("lines", "note"),
    [
        (ORDINARY["like"], "line 12: after like="),
        (ORDINARY["no such element"], "line 11 and 2 more: the line names no element"),
        (ORDINARY["stray commas"], "line 11 and 1 more: the rest of the line"),
        (ORDINARY["held after a solve"], "line 16: the script stops its controls .* they stay on"),
        (ORDINARY["taps set after a solve"], "line 17: the script stops its controls .* starting position"),
        (REGULATOR + "Solve\nSet loadmult=2", "line 16: the circuit is changed after a solve"),
        (ORDINARY["meters"], "Left out: 1 monitor, 1 energymeter"),
        ("New Loadshape.x npts=3 csvfile=gaps.csv", "gaps.csv line 2: an empty cell counts as 0"),
        ("New Loadshape.x npts=3 csvfile=commas.csv", "commas.csv: a comma parts two columns"),
        ("Buscoords table.csv\nBuscoords gaps.csv", "line 12: the coordinates are left out, as gaps.csv has no row"),
        ("Solve mode=yearly number=1e9", "line 11: the script's solution mode"),
    ],
)
def test_what_may_surprise_is_noted(circuit, lines, note):
    (only,) = read_script(circuit(lines)).notes
    assert re.search(note, only)


@pytest.mark.parametrize(
    ("shape", "why"),
    [
        ("npts=2 mult=(file=none.csv)", "there is no file none.csv"),
        ("npts=2 csvfile=../secret.csv action=normalize", "outside the master file's folder"),
        ("npts=2 mult=(file=titled.csv)", "titled.csv line 1 has 'hour' for a number"),
        ("npts=2 mult=(file=day.csv col=2)", "day.csv has no column 2"),
        ("mult=[1 2] npts=2", "mult has fewer than 2 values"),
        ("npts=2 mult=[1 2] npts=9", "mult has fewer than 9 values"),
        ("npts=3 mult=[1 2 3] qmult=(file=day.csv)", "2 of 3 values"),
    ],
)
def test_a_shape_that_cannot_be_read_is_flat_unless_it_sets_the_load(circuit, tmp_path, shape, why):
    write(tmp_path / "secret.csv", "7\n7\n")
    script = read_script(circuit(f"New Loadshape.x {shape}"))
    assert why in script.unread_shapes["loadshape.x"] and why in script.notes[1]
    with compiled(script) as dss:
        dss.LoadShape.Name("x")
        assert list(dss.LoadShape.PMult()) == list(dss.LoadShape.QMult()) == [1]
    with pytest.raises(FeederError, match=f"line 11: .*{why}"):
        read_script(circuit(f"New Loadshape.x {shape} useactual=yes"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("DOScmd touch touched", "is not run"),
        ("do touch touched", "is not run"),
        ("save circuit dir=touched", "is not run"),
        ("AlignFile day.csv", "is not run"),
        ("AllocateLoads", "Save Circuit"),
        ("New Generator.g userm=model.so", "would load a library"),
        ("New Generator.g d=1 model.so", "would load a library"),
        ("BatchEdit Storage..* dynadll=model.so", "would load a library"),
        ("Redirect ../secret.txt", "outside the master file's folder"),
        ("Redirect link.dss", "outside the master file's folder"),
        ("Redirect {folder}/secret.txt", "outside the master file's folder"),
        ("New XYcurve.c npts=1 yarray=(d=../secret.txt)", "outside the master file's folder"),
        ("New XYcurve.c npts=1 yarray=@lastfile", "a result of running"),
        ("New InvControl.c derlist=('FILE'=../secret.txt)", "outside the master file's folder"),
        ("Redirect master.dss", "in a loop"),
        ("Edit Load.farm kw=(file=x)", "there is no file x"),
        ("Edit Load.farm kw=1e999", "for a number"),
        ("Edit Load.farm watts=1", "no property 'watts'"),
        ("Edit Load.farm k\0w=1", "no property|control character"),
        ("Load.barn.kw=1", "not defined"),
        ("New Lode.x", "no class"),
        ("New Loadshape.x 2e9", "not from 0 to"),
        ("New Line.x ph=(100 sqr)", "not from 1 to"),
        ("New Line.x bus1=a" + ".1" * 99, "nodes"),
        ("BatchEdit Loadshape.(a+)+b npts=1", "simple pattern"),
        ("Edit Load.farm daily=night", 'OpenDSS says: .*"night" not found'),
        ("Edit Load.farm kw=much", "OpenDSS says: .*much"),
    ],
)
def test_what_is_refused_is_named_by_its_line(circuit, tmp_path, line, message):
    secret = write(tmp_path / "secret.txt", "7\n")
    if "link" in line:
        (tmp_path / "case" / "link.dss").symlink_to(secret)
    with pytest.raises(FeederError, match=rf"^master\.dss line 11: .*({message})"):
        volts_of(circuit(line.replace("{folder}", str(tmp_path))))


def test_variables_and_redirects_cannot_multiply_without_end(circuit, tmp_path):
    with pytest.raises(FeederError, match="loop"):
        read_script(circuit("var @a=(@a @a +)\nLoad.mill.kw=@a"))
    for level in range(9):
        write(tmp_path / "case" / f"{level}.dss", f"Redirect {level + 1}.dss\n" * 9 * (level < 8) + "!\n" * 999)
    with pytest.raises(FeederError, match="too often"):
        read_script(circuit("Redirect 0.dss"))


def test_nothing_is_written_and_the_folder_stays(circuit, tmp_path, monkeypatch):
    lines = f"""Set datapath={tmp_path} tracecontrol=yes log=yes recorder=yes querylog=yes demandinterval=yes editor=x
        {REGULATOR}
        RegControl.reg.deb=yes
        Edit RegControl.reg tapdelay=2 yes
        New Generator.g bus1=farm kv=11 debugtrace=yes
        Edit Loadshape.day action=dblsave
        Edit Loadshape.day act=s
        New EnergyMeter.m Line.a action=save
        Export voltages {tmp_path / "touched"}
        Show losses
        Dump"""
    master, files = circuit(lines), sorted(tmp_path.rglob("*"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(session, "_idle_contexts", [])  # making a context is what moves the folder
    allowed = opendssdirect.Basic.AllowChangeDir()
    with compiled(read_script(master)) as dss:
        volts(dss)
        assert list(Path(dss.Basic.DataPath()).iterdir()) == []
    assert sorted(tmp_path.rglob("*")) == files
    assert Path.cwd() == tmp_path and opendssdirect.Basic.AllowChangeDir() == allowed


def test_a_crash_or_a_hang_of_opendss_is_an_input_error(circuit, monkeypatch):
    with pytest.raises(FeederError, match="line 12: OpenDSS crashes"):  # a fault of DSS C-API 0.14
        volts_of(circuit("New Loadshape.a npts=2 hour=[1 2] mult=[1 2]\nNew Loadshape.b like=a"))
    monkeypatch.setattr(session, "_TRIAL_CPU_S", 1)
    with pytest.raises(FeederError, match=r"line 12: .* runs out of time"):
        volts_of(circuit(f"New Load.{'a' * 60}\nBatchEdit Load.(a+)+b kw=1"))


def test_one_circuit_leaves_nothing_to_the_next(circuit):
    overhead = """New Wiredata.w rac=0.3 gmrac=0.004 diam=0.01 runits=km gmrunits=m radunits=m
        New Linegeometry.g nconds=1 nphases=1 cond=1 wire=w x=0 h=9 units=m
        New Line.g farm.1 far.1 geometry=g length=30 units=km
        New Load.far 1 far.1 6.35 50\n"""
    before = volts_of(circuit(overhead))
    carson = read_script(circuit("Set earthmodel=carson\n" + overhead + "Set defaultbasefrequency=50"))
    with compiled(carson) as outer:
        assert volts_of(circuit(overhead)) == before.expected != volts(outer)
    assert volts_of(circuit(overhead)) == before.expected


def test_a_missing_extra_and_a_missing_circuit_say_what_to_do(circuit, monkeypatch):
    with pytest.raises(FeederError, match="give the master file"):
        volts_of(circuit(master="New Linecode.a"))
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    with pytest.raises(FeederError, match="pip install"):
        volts_of(circuit())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("! feeder\nnew object=Circuit.a", True),
        ("Redirect circuit", True),
        ("red (a b.dss)", True),
        ("name,vn_kv\nNew Circuit,11\nc,11\nred,0.4", False),
    ],
)
def test_a_txt_file_is_a_script_only_if_it_leads_to_a_circuit(tmp_path, text, expected):
    assert is_script(write(tmp_path / "buses.txt", text)) == expected


def test_a_sweep_carries_all_that_a_circuit_reads(circuit, tmp_path):
    write(tmp_path / "codes.dss", "New Linecode.a")
    write(tmp_path / "case" / "xy.csv", "sub,1,2")
    master = circuit("Redirect ..\\CODES.dss\nBuscoords xy.csv", name="master.txt")
    (parcel,) = Packer().pack(testbed.load_scenario("ieee33-week", {"feeder.source": str(master)})).parcels
    original, copy = read_script(master), read_script(Path(parcel.unpack(tmp_path / "copy")))
    assert len(parcel.files) == 5 and replace(copy, files=original.files) == original


def test_the_vocabulary_is_that_of_the_installed_opendss(circuit):
    with compiled(read_script(circuit())) as dss:
        commands = [dss.Executive.Command(1 + at).lower() for at in range(dss.Executive.NumCommands())]
        options = [dss.Executive.Option(1 + at).lower() for at in range(dss.Executive.NumOptions())]
        assert (commands, options) == (vocabulary.COMMANDS.names, vocabulary.OPTIONS.names)
        assert {kind.lower() for kind in dss.Basic.Classes()} == set(vocabulary.PROPERTIES)
        for kind in ("loadshape", "line", "load", "vsource", "spectrum"):
            dss.Basic.SetActiveClass(kind)
            dss.ActiveClass.First()
            assert [name.lower() for name in dss.Element.AllPropertyNames()] == vocabulary.properties_of(kind).names


def test_lines_are_split_as_by_the_parser_of_opendss(circuit):
    rng, pieces = random.Random(1), [*"ab1.=,,  \t!/|[](){}\"'é", "//", "kw=", " x="]
    with compiled(read_script(circuit())) as dss:

        def parsed(line):
            dss.Parser.CmdString(line)
            return [(dss.Parser.NextParam(), dss.Parser.StrValue()) for _ in range(12)]

        def until_empty(pairs):
            return pairs[: [*(value for _, value in pairs), ""].index("")]

        for _ in range(1500):
            line = "".join(rng.choices(pieces, k=rng.randint(1, 12))).strip()
            arguments = syntax.split(line)
            expected = until_empty(parsed(line))
            assert until_empty([argument[:2] for argument in arguments]) == expected, line
            rewritten = " ".join(str(argument._replace(name="n")) for argument in arguments[: len(expected)])
            assert until_empty(parsed(rewritten)) == [("n", value) for _, value in expected], line


def test_damaged_scripts_give_the_right_answer_or_an_input_error(circuit, as_it_is):
    pieces = [*"[](){},'\"\n\0=.-~ é@!", "", "1e999", "nan", "0", "9" * 30]
    rng, outcomes = random.Random(1), []
    for _ in range(30):
        at = rng.randrange(MASTER.index("Redirect"), len(MASTER))
        master = circuit(master=MASTER[:at] + rng.choice(pieces) + MASTER[at + rng.randint(0, 3) :])
        try:
            ours = volts_of(master)
        except FeederError:
            outcomes.append("refused")
            continue
        try:
            with as_it_is(master) as dss:
                assert volts(dss) == ours, master.read_text("utf-8")
            outcomes.append("same")
        except opendssdirect.DSSException:
            outcomes.append("only read here")
    assert min(outcomes.count("refused"), outcomes.count("same")) > 3


def test_the_north_american_example_is_healthy_wherever_its_regulators_rest(as_it_is):
    master = Path(testbed.__file__).parent / "examples" / "north-american.dss"
    script = read_script(master)
    with as_it_is(master) as referee, compiled(script) as dss:
        assert volts(dss) == pytest.approx(volts(referee))
        assert set(script.coordinates) == set(dss.Circuit.AllBusNames()) and not script.notes
        for band_edges_v in product((121, 123), repeat=3):
            for phase, edge_v in enumerate(band_edges_v, 1):
                dss.Text.Command(f"edit regcontrol.reg{phase} vreg={edge_v} band=0.8")
            volts(dss)
            assert 0.96 < min(dss.Circuit.AllBusMagPu()) < max(dss.Circuit.AllBusMagPu()) < 1.04
            assert max(dss.PDElements.AllPctNorm()) < 80


@pytest.mark.parametrize(("folder", "master"), [("", "OpenDSS/Master.dss"), ("OpenDSS", "Master.dss")])
def test_a_folder_in_place_of_its_master_file_is_answered_with_that_file(tmp_path, folder, master):
    for name in ("Lines.dss", "Master.dss"):
        write(tmp_path / "OpenDSS" / name, "")
    with pytest.raises(FeederError, match=f"give the master file, {master}$"):
        read_network(tmp_path / folder)
