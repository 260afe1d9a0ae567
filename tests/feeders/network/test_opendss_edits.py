"""Each edit beside the same change written by hand into the script, which plain OpenDSS then solves."""

import pickle
from typing import NamedTuple

import numpy as np
import pytest

from feeders import Demand, Feeder, FeederError, edits
from feeders.opendss_export import script_of
from feeders.readers.opendss import session
from tests.circuits import HEAD, TAIL, OpenDss, circuit, gap_pu, read


class Street(NamedTuple):
    """A transformer `t`, a line `main` from its bus b to c, a line `tie` beside that, and customers at c."""

    transformer: str
    nodes: str  # of the lines
    volts: float  # across a coil of the low-voltage winding
    coils: list[str]  # of a regulator
    jumper: str  # the conductor that a regulator passes through
    customer: str
    moved: tuple[tuple[int, ...], str]  # its new phases, and so its new nodes
    others: str
    capacitor: str

    def matrix(self, own, mutual):
        wires = self.nodes.count(".")
        return "[" + " | ".join(" ".join([f"{mutual:.12g}"] * k + [f"{own:.12g}"]) for k in range(wires)) + "]"

    def code(self, name, r=0.4, x=0.75, more="units=km normamps=150"):
        matrices = f"rmatrix={self.matrix(r, 0.05)} xmatrix={self.matrix(x, 0.66)} cmatrix={self.matrix(300, -40)}"
        return f"New Linecode.{name} nphases={self.nodes.count('.')} {matrices} {more}"

    def line(self, name, start="b", code="thin", more=""):
        return f"New Line.{name} bus1={start}{self.nodes} bus2=c{self.nodes} linecode={code} length=80 units=m {more}"

    def script(self, *more, start="b", **own):
        parts = {
            "codes": f"{self.code('thin')}\n{self.code('thick', 0.1, 0.68, 'units=kft normamps=320')}",
            "transformer": self.transformer,
            "main": self.line("main", start),
            "tie": self.line("tie", more="enabled=no"),
            "customer": self.customer,
            "others": self.others,
            "capacitor": self.capacitor,
        }
        return circuit("\n".join([*(parts | own).values(), *more]))


THREE = "New Transformer.t buses=[a {}] conns=[delta {}] kvs=[12.47 .4] kvas=[200 200] xhl=5 %loadloss=1 %imag=.4 {}"
STREETS = {
    "three-wire": Street(
        THREE.format("b", "delta", "%noloadloss=.2"),
        ".1.2.3",
        400,
        [".1.2", ".3.2"],
        ".2",
        "New Load.house bus1=c.1.2 phases=1 conn=delta kv=.4 kw=40",
        ((2, 3), "c.2.3"),
        "New Load.shop bus1=c conn=delta kv=.4 kw=50",
        "New Capacitor.cap bus1=c conn=delta kv=.4 kvar=30",
    ),
    "four-wire": Street(
        THREE.format("b.1.2.3.4", "wye", "wdg=2 rneut=2 xneut=1"),
        ".1.2.3.4",
        400 / 3**0.5,
        [".1.4", ".2.4", ".3.4"],
        ".4",
        "New Load.house bus1=c.1.4 phases=1 kv=.23 kw=20 vminpu=.7",
        ((3,), "c.3.4"),
        "New Load.shop bus1=c.1.2.3.4 kv=.4 kw=50\nNew Reactor.earth phases=1 bus1=c.4 r=10 x=0",
        "New Capacitor.cap bus1=c kv=.4 kvar=30",
    ),
    "centre tap": Street(
        "New Transformer.t phases=1 windings=3 buses=[a.1 b.1.0 b.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50] xhl=2 xht=2 "
        "xlt=1.4 %noloadloss=.2",
        ".1.2",
        208 / 3**0.5,
        [".1.0", ".2.0"],
        "",
        "New Load.house bus1=c.1 phases=1 kv=.12 kw=4",
        ((2,), "c.2"),
        "New Load.shop bus1=c.1.2 phases=1 kv=.24 kw=9",
        "New Capacitor.cap bus1=c.1 phases=1 kv=.12 kvar=3",
    ),
}


def holding(name, volts, v_pu=1.03, more=""):
    return f"New RegControl.{name} transformer={name} winding=2 ptratio={volts / 120} vreg={120 * v_pu} band=2.4 {more}"


