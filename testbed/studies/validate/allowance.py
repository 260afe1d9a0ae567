"""How far a right model's voltages may differ from the measured ones.

Nobody knows what an unmetered load draws, nor the kvar of a meter that gives none. Such an error moves the voltages of
many meters together, in a pattern that the network sets. So the residuals r of one step have the covariance

    C = a S diag(σ²) Sᵀ + s² I

where S holds the voltages' sensitivities to those powers, σ their likely errors, and s the meters' noise. The misfit is
rᵀ C⁻¹ r, as in weighted least-squares state estimation. It is taken for each meter's mean residual, which no number of
steps averages out, and for the swings around that mean, for which a and s are fitted by maximum likelihood.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from feeders import Demand, Feeder, FeederError, Service
from feeders.network.model import Row
from feeders.source_power import PHASES, feeding_phase
from testbed.building.feeder.metering.customers import TABLES
from testbed.building.measured import Measured
from testbed.studies.validate.trial import Trial

_KVAR_ERROR = 0.2  # of a load's kW, where no meter gives its kvar
_MEAN_ERROR = 0.5  # of a power's error at one step: how wrong its mean may be
_LEAST_SIZE = 0.3  # of the usual load: an unmetered one may draw this much, whatever the model says
_LEAST_NOISE_PU = 3e-4  # readings are rounded, and are not taken at the same instant as the powers
_LEAST_BIAS_PU = 1.5e-3  # of a meter's calibration, and of the impedance of its service
_SOURCE_SWING_PU, _SOURCE_UNBALANCE_PU = 0.01, 1e-3
_REGULATOR_PU = 0.01  # it may rest anywhere in its band
_NUDGE_KW = 0.1
_CHUNK_VALUES = 2_000_000
_SCALES, _NOISES_PU = (0.1, 100.0), (_LEAST_NOISE_PU, 0.05)  # the ranges of a and of s
_MAD_TO_SIGMA = 1.4826


class Patterns:
    """The errors that a right model may have, as the covariance of the voltages that they would move."""

    def __init__(self, trial: Trial, measured: Measured) -> None:
        self._trial, feeder = trial, trial.feeder
        loads = self._of_loads(measured)
        phase_of = {} if feeder.circuit.balanced else feeding_phase(feeder, [meter.loads[0] for meter in trial.meters])
        on_phase = np.equal.outer([phase_of.get(meter.loads[0], 0) for meter in trial.meters], PHASES)
        regulated = [self.below[row][:, None] for row in self.below if row in self.regulated]
        levels = [_SOURCE_UNBALANCE_PU * on_phase]
        levels += [_REGULATOR_PU * below * part for below in regulated for part in (1.0, on_phase)]
        means = np.hstack([_MEAN_ERROR * loads, *levels])
        swings = np.hstack([loads, *levels, np.full((len(loads), 1), _SOURCE_SWING_PU)])
        self.of_means = means @ means.T
        variances, self.directions = np.linalg.eigh(swings @ swings.T)
        self.variances = variances.clip(0)

    @cached_property
    def regulated(self) -> set[Row]:
        """The transformers whose taps a controller sets."""
        feeder = self._trial.feeder
        moving = {name for device in feeder.circuit.devices for name in device.names}
        return {row for row in self.below if feeder.network.device_name(row) in moving}

    @cached_property
    def below(self) -> dict[Row, np.ndarray]:
        """For each transformer that feeds some of the meters: flags for them."""
        below: dict[Row, np.ndarray] = defaultdict(lambda: np.zeros(len(self._above), bool))
        for number, rows in enumerate(self._above):
            for row in rows:
                below[row][number] = True
        return dict(below)

    @cached_property
    def neighbours(self) -> list[list[int]]:
        """The meters that share their nearest transformer."""
        groups = defaultdict(list)
        for number, rows in enumerate(self._above):
            groups[tuple(rows[:1])].append(number)
        return list(groups.values())

    @cached_property
    def _above(self) -> list[list[Row]]:
        """The transformers between each meter and its source, the nearest first."""
        feeder = self._trial.feeder
        trafos = feeder.network.tables.trafo
        parent = feeder.topology.parent.dropna().astype(int).to_dict()
        between = defaultdict(list)
        for number, *ends in trafos.loc[trafos.in_service.astype(bool), ["hv_bus", "lv_bus"]].itertuples():
            between[frozenset(ends)].append(Row("trafo", int(number)))
        above = []
        for meter in self._trial.meters:
            bus, rows = meter.bus, []
            while bus in parent:
                rows += between.get(frozenset((bus, parent[bus])), [])
                bus = parent[bus]
            above.append(rows)
        return above

    def _of_loads(self, measured: Measured) -> np.ndarray:
        feeder, demand = self._trial.feeder, self._trial.demand
        sizes_kw = _sizes_kw(feeder, demand)
        least_kw = _LEAST_SIZE * np.median([kw for kw in sizes_kw.values() if kw > 0] or [0.0])
        sites, errors_kva = [], []
        for row, size_kw in sizes_kw.items():
            if row in measured.with_kvar:
                continue
            try:
                bus = int(feeder.network.tables[row.table].bus[row.number])
                site = bus, feeder.network.service_of(row, feeder.circuit)
                feeder.pairs_of(*site)
            except (FeederError, KeyError):  # it has no supply
                continue
            size_kw = size_kw if row in measured.metered else max(size_kw, least_kw)
            own = [] if feeder.is_dc else [1j * _KVAR_ERROR * size_kw]
            if row not in measured.metered:
                own.append(size_kw)
            sites += [site] * len(own)
            errors_kva += own
        errors = np.array(errors_kva, complex)
        columns = _responses_pu(self._trial, sites, errors)
        if measured.head_kw is None:  # nothing holds their sum, so they may all be wrong alike
            columns = np.column_stack([columns, columns[:, errors.real > 0].sum(axis=1)])
        return columns


def _sizes_kw(feeder: Feeder, demand: Demand) -> dict[Row, float]:
    """Each load's root mean square."""
    weights = np.sqrt(np.mean(feeder.scaling.weights(demand) ** 2, axis=0))
    sizes_kw: dict[Row, float] = {}
    for table in TABLES:
        loads = feeder.network.tables[table]
        own_kw = 1000 * abs(feeder.scaling.total_mva(feeder.network.tables, table).real) @ weights
        sizes_kw |= {
            Row(table, int(n)): kw for n, kw, live in zip(loads.index, own_kw, loads.in_service, strict=True) if live
        }
    return sizes_kw


