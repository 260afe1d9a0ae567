"""How far a model can be trusted, in words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from testbed.building.study import Study
from testbed.errors import listed
from testbed.report.words import amount, counted, when
from testbed.studies.validate.voltmeters import Voltages

SHARE = 0.95
_GOOD_PU, _FAIR_PU = 0.005, 0.01  # a twentieth and a tenth of a band of ±5%
_NAMED = 5


def within_pu(residuals_pu: np.ndarray) -> float:
    """The absolute difference that `SHARE` of the readings stay within."""
    return float(np.nanquantile(np.abs(residuals_pu), SHARE))


def trust(voltages: Voltages, model_pu: np.ndarray, errors: int, ill_fitting: int) -> str:
    residuals_pu = model_pu - voltages.measured_pu
    off_pu = within_pu(residuals_pu)
    verdict = "does not match"
    if off_pu <= _FAIR_PU:
        verdict = "matches closely" if off_pu <= _GOOD_PU else "matches roughly"
    text = (
        f"The model {verdict}: {SHARE:.0%} of {np.isfinite(residuals_pu).sum():,} readings from "
        f"{counted(len(voltages.meters), 'meter')} are within {in_volts(off_pu, voltages)} of it."
    )
    if errors:
        return f"{text} It has {counted(errors, 'likely error')}, to mend before it is trusted."
    if ill_fitting:
        return f"{text} Do not trust it at {counted(ill_fitting, 'meter')} that it fits badly."
    return text


def in_volts(difference_pu: float, voltages: Voltages) -> str:
    """Also in volts, at the voltage that most meters are on."""
    levels_v, counts = np.unique([round(meter.nominal_v) for meter in voltages.meters], return_counts=True)
    usual_v = levels_v[counts.argmax()]
    return f"{difference_pu:.2%} ({amount(round(difference_pu * usual_v, 1))} V in {usual_v:,} V)"


def extremes(study: Study, voltages: Voltages, model_pu: np.ndarray) -> str:
    """Limits are broken at the extremes, so those matter most."""
    measured_pu = np.where(np.isnan(model_pu), np.nan, voltages.measured_pu)
    sentences = [f"On average the model is {np.nanmean(model_pu - measured_pu):+z.2%} from the meters."]
    for word, place in (("lowest", np.nanargmin(measured_pu)), ("highest", np.nanargmax(measured_pu))):
        step, meter = divmod(int(place), len(voltages.meters))
        sentences.append(
            f'The {word} reading is {measured_pu[step, meter]:.4f} pu, at meter "{voltages.meters[meter].name}" on '
            f"{when(study.clock.times[step])}, where the model has {model_pu[step, meter]:.4f}."
        )
    return " ".join(sentences)


def head(study: Study) -> str:
    measured, clock = study.inputs.measured, study.clock
    if measured.head_kw is None:
        return "The head's power is not compared: give it as [feeder.head]."
    balance = measured.balance(clock.steps, clock.step_hours)
    off_kw = np.nanmax(np.abs(measured.head_kw - measured.import_kw)[: clock.steps])
    text = f"The head measured {amount(balance['head_kwh'])} kWh"
    if not measured.unmetered_loads:
        return (
            f"{text}, of which {amount(balance['unaccounted_kwh'])} kWh are unaccounted for. "
            f"The model's import differs from it by up to {amount(off_kw)} kW."
        )
    unscaled_kwh = clock.step_hours * np.nansum(np.asarray(measured.unscaled_kw)[: clock.steps])
    return (
        f"{text}, and the model had {amount(unscaled_kwh)} kWh before its unmetered loads "
        f"were scaled to it. It is now within {amount(off_kw)} kW, which is no check of the model."
    )


def omissions(voltages: Voltages, model_pu: np.ndarray) -> Iterator[str]:
    if left_out := [f"{name} ({why})" for name, why in voltages.left_out.items()]:
        yield f"Not compared ({len(left_out):,}): {listed(left_out, _NAMED)}"
    if voltages.dead_readings:
        yield f"Left out as outages or faults: {counted(voltages.dead_readings, 'reading')} over 30% from nominal."
    if failed := int(np.isnan(model_pu).all(axis=1).sum()):
        yield f"The model has no power flow in {counted(failed, 'step')}, which are left out."
