"""A circuit's shapes and controls over a few hours. The expected figures are those of OpenDSS 0.14.5."""

import pickle
import re

import numpy as np
import pytest

import testbed
from feeders import Feeder, FeederError
from feeders.opendss_export import script_of
from feeders.readers.opendss import laws
from feeders.readers.opendss.over_time.cycle import Cycle
from testbed.building.study import prepare
from testbed.studies.sweep.inputs import VERSION, Packer
from testbed.studies.sweep.worker import run_case
from tests.circuits import OpenDss, gap_pu, read, written

HEAD = """New Circuit.c basekv=12.47 pu=1.0 r1=0.01 x1=0.05 r0=0.01 x0=0.05
New Line.l bus1=sourcebus bus2=b r1=2 x1=4 r0=2 x0=4 c1=0 c0=0 length=1 units=km normamps=600
New Loadshape.s npts=4 interval=1 mult=[0.1 0.4 1 0.7]
New Loadshape.kw npts=4 interval=1 mult=[100 400 1000 700] useactual=yes
New Loadshape.sun npts=6 interval=1 mult=[0 0.15 0.5 1 0.7 0.15]
New XYCurve.vv npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[1 1 0 0 -1 -1]
"""
LOAD, GENERATOR = "New Load.x bus1=b kv=12.47 ", "New Generator.g bus1=b kv=12.47 "
PV = "New PVSystem.p bus1=b kv=12.47 pmpp=2000 daily=sun "
VOLT_VAR = "\nNew InvControl.i mode=voltvar vvc_curve1=vv "
VAR_MAX = VOLT_VAR + "refreactivepower=varmax\nEdit Vsource.source pu="
CVR = "New Loadshape.cv npts=4 interval=1 mult={}\n" + LOAD + "kw=1500 pf=0.9 model=4 yearly=s cvrcurve=cv"
REGULATED = """New Loadshape.d npts=8 interval=1 mult=[0.1 0.5 1 0.6 0.2 0.1 0.3 0.9]
New Loadshape.g npts=8 interval=1 mult=[0 0 0 0.5 1 0.8 0.2 0]
New Transformer.t phases=3 buses=[b c] conns=[wye wye] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.5 %loadloss=0.01 ppm=1
New RegControl.r transformer=t winding=2 vreg=122 band=2 ptratio=60 ctprim=200 {}
New Line.m bus1=c bus2=d r1=1 x1=2 r0=1 x0=2 c1=0 c0=0 length=1 normamps=600
New Load.x bus1=d kv=12.47 kw=1800 pf=0.9 daily=d
New Load.y phases=1 bus1=d.2 kv=7.2 kw=500 pf=0.9 daily=d
New Generator.g bus1=d kv=12.47 kw=2500 pf=1 daily=g"""

