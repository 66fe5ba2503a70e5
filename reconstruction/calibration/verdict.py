"""Judge a joint fit, and look for the cause of one that has failed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from reconstruction.calibration import mistakes
from reconstruction.calibration.bench import Bench
from reconstruction.calibration.gains import likeness
from reconstruction.calibration.joint import (
    HOPELESS,
    JointFit,
    fit_roughly,
    misfits,
    rms,
    systematic,
)
from reconstruction.calibration.linearised import GEOMETRY, OPTICS, Experiment, ViewMisfit
from reconstruction.calibration.measured import CAMERA_RANGE
from reconstruction.calibration.rays import SHIFT, STAGE, TURN
from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError, percent, point_text
from reconstruction.core.progress import Progress

_DOUBTFUL, _ROUGH = 0.07, 0.12  # the misfits at which mistakes are looked for, and a fit warns
_MOST_STRAY = 0.03
_BRIGHT = 0.1  # the share of a frame's peak above which light must come from the body
_FARTHEST, _MOST_TURN = 0.65, 25.0  # in the radius of what is seen, 12 mm for a mouse; in degrees
_USUAL_FACTOR = 4.0
_TRIED = 3  # of the mistakes that look most likely


def check(bench: Bench, experiment: Experiment, fit: JointFit, progress: Progress) -> None:
    """Raise an error that names the likely cause, unless the fit can be trusted."""
    name, fault = bench.measurement.name, _fault(fit)
    doubtful = bool(fault) or systematic(fit.after) > _DOUBTFUL
    unusual = not 1 / _USUAL_FACTOR < fit.factor < _USUAL_FACTOR
    if doubtful or unusual:
        progress("Looking for the usual mistakes", None)
        best = _badness(fit) * (1 if unusual else 0.6)
        cause = ""
        for text, trial in _likeliest(bench, experiment, fit):
            other = fit_roughly(trial, np.zeros(OPTICS.start + trial.body.unknowns))
            if not _fault(other) and _badness(other) < best:
                best, cause = _badness(other), text
        if cause:
            raise FluostreamError(f"{name} fits no optics as it stands. {cause}")
    if fault:
        raise FluostreamError(
            f"{name} fits no pose of this body: {fault}. No flip, order or unit explains that. "
            "Most likely the animal lies too far from where it is said to be: give a [pose] that "
            "is right to about 5 mm and 10° (`fluostream setup` draws it). Or the frames are "
            "another animal's, or it has changed its shape since its anatomy was taken."
        )
    error = fit.unknowns[GEOMETRY]
    shift, turn = error[SHIFT] + error[STAGE], error[TURN]
    if (
        np.linalg.norm(shift) > _FARTHEST * experiment.alignment.radius
        or turn @ turn > _MOST_TURN**2
    ):
        raise FluostreamError(
            f"The animal in {name} lies too far from where it is said to be for a fit to be "
            f"trusted. It seems shifted by {point_text(shift.round())} mm, and turned by "
            f"{point_text(turn.round())}° about {point_text(experiment.alignment.pivot.round())}. "
            "If `fluostream setup` agrees, add that to [pose] and calibrate again."
        )
    if cause := mistakes.implausible(fit.factor):
        raise FluostreamError(f"{name} {cause}")


def doubts(fit: JointFit) -> tuple[str, ...]:
    """The warnings of a fit that has passed its `check`."""
    if (misfit := rms(fit.after)) < _ROUGH:
        return ()
    return (
        f"The frames still differ from the model by {percent(misfit)}, so the pose may be a "
        "millimetre or two off. Look at the outline in the calibration's picture. Check musp, that "
        "the animal has kept its shape, and that the frames are bright far from the beam.",
    )


def _fault(fit: JointFit) -> str:
    """What shows that a fit has failed, if anything does."""
    if (stray := _stray(fit)) > _MOST_STRAY:
        return f"at best, {percent(stray)} of the bright readings lie beside it or its beams"
    if (misfit := systematic(fit.after)) > HOPELESS:
        return f"at best, the readings differ from the model by {percent(misfit)}"
    return "" if fit.settled else "the fit does not settle"


def _stray(fit: JointFit) -> float:
    """The share of the bright readings that lie beside the body."""
    bright = beside = lit = fitted = 0
    for view in fit.after:
        frames = view.used.any(axis=1)
        light = view.measured[frames]
        strong = light > _BRIGHT * light.max(axis=1, keepdims=True)
        bright += int(np.count_nonzero(strong))
        beside += int(np.count_nonzero(strong & ~view.on_body))
        lit += int(np.count_nonzero(view.measured.any(axis=1)))
        fitted += int(np.count_nonzero(frames))
    # Some beams may graze or miss the body, but not most of those that gave a picture.
    return beside / bright if 2 * fitted > lit else 1 - fitted / max(lit, 1)


def _badness(fit: JointFit) -> float:
    """The misfit, raised where it takes an unusual absorption."""
    return (systematic(fit.after) + _stray(fit)) * max(abs(np.log(fit.factor)), 1) ** 2


def _likeliest(bench: Bench, experiment: Experiment, fit: JointFit) -> list[tuple[str, Experiment]]:
    """The experiment as it would be without each of the few mistakes that look most likely."""
    trials = []
    for text, light in mistakes.rearranged(bench.config, bench.measurement):
        trial = replace(experiment, light=bench.usable(light))
        trials.append((_unlikeness(trial.light, fit.before), text, trial))
    for text, trial in _other_models(bench, experiment):
        views = misfits(trial, np.zeros(OPTICS.start + trial.body.unknowns))
        trials.append((_unlikeness(trial.light, views), text, trial))
    as_given = _unlikeness(experiment.light, fit.before)
    trials.sort(key=lambda trial: trial[0])
    worst = min(as_given, 1.5 * trials[0][0])
    return [(text, trial) for score, text, trial in trials[:_TRIED] if score <= worst < np.inf]


def _other_models(bench: Bench, experiment: Experiment) -> Iterator[tuple[str, Experiment]]:
    body = experiment.body
    for text, medium in mistakes.other_units(body.medium):
        share = float(np.mean(medium.mu) / np.mean(body.medium.mu))
        yield (
            text,
            bench.experiment(medium, [share * part for part in body.parts], experiment.light),
        )
    if stage := bench.config.stage:
        backwards = stage.model_copy(update={"angles": [-angle for angle in stage.angles]})
        text = "The stage turns the other way round. Change the sign of [stage] axis."
        yield text, replace(experiment, alignment=replace(experiment.alignment, stage=backwards))


def _unlikeness(light: Floats, views: list[ViewMisfit]) -> float:
    """How little the light resembles that of the views before any fit. Its fading counts less."""
    modelled = np.vstack([view.modelled for view in views])
    on_body = np.vstack([np.outer(view.modelled.any(axis=1), view.whole) for view in views])
    light = light.reshape(modelled.shape) * on_body
    found = likeness(light, modelled, light > CAMERA_RANGE * light.max(axis=1, keepdims=True))
    return found.unexplained + 0.3 * abs(np.log(found.slope)) if found.slope > 0 else np.inf