def regulator(street):
    kv, kva = street.volts / 1000, 0.15 * street.volts
    lines = []
    for coil in street.coils:
        name = f"regulator_main_{coil[1]}"
        lines += [
            f"New Transformer.{name} phases=1 buses=[b{coil} regulator_main{coil}] kvs=[{kv} {kv}] kvas=[{kva} {kva}] "
            "xhl=.2 %loadloss=.02 ppm=0",
            holding(name, street.volts),
        ]
    if wire := street.jumper:
        lines += [
            f"New Reactor.jumper phases=1 bus1=b{wire} bus2=regulator_main{wire} r={1e-4 * 400 / 3**0.5 / 150} x=0"
        ]
    return lines


def pairs(street):
    """By name: the script to edit, the edits, and the script written by hand."""
    plain, volts, windings = street.script(), street.volts, street.transformer.count("kvas=[50") + 2
    compensated = holding("t", volts, 1.0, "tapwinding=2 r=2 x=1 ctprim=200")
    # The positive sequence of the thin code. With a neutral, that is after the neutral is earthed.
    thin_ohm = 0.35 + 0.09j
    switched = f"New CapControl.c capacitor=cap element=capacitor.cap type=voltage ptratio={volts / 120} on=96 off=102"
    return {
        "conductor": (
            plain,
            [edits.Conductor("line.main", thin_ohm.real - 0.2, thin_ohm.imag - 0.01)],
            street.script(main=street.code("new", 0.2, 0.74) + "\n" + street.line("main", code="new")),
        ),
        "line code": (
            plain,
            [edits.LineType("line.main", "Thick")],
            street.script(main=street.line("main", code="thick")),
        ),
        "parallel": (plain, [edits.Parallel("line.main", 2)], street.script(street.line("twin"))),
        "size": (
            plain,
            [edits.TransformerSize("transformer.t", 315)],
            street.script(f"Edit Transformer.t kvas=[{'315 ' * windings}]"),
        ),
        "tap": (plain, [edits.Tap("transformer.t", -4)], street.script("Edit Transformer.t wdg=1 tap=.975")),
        "regulate": (
            street.script("Edit Transformer.t wdg=2 tap=1.00625"),
            [edits.Regulate("transformer.t", 1.06)],
            street.script("Edit Transformer.t wdg=2 tap=1.00625", holding("t", volts, 1.06)),
        ),
        "set point": (
            street.script(compensated),
            [edits.SetPoint("transformer.t", 1.05)],
            street.script(compensated, "Solve", "Edit RegControl.t vreg=126"),
        ),
        "capacitor setting": (plain, [edits.CapacitorSetting("capacitor.cap", 0.8, 0.85)], street.script(switched)),
        "capacitor out": (plain, [edits.Switch("capacitor.cap", False)], street.script(capacitor="")),
        "line regulator": (
            plain,
            [edits.LineRegulator("line.main", 1.03)],
            street.script(*regulator(street), start="regulator_main"),
        ),
        "tie closed": (plain, [edits.Switch("line.tie", True)], street.script(tie=street.line("tie"))),
        "load moved over": (
            street.script("Open Line.tie 2", tie=street.line("tie", code="thick")),
            [edits.Switch("line.tie", True), edits.Switch("line.main", False)],
            street.script(main="", tie=street.line("tie", code="thick")),
        ),
        "phases": (
            plain,
            [edits.Phases("load.house", street.moved[0])],
            street.script(f"Edit Load.house bus1={street.moved[1]}"),
        ),
        "source": (plain, [edits.SourceVoltage("vsource.source", 0.99)], street.script("Edit Vsource.source pu=.99")),
    }


def judged_by(referee, feeder):
    phasors, gauges = referee.phasors(), feeder.circuit.gauges
    voltage = np.array([phasors.get(name, 0) for name in feeder.circuit.node_names] + [0])
    return np.abs(voltage[gauges.nodes[:, 0]] - voltage[gauges.nodes[:, 1]]) * gauges.scale


def solved(script):
    if "Solve" in script:  # the voltage bases come before it
        script = script.replace(TAIL, "").replace("Solve", TAIL + "Solve")
    return OpenDss(script).solve()


