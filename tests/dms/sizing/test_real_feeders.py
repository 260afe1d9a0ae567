"""Joint limits on unbalanced and regulated feeders, replayed in OpenDSS and pandapower."""

import itertools

import numpy as np
import pytest

from dms import Connection, JointPolicy, Outlook
from feeders import Demand, Feeder, Inverter, Service
from tests.circuits import REGULATED, OpenDss, circuit, read
from tests.feeders.engines.test_controls import CAPACITOR, CATEGORY_B, two_buses
from tests.networks import Referee, network


def limits_of(feeder, buses, services, load_scale, band=(0.94, 1.08), share="equal"):
    connections = tuple(Connection(str(number), bus) for number, bus in enumerate(buses))
    demand = Demand.of(load_scale, buses, services=services)
    limits = JointPolicy(share).limits(Outlook(feeder, connections, demand, np.zeros(len(buses)), *band))
    return limits.p_min_kw[0], limits.p_max_kw[0], {*limits.p_min_binding[0], *limits.p_max_binding[0]}


def random_street(rng):
    """A tree of three- or four-wire cables, with loads and seven sites on random phases."""
    neutral, amps = ".4" * int(rng.random() < 0.5), rng.choice([60, 120, 600])
    r, x = rng.uniform(0.15, 0.6), rng.uniform(0.07, 0.35)
    lines = [f"New Transformer.t buses=[a n0.1.2.3{neutral}] conns=[delta wye] kvs=[12.47 .4] kvas=[400 400] xhl=4"]
    if neutral:
        square = [
            "|".join(" ".join([f"{mutual}"] * k + [f"{own}"]) for k in range(4))
            for own, mutual in ((r + 0.05, 0.05), (x + 0.6, 0.6))
        ]
        lines += [f"New Linecode.lv nphases=4 rmatrix=[{square[0]}] xmatrix=[{square[1]}] units=km normamps={amps}"]
        lines += ["New Reactor.earth phases=1 bus1=n0.4 bus2=n0.0 r=1 x=0"]
    else:
        lines += [f"New Linecode.lv r1={r} x1={x} r0={4 * r} x0={2 * x} units=km normamps={amps}"]
    for k in range(1, 12):
        ends = f"bus1=n{rng.integers(max(k - 3, 0), k)}.1.2.3{neutral} bus2=n{k}.1.2.3{neutral}"
        lines += [f"New Line.l{k} {ends} linecode=lv length={rng.uniform(0.02, 0.09)} units=km"]
        if rng.random() < 0.4:
            lines += [f"New Load.l{k} bus1=n{k}.{rng.integers(1, 4)}{neutral} phases=1 kv=0.23 kw={rng.uniform(0, 3)}"]
    sites = [
        (int(rng.integers(1, 12)), tuple(rng.permutation([1, 2, 3])[: 1 + (rng.random() < 0.2)].tolist()))
        for _ in range(7)
    ]
    return circuit("\n".join(lines)), sites, neutral, amps


def street_headroom(referee, neutral, amps):
    """The least room to any bound, in pu; 1% of a rating counts as 0.0005 pu."""
    v = referee.phasors()
    judged = np.abs([v[f"n{k}.{p}"] - (v[f"n{k}.4"] if neutral else 0) for k in range(12) for p in (1, 2, 3)])
    loading = max(referee.amps(f"line.l{k}").max() / amps for k in range(1, 12))
    loading = max(
        loading, (referee.amps("transformer.t")[:, :3].max(axis=1) / (400 / 3**0.5 / np.array([12.47, 0.4]))).max()
    )
    return min(judged.min() - 0.94, 1.08 - judged.max(), (1 - loading) * 0.05)


