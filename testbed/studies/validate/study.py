"""Compare a scenario's feeder with measured voltages."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from feeders import FeederError
from feeders.notes import Routine
from testbed.building.feeder.metering.customers import MeterMap, loads_of
from testbed.building.study import Study, prepare
from testbed.errors import Faults, InputError, listed, nearest
from testbed.fields import MetersTable
from testbed.profiles.meters.reading import read_meters
from testbed.progress import Progress, silent
from testbed.report.words import counted
from testbed.scenario import Scenario, ScenarioLike, load_scenario
from testbed.scenario.messages import faults_of
from testbed.scenario.schema import DmsTable
from testbed.studies.commands import run_command
from testbed.studies.findings import Findings
from testbed.studies.validate import answer
from testbed.studies.validate.diagnosis import Diagnosis, Mend
from testbed.studies.validate.figures import figures
from testbed.studies.validate.mends import Mends, phases_in_words
from testbed.studies.validate.trial import Trial
from testbed.studies.validate.voltmeters import Voltages

# The keys of feeder.meters that hold for the voltages' file too.
_SHARED_KEYS = {"map", "timezone", "stamps", "date_order", "decimal", "encoding", "time_column", "meter_column"}
_SHARED_KEYS |= {"duplicates", "typical_year"}
_FEWEST_STEPS, _MOST_STEPS = 12, 336  # in which errors are looked for
_FEWEST_METERS = 2
# The search for a wrong clock.
_MOST_SHIFT_HOURS, _MOST_SHIFT_STEPS = 14, 60
_SHIFT_STEPS, _SHIFT_METERS = 1344, 336  # how many are compared
_SHIFT_GAIN = 0.7  # a shift is reported if it leaves less than this share of the differences' spread
_MOST_TOLD, _NAMED = 10, 5
_CAPTIONS = {
    "meters": "The model as given less the measured voltage, the worst first.",
    "errors": "Each with the edit of the scenario that mends it.",
}
_HEADINGS = {
    "errors": "Likely errors",
    "bias_pu": "Mean difference (pu)",
    "rms_pu": "RMS difference (pu)",
    "mended_rms_pu": "RMS when mended (pu)",
    "nominal_v": "Nominal (V)",
    "was": "In the model",
}


def validate(
    scenario: ScenarioLike,
    volts: str | os.PathLike[str] | Mapping[str, Any],
    *,
    progress: Progress | None = None,
) -> Findings:
    """Compare today's feeder, without the scenario's sites, with measured voltages, and name its likely errors.

    Parameters
    ----------
    volts
        A file that is laid out like that of `feeder.meters`, in volts or pu; or a dict with that table's keys.
    """
    scenario, progress = load_scenario(scenario), progress or silent
    keys = _keys(scenario, volts)
    today = scenario.model_copy(update={"microgrid": [], "sites": None, "dms": DmsTable(policy="none")})
    study = prepare(today)
    voltages = _read(study, keys)
    progress("power flow", 0, 1)
    given = Trial.of(study.feeder, study.demand[: study.clock.steps], voltages.meters)
    residuals_pu = given.model_pu - voltages.measured_pu
    if np.isnan(residuals_pu).all():
        raise InputError("the model has no power flow at any step with a reading; run testbed check on the scenario")

    mends, ill_fitting, remarks = _diagnosed(study, given, voltages, progress)
    edits = [edit for mend in mends for edit in mend.edits]
    mended = Trial.of(given.feeder.edited(*edits), given.demand, given.meters) if edits else given
    words = Mends(study.feeder.network, scenario.feeder, study.demand.source_scale is not None)
    lines = [answer.trust(voltages, given.model_pu, len(mends), len(ill_fitting)), *remarks]
    lines += [words.sentence(mend) for mend in mends[:_MOST_TOLD]]
    if len(mends) > _MOST_TOLD:
        lines.append(f"errors.csv has {len(mends) - _MOST_TOLD:,} more.")
    if mends:
        off = answer.in_volts(answer.within_pu(mended.model_pu - voltages.measured_pu), voltages)
        lines.append(f"With these mends, {answer.SHARE:.0%} of the readings are within {off}.")
    elif not remarks:
        lines.append("No wrong phase, tap or source voltage is found.")
    lead_lines = len(lines)
    if ill_fitting:
        lines.append(
            f"No edit explains the misfit at {listed([voltages.meters[k].name for k in ill_fitting], _NAMED)}. "
            "Look for an unmetered load nearby, a wrong load in the map, a wrong impedance or a bad meter."
        )
    lines += [answer.extremes(study, voltages, given.model_pu), answer.head(study)]
    lines += answer.omissions(voltages, given.model_pu)
    if scenario.microgrid or scenario.sites:
        lines.append("The scenario's sites are left out: this is the feeder as it is today.")
    if 0 < len(mends) <= _MOST_TOLD and (settings := words.settings(mends)):
        lines.append(f"To run the mended model: {run_command(scenario, settings)}")

    table = _by_meter(given, mended, voltages)
    named = [k for mend in mends for k in mend.meters if len(mend.meters) < len(table)]
    is_named = np.isin(np.arange(len(table)), named)
    meters = table.drop(columns="bus_number").sort_values("rms_pu", ascending=False, kind="stable")
    errors = _errors(mends, words)
    return Findings(
        f"{scenario.name}: the model against its measurements",
        [*lines, *(note for note in study.notes if not isinstance(note, Routine))],
        {"meters": meters, "errors": errors},
        _CAPTIONS,
        partial(figures, study, table, residuals_pu, is_named),
        headings=_HEADINGS,
        on_page={
            "errors": errors.assign(edit=[words.toml(mend, inline=True) for mend in mends]),
            "meters": meters.drop(columns="load") if (meters.load == meters.index).all() else meters,
        },
        lead_lines=lead_lines,
    )


def _keys(scenario: Scenario, volts: str | os.PathLike[str] | Mapping[str, Any]) -> MetersTable:
    given = dict(volts) if isinstance(volts, Mapping) else {"file": os.fspath(volts)}
    if unknown := [key for key in given if key not in MetersTable.model_fields]:
        raise InputError(f"volts: {unknown[0]} is not a known key; {nearest(unknown[0], MetersTable.model_fields)}")
    meters = scenario.feeder.meters
    shared = meters.model_dump(include=_SHARED_KEYS, exclude_unset=True) if meters else {}
    if "file" in given and not Path(given["file"]).expanduser().is_file():
        raise InputError(f'volts: there is no file "{given["file"]}"; its path starts at the current folder')
    try:
        return MetersTable.model_validate(shared | given)
    except ValidationError as error:
        raise InputError(*(f"volts: {fault}" for fault in faults_of(error, given))) from None


def _read(study: Study, keys: MetersTable) -> Voltages:
    faults = Faults("", FeederError)
    with faults.at("volts"):
        on_loads = MeterMap.of(study.feeder.network, keys.map)
        readings = read_meters(keys, study.clock, on_loads.loads, ("volts",))
        study.inputs.reader.admit(Path(keys.file).name, readings.study_offset_s, readings.notes)
        voltages = Voltages.of(study.feeder, on_loads, readings, study.clock.steps)
        if not voltages.meters:
            name, why = list(voltages.left_out.items())[-1]
            remedy = "check the map, and that the file is in volts or pu; column or scale may help"
            raise InputError(f'no meter can be compared: "{name}" {why}; {remedy}', source=keys.file)
    faults.raise_any()
    return voltages


def _diagnosed(
    study: Study, given: Trial, voltages: Voltages, progress: Progress
) -> tuple[list[Mend], list[int], list[str]]:
    """The mends, the meters that fit badly even so, and why errors were not looked for."""
    if shift := _clock_shift(given.model_pu, voltages.measured_pu, study.clock.step_hours):
        late = f"{abs(shift) * study.clock.step_hours:g} h {'earlier' if shift > 0 else 'later'}"
        remark = f"The voltages fit far better {late}. Check timezone and stamps; until then no error is looked for."
        return [], [], [remark]
    known = np.isfinite(given.model_pu - voltages.measured_pu)
    steps = np.flatnonzero(known.sum(axis=1) >= known.sum(axis=1).max() / 2)
    # At random, since evenly spaced steps might all fall at the same time of day.
    steps = np.sort(np.random.default_rng(0).permutation(steps)[:_MOST_STEPS])
    meters = np.flatnonzero(known[steps].sum(axis=0) >= _FEWEST_STEPS)
    if len(meters) < _FEWEST_METERS:
        need = f"{counted(_FEWEST_METERS, 'meter')} with {_FEWEST_STEPS} readings each"
        return [], [], [f"No error is looked for: that takes at least {need}."]
    sample = Trial.of(given.feeder, given.demand[steps], [given.meters[number] for number in meters])
    diagnosis = Diagnosis(sample, voltages.measured_pu[np.ix_(steps, meters)], study.inputs.measured, progress)
    diagnosis.search()
    mends = [mend.among(meters) for mend in diagnosis.mends]
    return mends, meters[diagnosis.ill_fitting].tolist(), []


def _clock_shift(model_pu: np.ndarray, measured_pu: np.ndarray, step_hours: float) -> int:
    """By how many steps the readings are late, if that is plain."""
    compared = np.s_[:_SHIFT_STEPS, :_SHIFT_METERS]
    model_pu, measured_pu = model_pu[compared], measured_pu[compared]
    most = min(int(_MOST_SHIFT_HOURS / step_hours), len(model_pu) // 3, _MOST_SHIFT_STEPS)
    spreads = {}
    for shift in range(-most, most + 1):
        early, late = max(-shift, 0), max(shift, 0)
        differences = model_pu[early : len(model_pu) - late] - measured_pu[late : len(model_pu) - early]
        spreads[shift] = pd.DataFrame(differences).std().median()
    best = min(spreads, key=lambda shift: np.nan_to_num(spreads[shift], nan=np.inf))
    return best if spreads[best] < _SHIFT_GAIN * spreads[0] else 0


def _by_meter(given: Trial, mended: Trial, voltages: Voltages) -> pd.DataFrame:
    network, meters = given.feeder.network, voltages.meters
    names = loads_of(network)
    before, after = (pd.DataFrame(trial.model_pu - voltages.measured_pu) for trial in (given, mended))
    columns = {
        "load": [", ".join(names[row] for row in meter.loads) for meter in meters],
        "bias_pu": before.mean(),
        "rms_pu": (before**2).mean() ** 0.5,
        "phase": [phases_in_words(meter.phases(given.feeder)) for meter in meters],
        "likely_phase": [phases_in_words(meter.phases(mended.feeder)) for meter in meters],
        "mended_rms_pu": (after**2).mean() ** 0.5 if mended is not given else np.nan,
        "readings": before.count(),
        "nominal_v": [round(meter.nominal_v, 1) for meter in meters],
        "bus": [network.bus_label(meter.bus) for meter in meters],
        "bus_number": [meter.bus for meter in meters],
    }
    return pd.DataFrame(columns).set_axis(pd.Index([meter.name for meter in meters], name="meter"))


def _errors(mends: list[Mend], words: Mends) -> pd.DataFrame:
    rows = [
        (
            words.element(mend),
            words.kind(mend),
            *(phases_in_words(one) or f"{one:g}" for one in (mend.was, mend.now)),
            len(mend.meters),
            words.toml(mend),
            "; ".join(words.toml(rival, inline=True) for rival in mend.rivals),
        )
        for mend in mends
    ]
    columns = ["element", "error", "was", "likely", "meters", "edit", "or_else"]
    return pd.DataFrame(rows, columns=columns).set_index("element")