# The elements; a step; and the import in kW, or the voltage of bus b in pu, at that step.
CASES = {
    "actual shape and loadmult": (LOAD + "kw=1 pf=0.9 daily=kw\nset loadmult=0.5", 2, 1017),
    "actual shape and genmult": (GENERATOR + "daily=kw pf=1\nset genmult=0.5", 2, -987),
    "actual shape and kw=0": (LOAD + "daily=kw kw=0 pf=0.95", 2, 1015),
    "actual shape, then kw": (LOAD + "daily=kw kw=1000", 2, 0.9865),
    "actual shape on a generator": (GENERATOR + "daily=kw kw=1000 pf=0.9", 2, 1.0124),
    "PV off in the snapshot": (
        "New Loadshape.w npts=4 interval=1 mult=[0 150 500 1000]\n" + PV + "kva=2000 irradiance=0.001 daily=w",
        3,
        -1951,
    ),
    "PV kvarmax": (PV + "kva=2200 pf=-0.9 kvarmax=400", 3, 1.0136),
    "PV wattpriority": (PV + "kva=2050 pf=-0.9 wattpriority=yes", 3, 1.0123),
    "PV varfollowinverter": (PV + "kva=2200 kvar=-600 varfollowinverter=yes", 0, 1.0000),
    "PV cut-in at dawn": (PV + "kva=2000 %cutout=5", 1, 0),
    "PV cut-out at dusk": (PV + "kva=2000 %cutout=5", 5, -299),
    "PV temperature": (
        "New XYCurve.t npts=2 xarray=[25 75] yarray=[1 .8]\nNew Tshape.t npts=4 interval=1 temp=[10 30 50 65]\n"
        + PV
        + "pmpp=1000 kva=1000 p-tcurve=t tdaily=t",
        3,
        -831,
    ),
    "volt-var, wattpriority": (PV + "kva=2000 kvarmax=880 wattpriority=yes" + VAR_MAX + "1.035", 3, 1.0583),
    "volt-var, pminnovars": (
        PV + "kva=2200 kvarmax=968 %pminnovars=5 %pminkvarmax=20 %cutin=0 %cutout=0" + VAR_MAX + "1.05",
        0,
        1.0500,
    ),
    "volt-var on storage": (
        PV
        + "kva=220 pmpp=200\nNew Storage.st bus1=b kv=12.47 kwrated=2000 kva=2000 kwhrated=8000 %idlingkw=0"
        + VOLT_VAR
        + "\nEdit Vsource.source pu=1.05",
        0,
        1.0355,
    ),
    "volt-var, curve ends": (
        "Edit Line.l x1=1 x0=1\nEdit XYCurve.vv npts=4 xarray=[0.95 0.98 1.02 1.05] yarray=[.44 0 0 -.44]\n"
        + (PV + "kva=2400" + VAR_MAX + "1.06"),
        3,
        -1608,
    ),
    "volt-var and a power factor": (PV + "kva=2000 pf=0.95" + VOLT_VAR, 3, 1.0240),
    "InvControl with no mode": (
        PV + "kva=2200\nNew InvControl.i vvc_curve1=vv\nEdit Vsource.source pu=1.035",
        3,
        1.0583,
    ),
    "dispatch": (GENERATOR + "kw=1000 pf=1 dispmode=loadlevel dispvalue=0.8\n" + LOAD + "kw=1000 daily=s", 0, 100),
    "generator model 4": (GENERATOR + "kw=1000 kvar=400 model=4 daily=s", 0, 1.0116),
    "exempt load": (LOAD + "kw=1000 pf=0.9 yearly=s status=exempt\nset loadmult=0.5", 2, 504),
    "CVR curve": (CVR.format("[0.2 0.2 0.2 0.2] qmult=[1 1 1 1]"), 2, 1526),
    "growth": (LOAD + "kw=1000 pf=0.9 daily=s\nset year=3", 2, 1069),
    "source shape": (
        "New Loadshape.v npts=4 interval=1 mult=[0.96 1 1.04 1.06]\nEdit Vsource.source daily=v\n"
        + (LOAD + "kw=1000 daily=s"),
        3,
        1.0418,
    ),
}


def script(body):
    return f"{HEAD}{body}\nSet voltagebases=[12.47]\nCalcv\n"


def scenario(body, steps=6, step_minutes=60, start="2023-01-01", **feeder):
    shapes = "yearly" if "yearly" in body else "daily"
    return {
        "time": {"start": start, "steps": steps, "step_minutes": step_minutes},
        "feeder": {"source": str(written(script(body))), "shapes": shapes, **feeder},
    }


def solved(body, steps=6, **more):
    study = prepare(testbed.load_scenario(scenario(body, steps, **more)))
    return study, study.feeder.solve(study.demand[:steps])


def assert_follows_opendss(body, steps, within_pu=1e-6):
    study, flow = solved(body, steps)
    referee = OpenDss(script(body)).solve()(f"set mode={study.scenario.feeder.shapes} stepsize=1h number=1")
    assert max(gap_pu(study.feeder, flow, referee.solve(), step) for step in range(steps)) < within_pu
    assert not any("differs" in note for note in study.notes)


@pytest.mark.parametrize("name", CASES)
def test_an_option_that_the_snapshot_does_not_show(name):
    body, step, expected = CASES[name]
    study, flow = solved(body)
    if isinstance(expected, float):
        assert flow.vm_pu[step, 1] == pytest.approx(expected, abs=6e-5)
    else:
        assert flow.import_kw[step] == pytest.approx(expected, abs=0.6)
    assert sum("our voltages are within" in note for note in study.notes) == 2
    assert any("add Mode=VOLTVAR" in note for note in study.notes) == ("no mode" in name)
    assert any("less than a year, so it repeats" in note for note in study.notes) == ("yearly" in body)


@pytest.mark.parametrize("setting", ["ldc_z=6 ptphase=min", "ldc_z=6 ptphase=max", "r=6 x=9 ptphase=max"])
def test_a_regulator_compensates_the_phase_that_it_has_chosen(setting):
    assert_follows_opendss(REGULATED.format(setting), 8)


def test_a_ramp_of_reactive_power_with_no_start_is_noted_and_the_remedy_works():
    body = PV + "kva=2200 kvarmax=968 %pminkvarmax=60 {}" + VAR_MAX + "1.05"
    assert any("%pminkvarmax setting of pvsystem.p" in note for note in read(script(body.format(""))).notes)
    tight = "\nEdit InvControl.i varchangetolerance=1e-6 voltagechangetolerance=1e-7 deltaq_factor=0.2"
    assert_follows_opendss(body.format("varfollowinverter=yes") + tight, 5, within_pu=1e-5)


