"""Judge a joint fit, and look for the cause of one that has failed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from reconstruction.calibration import mistakes
from reconstruction.calibration.bench import Bench
from reconstruction.calibration.gains import likeness
from reconstruction.calibration.joint import JointFit, fit_roughly, rms
from reconstruction.calibration.linearised import Experiment
from reconstruction.calibration.measured import CAMERA_RANGE
from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError, percent
from reconstruction.core.progress import Progress

_DOUBTFUL, _FAILED = 0.08, 0.15  # misfits
_MOST_STRAY = 0.03
_BRIGHT = 0.1  # the share of a frame's peak above which light must come from the body
_USUAL_FACTOR = 4.0
_TRIED = 3  # of the orders that look best


def check(bench: Bench, experiment: Experiment, fit: JointFit, progress: Progress) -> None:
    """Raise an error that names the likely cause, unless the fit can be trusted."""
    name, fault = bench.measurement.name, _fault(fit)
    doubtful = bool(fault) or rms(fit.after) > _DOUBTFUL
    unusual = not 1 / _USUAL_FACTOR < fit.factor < _USUAL_FACTOR
    if doubtful or unusual:
        progress("Looking for the usual mistakes", None)
        best = _badness(fit) * (1 if unusual else 0.6)
        trials = [*(_other_orders(bench, experiment, fit) if doubtful else ())]
        trials += _other_units(bench, experiment) if unusual else ()
        cause = ""
        for text, trial in trials:
            start = np.zeros(len(fit.unknowns))
            if not _fault(other := fit_roughly(trial, start)) and _badness(other) < best:
                best, cause = _badness(other), text
        if cause:
            raise FluostreamError(f"{name} fits no optics as it stands. {cause}")
    if fault:
        raise FluostreamError(
            f"{name} fits no pose of this body: {fault}. No flip, order or unit explains that. Most "
            "likely the animal lies too far from where it is said to be: give a [pose] that is "
            "within about 5 mm and 10° (`fluostream setup` draws it). Or the frames are another "
            "animal's, or it has changed its shape since its anatomy was taken."
        )
    if cause := mistakes.implausible(fit.factor):
        raise FluostreamError(f"{name} {cause}")


def _fault(fit: JointFit) -> str:
    """What shows that a fit has failed, if anything does."""
    if (stray := _stray(fit)) > _MOST_STRAY:
        return f"at best, {percent(stray)} of the bright readings lie beside it or its beams"
    if (misfit := rms(fit.after)) > _FAILED:
        return f"at best, the readings differ from the model by {percent(misfit)}"
    return "" if fit.settled else "the fit does not settle"


def _stray(fit: JointFit) -> float:
    """The share of the bright readings that lie beside the body."""
    bright = beside = lit = fitted = 0
    for view in fit.after:
        frames = view.used.any(axis=1)
        light = view.measured[frames]
        strong = light > _BRIGHT * light.max(axis=1, keepdims=True)
        bright += np.count_nonzero(strong)
        beside += np.count_nonzero(strong & ~view.on_body)
        lit += np.count_nonzero(view.measured.any(axis=1))
        fitted += np.count_nonzero(frames)
    # Some beams may graze or miss the body, but not most of those that gave a picture.
    return beside / bright if 2 * fitted > lit else 1 - fitted / max(lit, 1)


def _badness(fit: JointFit) -> float:
    """The misfit, raised where it takes an unusual absorption."""
    return (rms(fit.after) + _stray(fit)) * max(abs(np.log(fit.factor)), 1) ** 2


def _other_orders(
    bench: Bench, experiment: Experiment, fit: JointFit
) -> Iterator[tuple[str, Experiment]]:
    """The experiment as it would be without each of the likeliest mistakes of order."""
    modelled = np.vstack([view.modelled * view.whole for view in fit.before])

    def unexplained(table: Floats) -> float:
        light = table.reshape(modelled.shape) * (modelled > 0)
        used = light > CAMERA_RANGE * light.max(axis=1, keepdims=True)
        return likeness(light, modelled, used).unexplained

    orders = mistakes.rearranged(bench.config, bench.measurement)
    tables = [(text, bench.usable(light)) for text, light in orders]
    for text, table in sorted(tables, key=lambda trial: unexplained(trial[1]))[:_TRIED]:
        if unexplained(table) < unexplained(experiment.light):
            yield text, replace(experiment, light=table)
    if stage := bench.config.stage:
        backwards = stage.model_copy(update={"angles": [-angle for angle in stage.angles]})
        alignment = replace(experiment.alignment, stage=backwards)
        text = "The stage turns the other way round. Change the sign of [stage] axis."
        yield text, replace(experiment, alignment=alignment)


def _other_units(bench: Bench, experiment: Experiment) -> Iterator[tuple[str, Experiment]]:
    for text, medium in mistakes.other_units(experiment.body.medium):
        share = float(np.mean(medium.mu) / np.mean(experiment.body.medium.mu))
        parts = [share * part for part in experiment.body.parts]
        yield text, bench.experiment(medium, parts, experiment.light)
