"""Every option of the elements that draw or give power agrees with OpenDSS over a day, or is named to the planner."""

import re

import numpy as np
import pytest

import testbed
from feeders import FeederError
from feeders.readers.opendss.checks.options import HARMLESS, MODELLED, REFUSED, REPORTED
from feeders.readers.opendss.language.vocabulary import properties_of
from testbed.building.study import prepare
from tests.circuits import OpenDss, read, written

HOURS = 24
SUN = np.maximum(np.sin(np.pi * (np.arange(HOURS) - 5.5) / 13), 0).round(3)
DAY = (0.6 + 0.4 * np.sin(np.arange(HOURS) / 2.5)).round(3)


def points(values):
    return f"[{' '.join(map(str, values))}]"


HEAD = f"""New Circuit.c basekv=12.47 r1=0.01 x1=0.05 r0=0.01 x0=0.05
New Line.a bus1=sourcebus bus2=a r1=1 x1=2 r0=2 x0=4 c1=0 c0=0 length=1 normamps=600
New Line.b bus1=a bus2=b r1=1 x1=2 r0=2 x0=4 c1=0 c0=0 length=1 normamps=600
New Loadshape.day npts=24 interval=1 mult={points(DAY)}
New Loadshape.both npts=24 interval=1 mult={points(DAY)} qmult={points(SUN)}
New Loadshape.kw npts=24 interval=1 mult={points(900 * DAY)} useactual=yes
New Loadshape.kva npts=24 interval=1 mult={points(900 * DAY)} qmult={points(300 * SUN)} useactual=yes
New Loadshape.sun npts=24 interval=1 mult={points(SUN)}
New Loadshape.volts npts=8 interval=1 mult=[1 0.98 0.97 1 1.02 1.04 1.03 1.01]
New Tshape.warm npts=24 interval=1 temp={points(10 + 55 * SUN)}
New Priceshape.price npts=24 interval=1 price={points(100 * DAY)}
New Growthshape.fast npts=2 year=[1 3] mult=[1.1 1.2]
New XYCurve.hot npts=2 xarray=[25 50] yarray=[1 .9]
New XYCurve.loss npts=3 xarray=[.2 .5 .8] yarray=[.9 .96 .97]
New XYCurve.flat npts=6 xarray=[.5 .92 .98 1.02 1.08 1.5] yarray=[.44 .44 0 0 -.44 -.44]
New XYCurve.steep npts=2 xarray=[.99 1.02] yarray=[.2 -.3]
New XYCurve.cut npts=4 xarray=[.5 1.01 1.08 2] yarray=[1 1 .2 .2]
New XYCurve.slope npts=3 xarray=[.5 1.0 1.02] yarray=[1 1 .8]
"""
# Each element is its start, and at most one choice from each of its lists.
WIRINGS = ["conn=delta", "phases=1 bus1=b.2 kv=7.2", "phases=1 bus1=b.1.3 conn=delta", "vminpu=0.99", "vmaxpu=1.01"]
SHAPES = [f"{mode}={shape}" for mode in ("daily", "yearly") for shape in ("day", "both", "kw", "kva")]
INVERTER = [
    ["pf=0.9", "pf=-0.95", "kvar=500", "kvar=-700"],
    ["kvarmax=400", "kvarmaxabs=300", "kvarmax=500 kvarmaxabs=900"],
    ["wattpriority=yes", "pfpriority=yes"],
    ["varfollowinverter=yes"],
    ["%pminnovars=20", "%pminkvarmax=50", "%pminnovars=5 %pminkvarmax=40"],
    ["%cutin=0 %cutout=0", "%cutin=35 %cutout=5", "%cutin=1"],
    ["effcurve=loss"],
    ["model=2", "balanced=yes", "limitcurrent=yes", *[""] * 4],
    WIRINGS,
]
ELEMENTS = {
    "New Load.x bus1=b kv=12.47 kw=800 daily=day": [
        SHAPES,
        ["pf=0.95", "pf=-0.9", "kvar=200", "kw=0", "kva=700 pf=0.9", "xfkva=1500", "kwh=100000"],
        [*(f"model={model}" for model in range(2, 8)), "model=8 zipv=[.2 .3 .5 .6 .1 .2 .4]"],
        ["model=4 cvrwatts=0.7", "model=4 cvrcurve=both", "model=4 cvrcurve=day"],
        ["status=fixed", "status=exempt"],
        ["growth=fast"],
        WIRINGS,
    ],
    "New Generator.g bus1=a kv=12.47 kw=700": [
        SHAPES,
        SHAPES,
        ["pf=1", "pf=-0.9", "kvar=300", "kw=0"],
        ["model=2", "model=3 maxkvar=300 minkvar=-300", "model=4", "model=5", "model=7", "balanced=yes"],
        ["dispmode=loadlevel dispvalue=0.7", "dispmode=price dispvalue=60", "dispmode=price dispvalue=60 forceon=yes"],
        ["status=fixed", "usefuel=yes fuelkwh=3000"],
        WIRINGS,
    ],
    "New PVSystem.p bus1=b kv=12.47 pmpp=1800 kva=2000 daily=sun": [
        ["yearly=day", "irradiance=0.1", "irradiance=1.2", "kva=1700", "%pmpp=70"],
        ["p-tcurve=hot temperature=60", "p-tcurve=hot tdaily=warm", "p-tcurve=hot tyearly=warm"],
        *INVERTER,
    ],
    "New Storage.s bus1=b kv=12.47 kwrated=900 kva=1000 kwhrated=1e6 %stored=50 dispmode=external": [
        ["state=discharging", "state=charging", "state=discharging %discharge=30"],
        ["dispmode=follow daily=day", *[""] * 3],
        *INVERTER,
    ],
    "New InvControl.i vvc_curve1=flat voltwatt_curve=cut": [
        ["mode=voltvar", "mode=voltwatt", "combimode=vv_vw"],
        ["vvc_curve1=steep", "voltwatt_curve=slope"],
        ["refreactivepower=varmax"],
        ["voltwattyaxis=kvaratingpu", "voltwattyaxis=pctpmpppu"],
        ["derlist=[pvsystem.p]"],
        ["hysteresis_offset=-0.01", "monvoltagecalc=max", "rateofchangemode=lpf lpftau=3000", *[""] * 6],
    ],
    "Edit Vsource.source angle=0": [["pu=1.03", "pu=0.98"], ["daily=volts", "yearly=volts"]],
    "Set maxcontroliter=200": [["loadmult=0.6"], ["genmult=1.3"], ["year=3", "year=2 %growth=8"], ["pricecurve=price"]],
}
# The choices that may get a note or a refusal, but for a load's.
UNMODELLED = re.compile(
    r"usefuel|balanced|limitcurrent|%cutin=1$|^%pminkvarmax|follow |hysteresis|monvolt|rateof|delta|model=7"
)
OPTIONAL = ("New Generator", "New Storage", "New InvControl")
TIGHT = (
    "batchedit invcontrol..* varchangetolerance=1e-5 voltagechangetolerance=1e-6 activepchangetolerance=1e-5 "
    "deltaq_factor=0.15 deltap_factor=0.15"
)


