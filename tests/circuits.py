"""OpenDSS scripts for the tests, and plain OpenDSS as the referee."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import pytest

from feeders import read_network
from feeders.readers.opendss import session
from feeders.readers.opendss.script import read_script

HEAD = """
New Circuit.test basekv=12.47 pu=1.02 bus1=src mvasc3=200 mvasc1=150
New Linecode.mv nphases=3 r1=0.3 x1=0.4 r0=0.8 x0=1.3 c1=10 c0=5 units=km normamps=300
New Line.trunk bus1=src bus2=a linecode=mv length=3 units=km
New Load.lean bus1=a.2 phases=1 kv=7.2 kw=400 pf=0.9
"""
TAIL = "\nSet voltagebases=[12.47 4.16 0.4 0.208]\nCalcv\n"

REGULATED = """
New Transformer.reg_a phases=1 buses=[a.1 r.1] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.01 %loadloss=0.001
New Transformer.reg_b phases=1 buses=[a.2 r.2] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.01 %loadloss=0.001
New Transformer.reg_c phases=1 buses=[a.3 r.3] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.01 %loadloss=0.001
New RegControl.a transformer=reg_a winding=2 vreg=121 band=2 ptratio=60 ctprim=200 r=2 x=3 {0}
New RegControl.b transformer=reg_b winding=2 vreg=121 band=2 ptratio=60 ctprim=200 r=2 x=3 {0}
New RegControl.c transformer=reg_c winding=2 vreg=121 band=2 ptratio=60 ctprim=200 r=2 x=3 {0}
New Line.far bus1=r bus2=b linecode=mv length=5 units=km
New Load.far bus1=b kv=12.47 kw=1800 pf=0.9 vminpu=0.8
New Load.single bus1=b.1 phases=1 kv=7.2 kw=300 pf=0.9 model=2
"""


def circuit(body=""):
    return HEAD + body + TAIL


@functools.cache
def _folder():
    return tempfile.TemporaryDirectory()


def written(script):
    """Its trial in another process is skipped, which would take longer than the test."""
    pytest.importorskip("opendssdirect")
    path = Path(_folder().name) / f"circuit{abs(hash(script))}.dss"
    path.write_text(script)
    session.trust(read_script(path))
    return path


def read(script):
    return read_network(written(script))


@functools.cache
def _context():
    return pytest.importorskip("opendssdirect").NewContext()


class OpenDss:
    """Solves a script with OpenDSS, using nothing of the project's. One is in use at a time.

    `sites` are the connections of single-phase constant-power loads, such as "b.1" or "b.1.2".
    """

    def __init__(self, script, sites=()):
        self.dss, self._sites = _context(), len(sites)
        self("clear", "set defaultbasefrequency=60", *script.splitlines())
        for number, nodes in enumerate(sites):
            self.dss.Circuit.SetActiveBus(nodes.partition(".")[0])
            law = "vminpu=0.1 vlowpu=0.01 vmaxpu=9 status=fixed"
            self(f"new load.site{number} bus1={nodes} phases=1 kv={2 * self.dss.Bus.kVBase()} kw=0 {law}")
        self("set tolerance=1e-9 maxiterations=500 maxcontroliter=200")

    def __call__(self, *commands):
        for command in commands:
            self.dss.Text.Command(command)
        return self

    def solve(self, load_scale=None, p_kw=(), q_kvar=0.0):
        if load_scale is not None:
            self(f"set loadmult={load_scale}")
        for number, (kw, kvar) in enumerate(zip(p_kw, np.broadcast_to(q_kvar, len(p_kw)), strict=True)):
            self(f"edit load.site{number} kw={kw:.12g} kvar={kvar:.12g}")
        self("solve")
        assert self.dss.Solution.Converged()
        return self

    def place(self, positions):
        """Set taps and capacitors, by the names that results give them."""
        for name, position in positions.items():
            if name.startswith("transformer"):
                self(f"edit {name} wdg=2 tap={position:.12g}")
            else:
                self(f"edit {name} states=[{int(position)}]", f"{'close' if position else 'open'} {name} 1")
        return self

    def positions(self, names):
        found = {}
        for name in names:
            self.dss.Circuit.SetActiveElement(name)
            if name.startswith("transformer"):
                self.dss.Properties.Value("wdg", "2")
                found[name] = float(self.dss.Properties.Value("tap"))
            else:
                self.dss.Capacitors.Name(name.partition(".")[2])
                found[name] = float(sum(self.dss.Capacitors.States()))
        return found

    def phasors(self):
        """Each node's voltage to ground, in pu."""
        circuit = self.dss.Circuit
        angles = np.angle(np.array(circuit.AllBusVolts()).view(complex))
        return dict(zip(circuit.AllNodeNames(), np.array(circuit.AllBusMagPu()) * np.exp(1j * angles), strict=True))

    def vm_pu(self, nodes):
        phasors = self.phasors()
        return np.abs([phasors[node] for node in nodes])

    def amps(self, element):
        """(terminals, conductors)."""
        self.dss.Circuit.SetActiveElement(element)
        return np.abs(np.array(self.dss.CktElement.Currents()).view(complex)).reshape(
            self.dss.CktElement.NumTerminals(), -1
        )

    @property
    def loss_kw(self):
        return self.dss.Circuit.Losses()[0] / 1000

    @property
    def import_kw(self):
        self.dss.Circuit.SetActiveElement("vsource.source")
        return -sum(self.dss.CktElement.Powers()[::2])


def gap_pu(feeder, flow, referee, step=0):
    """The largest difference of any node's voltage to ground."""
    names = np.array(feeder.circuit.node_names)
    return np.abs(np.abs(flow.node_voltage[step, names != ""]) - referee.vm_pu(names[names != ""])).max()