def test_a_capacitor_that_switches_by_the_clock_is_blamed_for_the_difference():
    control = "\nNew Capacitor.c bus1=b kv=12.47\nNew CapControl.c capacitor=c element=line.l type=time on=2 off=4"
    notes = " ".join(solved(LOAD + "kw=1200 daily=s" + control)[0].notes)
    assert "The likely cause is capcontrol.c" in notes


def test_a_priority_of_power_factor_with_a_stated_kvar_is_noted_and_the_remedy_works():
    body = (
        PV + "kva=2000 kvar=500 kvarmax=400 pfpriority=yes\nNew XYCurve.cut npts=3 xarray=[0 1.1 2] yarray=[1 1 0]\n"
        "New InvControl.i mode=voltwatt voltwatt_curve=cut"
    )
    assert any("pfpriority setting of pvsystem.p" in note for note in read(script(body)).notes)
    assert_follows_opendss(body.replace("kvar=500", "pf=0.97"), 6, within_pu=1e-4)


def test_a_load_that_reaches_a_jump_in_its_power_is_noted_and_the_remedy_works():
    body = LOAD + "kw=3000 pf=0.9 model=3 daily=s"
    assert any("makes its power jump" in note for note in solved(body)[0].notes)
    assert not any("jump" in note for note in solved(body + " vminpu=0.8")[0].notes)
    assert_follows_opendss(body + " vminpu=0.8", 4)


@pytest.mark.parametrize("wiring", ["", "phases=1 bus1=b.1 kv=7.2 "], ids=["balanced", "on one phase"])
def test_a_balanced_equivalent_is_checked_over_time_too(wiring):
    body = LOAD + wiring + "daily=kw kw=0 pf=0.95"
    (study, flow), (_, exact) = solved(body, model="balanced"), solved(body)
    said = re.search(r"(Take care: t|T)he balanced equivalent, which .* (\S+) pu", "\n".join(study.notes))
    assert float(said[2]) == pytest.approx(np.abs(flow.vm_pu[:, 1:] - exact.judged_pu[:, 3:]).max(), rel=0.3)
    assert said[0].startswith("Take care") == bool(wiring)


def test_agreement_over_time_says_what_was_held_still():
    body = LOAD + "kw=500 daily=s\nNew Storage.st bus1=b kv=12.47 dispmode=follow daily=s"
    notes = " ".join(solved(body)[0].notes)
    assert "were held still in OpenDSS too" in notes and "The daily setting of storage.st is not modelled" in notes


def test_a_cvr_curve_that_varies_is_followed_and_exported():
    body = CVR.format("[3 1.5 0.2 2] qmult=[0 4 1 2]")
    assert_follows_opendss(body + "\nset year=2", 4)
    study, flow = solved(body + "\nset year=2", 4)
    assert gap_pu(study.feeder, flow, OpenDss(script_of(study.feeder, flow[3:], [])).solve(), 3) < 1e-6


def test_pv_systems_that_differ_only_in_size_share_a_course_that_repeats():
    twin = "\nNew PVSystem.q bus1=b.2 phases=1 kv=7.2 pmpp=200 kva=200 daily=sun %cutout=5 pf=0.95"
    body = "Edit Loadshape.sun mult=[0.15 0.5 1 0.15 0 0.15]\n" + PV + "kva=2000 %cutout=5 pf=0.95" + twin
    assert_follows_opendss(body, 20)
    assert {group.index for group in solved(body, 20)[0].feeder.groups} == {(0, 1)}


def test_a_study_may_start_late_in_the_year_and_take_means():
    late = solved(PV + "kva=2000 %cutin=0 %cutout=0 yearly=sun", 3, step_minutes=120, start="2023-11-05T02:00")[0]
    assert late.feeder.net_demand_kw(late.demand[:3]) == pytest.approx([-1500, -850, -150], rel=1e-6)


def test_a_cycle_repeats_from_its_second_part():
    cycle = Cycle(2.0, np.array([9.0, 1.0, 3.0]), first_h=10.0, repeats_from=1)
    assert cycle.means(np.array([10.0, 11.0, 15.0, 100.0]), 2.0) == pytest.approx([9, 5, 2, 1])
    assert cycle.in_opendss(np.array([12.0, 16.0, 18.0])) == pytest.approx([9, 3, 1])