def drawn(seed):
    """A script, the options in it, and which of its shapes to follow. An even seed draws only what is modelled."""
    rng, lines, options = np.random.default_rng(seed), [], set()
    for start, choices in ELEMENTS.items():
        if seed % 2 == 0 and "Load" not in start:
            choices = [[one for one in own if not UNMODELLED.search(one)] or [""] for own in choices]
        if not start.startswith(OPTIONAL) or rng.random() < 0.6:
            chosen = " ".join(
                rng.choice(own) for own in choices if rng.random() < (0.9 if "mode=voltvar" in own else 0.4)
            )
            lines.append(f"{start} {chosen}")
            options |= {word.partition("=")[0] for word in chosen.split() if "=" in word}
    return HEAD + "\n".join([*lines, "Set voltagebases=[12.47]", "Calcv"]), options, rng.choice(["daily", "yearly"])


def day_in_opendss(script, mode, nodes):
    from opendssdirect import DSSException

    referee, rows = OpenDss(script)(TIGHT, "set tolerance=1e-8"), []
    for commands in (["solve"], [f"set mode={mode} stepsize=1h number=1", "solve"], *[["solve"]] * (HOURS - 1)):
        try:
            referee(*commands)
        except DSSException as error:  # an inverter at its limit never reports rest
            assert "Max Control Iterations" in str(error)
        rows.append(referee.vm_pu(nodes) * (1 if referee.dss.Solution.Converged() else np.nan))
    return np.array(rows[1:])


def outcome(seed):
    """The largest gap in pu, or None; and what the planner is told."""
    script, _, mode = drawn(seed)
    time = {"start": "2023-01-01", "steps": HOURS, "step_minutes": 60}
    try:
        study = prepare(
            testbed.load_scenario({"time": time, "feeder": {"source": str(written(script)), "shapes": mode}})
        )
    except testbed.InputError as error:
        return None, [str(error)]
    nodes = study.feeder.circuit.named_nodes
    ours = np.abs(study.feeder.solve(study.demand[:HOURS]).node_voltage[:, list(nodes.values())])
    theirs = day_in_opendss(script, mode, nodes)
    solved = np.isfinite(theirs).all(axis=1)  # some loads jump at vminpu, and leave no solution near it
    return np.abs(ours - theirs)[solved].max(), study.notes


@pytest.mark.parametrize("seed", [*range(0, 30, 2), 346])  # the last has its power factor held within kvarmax
def test_random_modelled_options_agree_with_opendss_over_a_day(seed):
    gap_pu, told = outcome(seed)
    assert gap_pu < 1e-4 and not any("Take care" in said for said in told), drawn(seed)[0]


@pytest.mark.parametrize("seed", range(1, 30, 2))
def test_any_random_options_agree_with_opendss_over_a_day_or_are_named(seed):
    gap_pu, told = outcome(seed)
    named = re.findall(r"(?:the|uses|load:) ([%\w]+)(?: or conn)?(?: setting|, which| of)", " ".join(told).lower())
    assert drawn(seed)[1].intersection(named) or gap_pu < 1e-4, (gap_pu, told)


@pytest.mark.parametrize("seed", [94, 194, 620])
def test_a_second_solution_at_a_jump_in_a_loads_power_is_named(seed):
    gap_pu, told = outcome(seed)
    assert gap_pu < 5e-3 and any("The model setting of load.x makes its power jump" in said for said in told)


def test_a_snapshot_with_two_solutions_is_refused_by_its_cause_and_the_remedy_works():
    script = drawn(482)[0]
    with pytest.raises(FeederError, match=r"model setting of load\.x, which makes its power jump .*; widen the range"):
        read(script)
    assert "are within" in read(script + "\nEdit Load.x vminpu=0.8 vmaxpu=1.2").notes[0]


@pytest.mark.parametrize("kind", MODELLED)
def test_every_property_is_modelled_harmless_reported_or_refused(kind):
    listed = [*f"{MODELLED[kind]} {HARMLESS[kind]} {REFUSED.get(kind, '')}".split(), *REPORTED[kind]]
    assert sorted(listed) == sorted(properties_of(kind).names)