@pytest.mark.parametrize("kind", pairs(STREETS["four-wire"]))
@pytest.mark.parametrize("street", STREETS)
def test_an_edit_is_the_change_by_hand_and_exports(street, kind):
    script, made, by_hand = pairs(STREETS[street])[kind]
    before = Feeder(read(script))
    loss_kw = before.solve().loss_kw[0]
    feeder = before.edited(*made)
    flow = feeder.solve()
    assert abs(flow.loss_kw[0] - loss_kw) > 1e-4, "the edit is idle, and so proves nothing"
    assert before.solve().loss_kw[0] == loss_kw
    for referee in (by_hand, script_of(feeder, flow, [])):
        theirs = solved(referee)
        assert flow.judged_pu[0] == pytest.approx(judged_by(theirs, feeder), abs=2e-6)
        assert flow.loss_kw[0] == pytest.approx(theirs.loss_kw, rel=1e-4)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(feeder)).solve().judged_pu, flow.judged_pu)


def test_edits_build_on_each_other_and_names_stay():
    street = STREETS["four-wire"]
    before = Feeder(read(street.script()))
    feeder = before.edited(
        edits.Parallel("line.main", 2),
        edits.LineType("line.main", "thick"),
        edits.Tap("transformer.t", 2),
        edits.TransformerSize("transformer.t", 400),
        edits.Switch("transformer.t", False),
    ).edited(edits.Switch("transformer.t", True), edits.Tap("transformer.t", 0), edits.Tap("transformer.t", 1))
    thick = [street.line(name, code="thick") for name in ("main", "twin")]
    referee = solved(street.script(thick[1], "Edit Transformer.t kvas=[400 400] wdg=1 tap=1.00625", main=thick[0]))
    flow = feeder.solve()
    assert gap_pu(feeder, flow, referee) < 1e-7
    loading_pct = dict(zip(feeder.branches.name, flow.loading_pct[0], strict=True))
    assert list(loading_pct) == list(before.branches.name) == ["line.trunk", "line.main", "transformer.t"]
    assert loading_pct["line.main"] == pytest.approx(100 * referee.amps("line.main").max() / 320, rel=1e-6)
    rated_a = 400 / 0.4 / 3**0.5
    assert loading_pct["transformer.t"] == pytest.approx(
        100 * referee.amps("transformer.t")[1].max() / rated_a, rel=0.02
    )


def test_an_edit_does_not_run_the_script_again(monkeypatch):
    feeder, run = Feeder(read(STREETS["four-wire"].script())), []
    monkeypatch.setattr(session, "_rehearse", lambda script, folder: run.extend(script.commands))
    feeder.edited(edits.Parallel("line.main", 2), edits.Switch("line.tie", True), edits.Tap("transformer.t", 1))
    assert any("transformer.t" in command for command in run)
    assert not any("line." in command.lower() for command in run)


def test_an_open_transformer_still_earths_its_neutral():
    street = STREETS["four-wire"]
    second = street.transformer.replace("Transformer.t", "Transformer.u").replace("rneut=2 xneut=1", "")
    feeder = Feeder(read(street.script(second))).edited(edits.Switch("transformer.t", False))
    referee = solved(street.script(second, "Open Transformer.t 1", "Open Transformer.t 2"))
    assert gap_pu(feeder, feeder.solve(), referee) < 1e-7


def test_a_new_control_acts_alone_where_the_script_has_controls_off():
    street = STREETS["four-wire"]
    idle = "New CapControl.c capacitor=cap element=capacitor.cap type=voltage ptratio=1.92 on=96 off=102"
    feeder = Feeder(read(street.script(idle) + "Set controlmode=off")).edited(edits.Regulate("transformer.t", 1.05))
    assert list(feeder.positions(feeder.solve())) == ["transformer.t"]


def test_frozen_devices_stay_unless_an_edit_is_about_them():
    street = STREETS["four-wire"]
    frozen = Feeder(read(street.script(holding("t", street.volts))), controls="frozen")

    def tap(feeder):
        (position,) = feeder.positions(feeder.solve(Demand.of([0.1, 1.5])))["transformer.t"].unique()
        return position

    assert tap(frozen.edited(edits.SourceVoltage("vsource.source", 0.97))) == tap(frozen)
    assert tap(frozen.edited(edits.Tap("transformer.t", -2))) == pytest.approx(0.9875)
    assert tap(frozen.edited(edits.SetPoint("transformer.t", 1.07))) > tap(frozen) + 0.02


