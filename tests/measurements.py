"""A utility's measurements, made with plain OpenDSS: meter readings, the head's power and customers' voltages."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

START = "2024-03-04"


@dataclass
class Measurements:
    """One row a half hour, and one column a load or a phase."""

    kw: pd.DataFrame
    kvar: pd.DataFrame
    volts: pd.DataFrame
    head_kva: pd.DataFrame
    loss_kw: np.ndarray

    def scenario(self, folder, source, unmetered=(), kvar=False, head=("p_kw",), **feeder):
        """Writes the meters' and the head's files."""
        table = by_row(self.kw.drop(columns=list(unmetered)) / 2, "kWh")
        if kvar:
            table["kvarh"] = by_row(self.kvar.drop(columns=list(unmetered)) / 2, "kvarh").kvarh
        table.to_csv(folder / "meters.csv", index=False, float_format="%.6f")
        by_phase = {f"P{k + 1} (kW)": kva.to_numpy().real for k, kva in self.head_kva.items()}
        by_phase |= {f"Q{k + 1} (kvar)": kva.to_numpy().imag for k, kva in self.head_kva.items()}
        total = self.head_kva.to_numpy().sum(axis=1)
        pd.DataFrame({"P (kW)": total.real, "Q (kvar)": total.imag, **by_phase}, self.kw.index).to_csv(
            folder / "scada.csv"
        )

        def column(name):
            return {"file": str(folder / "scada.csv"), "column": name}

        heads = {"p_kw": column("P"), "q_kvar": column("Q")}
        heads |= {
            key: [column(f"{side}{k}") for k in (1, 2, 3)] for key, side in (("phase_kw", "P"), ("phase_kvar", "Q"))
        }
        feeder = {"source": str(source), "meters": {"file": str(folder / "meters.csv")}, **feeder}
        feeder |= {"head": {key: heads[key] for key in head}} if head else {}
        return {"time": {"start": START, "steps": len(self.kw), "step_minutes": 30}, "feeder": feeder}

    def write_volts(self, path, without=(), noise_v=0.0, seed=0):
        volts = self.volts.drop(columns=list(without))
        noisy = volts + np.random.default_rng(seed).normal(0, noise_v, volts.shape)
        by_row(noisy.round(1), "volts").to_csv(path, index=False)
        return path


def by_row(table, name):
    return table.rename_axis(index="time", columns="meter").T.stack().rename(name).reset_index()


def measure(referee, steps, seed=0, mean_share=0.5):
    """Each load has a size, a daily shape, spikes and a power factor of its own, none of which the model knows."""
    dss, random = referee.dss, np.random.default_rng(seed)
    names = dss.Loads.AllNames()
    nominal = []
    for name in names:
        dss.Loads.Name(name)
        nominal.append(complex(dss.Loads.kW(), dss.Loads.kvar()))
    hours, shape = np.arange(steps)[:, None] / 2, (steps, len(names))
    daily = 1 + 0.5 * np.cos((hours - random.normal(18, 2, len(names))) * np.pi / 12)
    scales = mean_share * random.lognormal(0, 0.3, len(names)) * daily * random.lognormal(-0.18, 0.6, shape)
    kw, kvar = scales * np.real(nominal), scales * np.imag(nominal) * random.uniform(0.7, 1.3, len(names))
    referee("batchedit load..* model=1 vminpu=0.1 vlowpu=0.01 vmaxpu=9", "set mode=snapshot")
    volts, head_kva, loss_kw = np.empty(shape), np.empty((steps, 3), complex), np.empty(steps)
    for step in range(steps):
        for number, name in enumerate(names):
            dss.Loads.Name(name)
            dss.Loads.kW(kw[step, number])
            dss.Loads.kvar(kvar[step, number])
        loss_kw[step] = referee.solve().loss_kw
        for number, name in enumerate(names):
            dss.Loads.Name(name)
            phasors, phases = np.array(dss.CktElement.Voltages()).view(complex), dss.CktElement.NumPhases()
            volts[step, number] = np.abs(phasors[:phases] - phasors[phases:].sum()).mean()
        dss.Circuit.SetActiveElement("vsource.source")
        head_kva[step] = -np.array(dss.CktElement.Powers()).view(complex)[:3]
    times = pd.date_range(START, periods=steps, freq="30min", name="time")
    tables = [pd.DataFrame(values, times, names) for values in (kw, kvar, volts)]
    return Measurements(*tables, pd.DataFrame(head_kva, times), loss_kw)


def street(houses=24, source_pu=1.03):
    """Two four-wire cables, each under its own transformer. A house has 3 kW, and an impedance's law above 1.05 pu."""
    lines = [
        f"New Circuit.street basekv=11 pu={source_pu} bus1=src mvasc3=100 mvasc1=80",
        "New Linecode.lv nphases=3 r1=0.32 x1=0.08 r0=1.2 x0=0.3 c1=0 c0=0 units=km normamps=200",
    ]
    for side in "ab":
        lines.append(
            f"New Transformer.{side} buses=[src {side}0] conns=[delta wye] kvs=[11 0.416] kvas=[200 200] xhl=4"
        )
    for number in range(houses):
        side, place = "ab"[number % 2], number // 2 + 1
        lines.append(f"New Line.{side}{place} bus1={side}{place - 1} bus2={side}{place} linecode=lv length=30 units=m")
        lines.append(f"New Load.h{number} bus1={side}{place}.{place % 3 + 1} phases=1 kv=0.23 kw=3 pf=0.95")
    return "\n".join([*lines, "Set voltagebases=[11 0.416]", "Calcv", ""])