def test_a_difference_at_any_hour_is_reported_with_its_cause(monkeypatch):
    """Our law is made wrong above the load's vmaxpu, where only the sunniest hours take it."""
    right = laws._load_law
    monkeypatch.setattr(laws, "_load_law", lambda model, edges, *rest: right(model, (*edges[:2], 2.0), *rest))
    body = LOAD + "kw=500 vmaxpu=1.001\nNew Generator.g bus1=b kv=12.47 kw=1 pf=1 daily=kw\nEdit Generator.g kw=1"
    own_load, over_time = (note for note in solved(body.replace("kw=500", "kw=300 pf=1"))[0].notes if "OpenDSS" in note)
    assert "are within" in own_load
    assert re.match(r"Take care: .* at hour 3 of OpenDSS's daily mode, by .*load.x \(which sets .*vmaxpu", over_time)


def test_a_source_shape_gives_way_to_the_scenario_or_to_a_second_source():
    body = CASES["source shape"][0]
    study, flow = solved(body, source_pu=1.01)
    assert flow.vm_pu[:, 0] == pytest.approx(1.01, abs=1e-3) and any("takes the place" in n for n in study.notes)
    notes = solved(body + "\nNew Vsource.two bus1=b basekv=12.47 mvasc3=20 mvasc1=20")[0].notes
    assert any("shape of vsource.source is not followed" in note for note in notes)


@pytest.mark.parametrize(
    ("body", "said", "remedy"),
    [
        (
            LOAD + "kw=3000\nset loadmodel=admittance",
            "LoadModel=Admittance",
            ("\nset loadmodel=admittance", " model=2"),
        ),
        (GENERATOR + "kw=900 bus1=b.1.2 phases=1 conn=delta model=2", "model of generator.g", (" model=2", "")),
        (LOAD + "kw=900\nOpen Load.x 1 2", "an open phase of load.x", ("\nOpen Load.x 1 2", " phases=2 bus1=b.1.3")),
        (
            PV + VOLT_VAR + "\nNew InvControl.j mode=voltwatt voltwatt_curve=cut",
            "and of another InvControl",
            ("\nNew InvControl.j mode=voltwatt", "combimode=vv_vw"),
        ),
    ],
)
def test_a_refusal_names_the_option_and_its_remedy_works(body, said, remedy):
    cut = "New XYCurve.cut npts=4 xarray=[0 1.06 1.1 2] yarray=[1 1 .2 .2]\n"
    with pytest.raises(FeederError, match=said):
        read(script(cut + body))
    assert Feeder(read(script(cut + body.replace(*remedy)))).solve().converged.all()


def test_a_busbar_with_next_to_no_impedance_is_solved():
    busbar = """New Circuit.c basekv=33 r1=1 x1=6 r0=3 x0=20
New Line.bar bus1=sourcebus bus2=h r1=1e-9 x1=1e-9 r0=1e-9 x0=1e-9 c1=0 c0=0 length=1 normamps=100
New Transformer.t buses=[h m] conns=[delta wye] kvs=[33 11] kvas=[5000 5000] xhl=6
New RegControl.r transformer=t winding=2 vreg=122 band=3 ptratio=52.9
New Load.l bus1=m kv=11 kw=2000 pf=0.95
Set voltagebases=[33 11]
Calcv"""
    flow = Feeder(read(busbar)).solve()
    assert flow.vm_pu.min() == pytest.approx(0.9941, abs=5e-5)
    assert flow.loading_pct[0, 0] == pytest.approx(OpenDss(busbar).solve().amps("transformer.t")[0].max(), rel=1e-4)


def test_shapes_next_door_are_read_once_their_folder_is_named(tmp_path):
    for folder in ("model", "profiles"):
        (tmp_path / folder).mkdir()
    (tmp_path / "profiles" / "d.csv").write_text("0.2\n0.6\n1\n0.4\n")
    shape = "New Loadshape.d npts=4 interval=1 mult=(file=../profiles/d.csv)\n"
    (tmp_path / "model" / "net.dss").write_text(script(shape + LOAD + "kw=80 daily=d"))
    study = tmp_path / "model" / "study.toml"
    study.write_text(
        '[time]\nstart = 2024-06-01\nsteps = 4\nstep_minutes = 60\n[feeder]\nsource = "net.dss"\nshapes = "daily"\n'
    )
    with pytest.raises(testbed.InputError, match=r"feeder\.data_folders = ") as refusal:
        testbed.run(study)
    study.write_text(study.read_text() + str(refusal.value).partition("set feeder.")[2])
    assert list(testbed.run(study).feeder.import_kw) == pytest.approx([16, 48, 80, 32], rel=2e-3)

    work = Packer().pack(testbed.load_scenario(study, {"feeder.data_folders": "../profiles"}))
    (tmp_path / "profiles" / "d.csv").unlink()
    assert run_case(pickle.dumps(work.scenario), work.parcels, VERSION)["reason"] == ""
    with pytest.raises(testbed.InputError, match=r'data_folders.*no folder "../none"'):
        testbed.load_scenario(study, {"feeder.data_folders": ["../none"]})