@pytest.mark.parametrize(
    ("nodes", "phases", "street", "volts"),
    [(".1", 1, "", 12470 / 3**0.5), (".1.3", 2, "", 2 * 12470 / 3**0.5), (".1.2", 2, "three-wire", 400)],
)
def test_a_rating_in_kva_counts_the_phases_that_the_line_has(nodes, phases, street, volts):
    lateral = f"New Line.lateral phases={phases} bus1={'c' if street else 'a'}{nodes} bus2=d{nodes} length=.01"
    feeder = Feeder(read(STREETS[street].script(lateral) if street else circuit(lateral)))
    branches = feeder.edited(edits.Rating("line.lateral", kva=200)).branches.set_index("name")
    assert branches.from_ka["line.lateral"] == pytest.approx(200 / volts)


@pytest.mark.parametrize(
    ("line", "length_km"),
    [("linecode=plain length=2", 0.6096), ("linecode=plain length=2 units=km", 2), ("geometry=pole length=500", 0.5)],
)
def test_a_length_with_no_unit_is_in_that_of_its_code(line, length_km):
    parts = """
    New Linecode.plain r1=.03 x1=.06 r0=.03 x0=.06 units=kft
    New WireData.w gmrac=.005 diam=.012 rac=.3 runits=km radunits=m gmrunits=m
    New LineGeometry.pole nconds=3 nphases=3 cond=1 wire=w x=-1 h=9 units=m cond=2 wire=w x=0 h=9 cond=3 wire=w x=1 h=9
    New Load.x bus1=b kv=12.47 kw=3000 pf=1
    """
    before = Feeder(read(circuit(f"{parts}New Line.l bus1=a bus2=b {line}")))
    feeder = before.edited(edits.Conductor("line.l", before.net.line.r_ohm_per_km[1] + 0.01))
    more_kw = feeder.solve().branch_loss_kw[0, 1] - before.solve().branch_loss_kw[0, 1]
    amps = OpenDss(circuit(f"{parts}New Line.l bus1=a bus2=b {line}")).solve().amps("line.l")[0]
    assert more_kw == pytest.approx((amps**2).sum() * 0.01 * length_km / 1000, rel=0.02)


@pytest.mark.parametrize(
    ("edit", "said"),
    [
        (edits.Tap("line.main", 1), 'has no transformer named "line.main"'),
        (edits.Parallel("line.mian", 2), 'did you mean "line.main"'),
        (edits.Tap("transformer.t", 17), "run from -16 to 16"),
        (edits.LineType("line.main", "mv"), "linecode.mv has 3 conductors, and line.main 4"),
        (edits.LineType("line.main", "thik"), 'did you mean "thick"'),
        (edits.SetPoint("transformer.t", 1.0), "has no regulator"),
        (edits.Phases("load.house", (4,)), r"no live phase 4; choose from \[1, 2, 3\]"),
        (edits.Phases("load.house", (1, 2)), r"is on the phases \[1\]"),
        (edits.LineRegulator("line.tie", 1.0), "is open, cut off or on a loop"),
        (edits.Rating("transformer.t", amps=100), "rate it in kVA"),
    ],
)
def test_an_edit_that_cannot_be_made_is_an_error(edit, said):
    with pytest.raises(FeederError, match=said):
        Feeder(read(STREETS["four-wire"].script())).edited(edit)


def test_a_changed_table_is_followed_or_refused():
    street = STREETS["four-wire"]
    feeder = Feeder(read(street.script()))
    net = feeder.network.view()
    net.shunt["in_service"] = False
    without = feeder.with_tables(net)
    assert gap_pu(without, without.solve(), solved(street.script(capacitor=""))) < 1e-7
    for table, column, value in [("trafo", "vk_percent", 15), ("load", "bus", 1), ("shunt", "q_mvar", -1)]:
        net = feeder.network.view()
        net[table][column] = value
        with pytest.raises(FeederError, match=f"{column} of {table} . cannot change"):
            feeder.with_tables(net)


def test_a_line_of_another_frequency_keeps_its_reactance():
    head = "Set defaultbasefrequency=50\n" + HEAD.replace("normamps=300", "normamps=300 basefreq=60")
    feeder = Feeder(read(head + TAIL)).edited(edits.Parallel("line.trunk", 2))
    flow = feeder.solve()
    for script in (
        head + "New Line.twin bus1=src bus2=a linecode=mv length=3 units=km" + TAIL,
        script_of(feeder, flow, []),
    ):
        assert gap_pu(feeder, flow, OpenDss(script).solve()) < 1e-7
