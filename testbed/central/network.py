"""A feeder in the terms of the branch-flow model (Baran and Wu; Farivar and Low).

Branches between the same two nodes make one *link*: a series impedance, with shunts at its nodes that
carry line charging, magnetising and off-nominal taps. On a radial feeder a phase shift changes no
magnitude, so it is taken out.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from feeders import Demand, Feeder
from testbed.errors import InputError


@dataclass(frozen=True)
class Network:
    """In per unit of `base_kw`, which is chosen so that flows are near one.

    A rated end carries ``end_voltage × V + end_current × I`` times its rating, where V is the voltage at
    its link's start and I the link's current.
    """

    feeder: Feeder
    base_kw: float
    start: np.ndarray  # (links,) nodes
    stop: np.ndarray
    impedance: np.ndarray
    shunt: np.ndarray  # (nodes,)
    branch_shunt: np.ndarray  # the part of it that belongs to branches, and so counts as loss
    end_link: np.ndarray  # (rated ends,)
    end_branch: np.ndarray
    end_voltage: np.ndarray
    end_current: np.ndarray

    @classmethod
    def of(cls, feeder: Feeder, demand: Demand, base_kw: float) -> Network:
        """Raises `InputError` for a feeder that the model cannot represent."""
        remedy = 'or use central.model = "auto"'
        circuit = feeder.circuit
        if not circuit.balanced:
            raise InputError(f'the relaxation needs a balanced feeder; set feeder.model = "balanced", {remedy}')
        features = {
            "voltage-controlled generators": any(not device.names for device in circuit.devices),
            "controllers": any(device.names for device in circuit.devices),
            "voltage-dependent loads": len(circuit.terminals.laws) > 1,
            "inverters": feeder.engine_for(demand).system.inverters,
            "a varying source_pu": demand.source_scale is not None,
        }
        if unmodelled := [name for name, present in features.items() if present]:
            raise InputError(f"the relaxation cannot model {', '.join(unmodelled)}; remove them, {remedy}")
        ends = len(circuit.end_nodes) - circuit.nodes
        near, far = circuit.end_nodes[:ends].T
        own, mutual = (circuit.end_admittance * circuit.base_kva / base_kw).T
        pairs, link = np.unique(np.sort(circuit.end_nodes[:ends], axis=1), axis=0, return_inverse=True)
        if not feeder.is_dc and len(pairs) > (~circuit.held).sum():
            raise InputError(
                f"the relaxation needs a radial AC feeder, but {feeder.name} is meshed; open its loops, {remedy}"
            )

        forth, back = mutual[:ends].reshape(2, -1)
        if not np.allclose(abs(forth), abs(back), rtol=1e-9):
            raise InputError(f"the relaxation needs each impedance to be the same both ways; make it so, {remedy}")
        series = np.sqrt(forth * back)
        series = np.tile(np.where(series.real < series.imag, -series, series), 2)
        admittance, branch_shunt = np.zeros(len(pairs), complex), np.zeros(circuit.nodes, complex)
        np.add.at(admittance, link, series / 2)
        np.add.at(branch_shunt, near, own[:ends] - series)

        rated = np.flatnonzero(circuit.ends.loading[:ends] > 0)
        per_pu = circuit.ends.loading[:ends] / 100 * base_kw / circuit.base_kva
        at_stop = np.where(near < far, -series, own[:ends])  # multiplies V - z I
        return cls(
            feeder=feeder,
            base_kw=base_kw,
            start=pairs[:, 0],
            stop=pairs[:, 1],
            impedance=1 / admittance,
            shunt=branch_shunt + own[ends:],
            branch_shunt=branch_shunt,
            end_link=link[rated],
            end_branch=circuit.ends.branch[rated],
            end_voltage=(per_pu * (own[:ends] - series))[rated],
            end_current=(-per_pu * at_stop / admittance[link])[rated],
        )

    @property
    def is_source(self) -> np.ndarray:
        return self.feeder.circuit.held

    def at(self, nodes: np.ndarray) -> sp.csr_array:
        """The matrix that takes a value at each of `nodes` to its sum at every node."""
        count = len(nodes)
        return sp.csr_array((np.ones(count), (np.arange(count), nodes)), shape=(count, len(self.shunt)))

    def node_demand(self, demand: Demand) -> np.ndarray:
        """The complex demand with the sites' active power left out: (steps, nodes)."""
        feeder = self.feeder
        own_kva = feeder.scaling.weights(demand) @ feeder.circuit.demand_basis.T
        sites_kva = 1j * demand.q_kvar @ self.at(feeder.nodes_of(demand.buses))
        return (own_kva * feeder.circuit.base_kva + sites_kva) / self.base_kw

    def transfer_impedance(self, nodes: np.ndarray) -> np.ndarray:
        """The fall in voltage at every node for a unit current drawn at each of `nodes`, shunts aside."""
        across = self.at(self.start) - self.at(self.stop)
        free = np.flatnonzero(~self.is_source)
        laplacian = (across.T @ sp.diags_array(1 / self.impedance) @ across).tocsr()[free][:, free]
        fall = np.zeros((len(self.shunt), len(nodes)), complex)
        fall[free] = sp.linalg.splu(laplacian.tocsc()).solve(self.at(nodes).T.toarray()[free].astype(complex))
        return fall


class Relaxation(NamedTuple):
    network: Network
    model: str  # "cone" or "sdp"