def _responses_pu(trial: Trial, sites: list[tuple[int, Service]], errors_kva: np.ndarray) -> np.ndarray:
    """(meters, errors): the change of voltage under each error, by finite differences at the mean load."""
    feeder, demand = trial.feeder, trial.demand
    if not sites:
        return np.empty((len(trial.meters), 0))
    buses, services = zip(*sites, strict=True)
    load_scale, group_scale = demand.load_scale.mean(), demand.group_scale.mean(axis=0)
    at_rest = feeder.solve(Demand.of(load_scale, buses, 0.0, 0.0, group_scale, services))
    responses, chunk = [], max(_CHUNK_VALUES // max(feeder.circuit.nodes, len(sites)), 1)
    for first in range(0, len(sites), chunk):
        count = min(chunk, len(sites) - first)
        nudges_kva = _NUDGE_KW * np.eye(count, len(sites), first) * np.where(errors_kva.real > 0, 1, 1j)
        nudged = Demand.of(load_scale, buses, nudges_kva.real, nudges_kva.imag, group_scale, services)
        flow = feeder.solve(nudged, start=np.repeat(at_rest.settings, count, axis=0))
        responses.append(trial.gauges.read_pu(flow) - trial.gauges.read_pu(at_rest))
    return np.nan_to_num(np.vstack(responses).T) * np.abs(errors_kva) / _NUDGE_KW


@dataclass(frozen=True)
class Allowance:
    """The inverse covariances of the residuals' means and of their swings, as fitted to one model.

    Attributes
    ----------
    measured_pu
        With each gap filled by what the other meters imply under that model, so that it speaks for no change.
    deviance
        -2 times the logarithm of that model's likelihood, but for a constant.
    """

    patterns: Patterns
    of_means: np.ndarray
    of_swings: np.ndarray
    measured_pu: np.ndarray
    deviance: float

    @classmethod
    def fitted(cls, patterns: Patterns, model_pu: np.ndarray, measured_pu: np.ndarray) -> Allowance:
        residuals_pu = model_pu - measured_pu
        means_pu, missing = np.nanmean(residuals_pu, axis=0), np.isnan(residuals_pu)
        swings_pu = np.nan_to_num(residuals_pu - means_pu)
        for _ in range(2 if missing.any() else 1):  # the second fit has the gaps filled in by the first
            of_swings, deviance = _weights_of_swings(patterns, swings_pu)
            for step in np.flatnonzero(missing.any(axis=1)):
                gaps = missing[step]
                pull = of_swings[gaps] @ np.where(gaps, 0.0, swings_pu[step])
                of_gaps = of_swings[np.ix_(gaps, gaps)]
                swings_pu[step, gaps] = -np.linalg.solve(of_gaps, pull)
                deviance += np.linalg.slogdet(of_gaps)[1]  # a gap is no evidence
        identity = np.eye(len(means_pu))
        factor = cho_factor(patterns.of_means + _bias_pu(patterns, means_pu) ** 2 * identity)
        of_means = cho_solve(factor, identity)
        deviance += 2 * np.log(factor[0].diagonal()).sum()
        deviance += means_pu @ of_means @ means_pu + np.sum(swings_pu @ of_swings * swings_pu)
        return cls(patterns, of_means, of_swings, model_pu - means_pu - swings_pu, float(deviance))

    def misfit(self, model_pu: np.ndarray) -> float:
        """Infinite for a model that lacks a power flow."""
        means_pu, swings_pu = self._split(model_pu)
        misfit = means_pu @ self.of_means @ means_pu + np.sum(swings_pu @ self.of_swings * swings_pu)
        return float(np.nan_to_num(misfit, nan=np.inf))

    def of_each_mean(self, model_pu: np.ndarray) -> np.ndarray:
        """How much of the misfit would go with each meter's mean residual."""
        return np.asarray((self.of_means @ self._split(model_pu)[0]) ** 2 / self.of_means.diagonal())

    def by_meter(self, model_pu: np.ndarray) -> np.ndarray:
        """How much of the misfit would go with each meter, for each step. It is about 1 for one that fits."""
        swings_pu, of_mean = self._split(model_pu)[1], self.of_each_mean(model_pu)
        of_swings = np.sum((swings_pu @ self.of_swings) ** 2, axis=0) / self.of_swings.diagonal()
        return np.asarray((of_mean + of_swings) / len(model_pu))

    def explained(self, model_pu: np.ndarray, causes: np.ndarray) -> np.ndarray:
        """How much of the misfit would go if each meter's own residual followed its `causes` (meters, steps, n)."""
        swings_pu, of_mean = self._split(model_pu)[1], self.of_each_mean(model_pu)
        own = (swings_pu @ self.of_swings / self.of_swings.diagonal() ** 0.5).T
        bases = np.linalg.qr(causes - causes.mean(axis=1, keepdims=True))[0]
        return np.asarray(of_mean + np.sum(np.einsum("ms,msn->mn", own, bases) ** 2, axis=1))

    def best_shift(self, model_pu: np.ndarray, effect_pu: np.ndarray) -> tuple[float, float]:
        """The multiple of a steady effect that fits the means best, and how many standard deviations that is."""
        weighted = self.of_means @ effect_pu
        if not (precision := float(weighted @ effect_pu)) > 0:
            return 0.0, 0.0
        shift = -float(weighted @ self._split(model_pu)[0]) / precision
        return shift, abs(shift) * precision**0.5

    def _split(self, model_pu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residuals_pu = model_pu - self.measured_pu
        return residuals_pu.mean(axis=0), residuals_pu - residuals_pu.mean(axis=0)


def _weights_of_swings(patterns: Patterns, swings_pu: np.ndarray) -> tuple[np.ndarray, float]:
    """The likeliest inverse covariance, and the logarithm of the covariance's determinant over all steps."""
    # Along the patterns' own directions the covariance is diagonal, so a and s are cheap to try.
    seen = np.mean((swings_pu @ patterns.directions) ** 2, axis=0)

    def variances(logarithms: np.ndarray) -> np.ndarray:
        scale, noise_pu = np.exp(logarithms)
        return np.asarray(scale * patterns.variances + noise_pu**2)

    def deviance(logarithms: np.ndarray) -> float:
        return float(np.sum(np.log(variances(logarithms)) + seen / variances(logarithms)))

    bounds = np.log([_SCALES, _NOISES_PU])
    likeliest = variances(minimize(deviance, bounds.mean(axis=1), bounds=bounds, tol=1e-12).x)
    return patterns.directions / likeliest @ patterns.directions.T, len(swings_pu) * float(np.log(likeliest).sum())


def _bias_pu(patterns: Patterns, means_pu: np.ndarray) -> float:
    """The spread of the meters' own errors. It is taken among neighbours, whom a wrong tap moves alike."""
    groups = [own for own in patterns.neighbours if len(own) > 1] or [list(range(len(means_pu)))]
    apart_pu = [(means_pu[own] - np.median(means_pu[own])) * (len(own) / max(len(own) - 1, 1)) ** 0.5 for own in groups]
    return max(_LEAST_BIAS_PU, _MAD_TO_SIGMA * float(np.median(np.abs(np.concatenate(apart_pu)))))