@pytest.mark.parametrize("seed", range(10))
def test_limits_hold_at_every_corner_of_a_random_street_and_are_tight(seed, monkeypatch):
    monkeypatch.setattr("feeders.watch._PRUNED_FROM", 0 if seed % 2 else 1000)
    rng = np.random.default_rng(seed)
    script, sites, neutral, amps = random_street(rng)
    feeder = Feeder(read(script))
    number = dict(zip(feeder.net.bus.name, feeder.net.bus.index, strict=True))
    services = [Service(phases, "delta" if len(phases) > 1 else "wye") for _, phases in sites]
    low, high, _ = limits_of(
        feeder, [number[f"n{bus}"] for bus, _ in sites], services, 1.0, share="max_total" if seed % 5 == 4 else "equal"
    )
    nodes = [".".join(map(str, (f"n{bus}", *phases))) + neutral * (len(phases) == 1) for bus, phases in sites]
    referee = OpenDss(script, nodes)
    points = [*itertools.product(*zip(low, high, strict=True)), *rng.uniform(low, high, (20, len(sites)))]
    assert -1e-7 <= min(street_headroom(referee.solve(1.0, p_kw), neutral, amps) for p_kw in points) < 2e-4


@pytest.mark.parametrize(
    "body",
    [
        REGULATED.format(""),
        REGULATED.format("") + CAPACITOR.format(600, "terminal=2 type=voltage on=117 off=123"),
        REGULATED.format("") + CAPACITOR.format(300, "type=kvar on=900 off=-100"),
        REGULATED.format("reversible=y revthreshold=50"),
    ],
    ids=["regulators", "capacitor by voltage", "capacitor by kvar", "reversible"],
)
def test_limits_hold_wherever_the_devices_come_to_rest(body):
    script, rng = circuit(body), np.random.default_rng(1)
    feeder, wiring = Feeder(read(script)), [(3, 1), (3, 2), (3, 3), (1, 1), (2, 3)]
    low, high, binding = limits_of(
        feeder, [bus for bus, _ in wiring], [Service((p,)) for _, p in wiring], 0.6, (0.95, 1.05)
    )
    assert min(high.min(), -low.max()) > 50
    assert any("reverse power" in label for label in binding) == ("reversible" in body)
    referee = OpenDss(script, [f"{feeder.net.bus.name[bus]}.{phase}" for bus, phase in wiring])
    names, room = feeder.positions(feeder.solve()).columns, []
    for p_kw in 4 * list(itertools.product(*zip(low, high, strict=True))):
        referee.place({name: 1 + rng.integers(-16, 17) / 160 if "reg" in name else rng.integers(2) for name in names})
        v = referee.solve(0.6, p_kw).vm_pu(feeder.judged.index)
        room.append(min(v.min() - 0.95, 1.05 - v.max(), 0.05 * (1 - referee.amps("line.trunk").max() / 300)))
    assert 0 <= min(room) < 0.007  # a tap is 0.00625 pu


def test_limits_hold_from_any_tap_of_a_pandapower_controller():
    buses, band = [3, 5], (0.985, 1.03)
    low, high, _ = limits_of(Feeder(network("tap_controlled")), buses, None, 0.5, band)
    referee, room = Referee(network("tap_controlled"), buses), []
    for p_kw, tap in itertools.product((low, high, 0.8 * low, 0.8 * high), (-7, 0)):
        referee.net.trafo["tap_pos"] = tap
        _, v_max, loading_pct = referee.extremes(0.5, p_kw)
        room.append(min(referee.net.res_bus.vm_pu[1:].min() - band[0], band[1] - v_max, 100 - loading_pct))
    assert min(high.min(), -low.max()) > 500
    assert 0 <= min(room) < 0.015


@pytest.mark.parametrize(("inverter", "export_kw"), [(None, 793.4), (Inverter(3000, CATEGORY_B[0]), 2142.8)])
def test_volt_var_raises_the_export_limit(inverter, export_kw):
    """Solved independently, for 11 kV at 1.02 pu behind 5 + j8 ohm and a ceiling of 1.05 pu."""
    low = limits_of(Feeder(two_buses()), [1], [Service(inverter=inverter)], 1.0, (0.95, 1.05))[0]
    assert -low[0] == pytest.approx(export_kw, rel=1e-3)
