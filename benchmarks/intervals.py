"""How often the 90% interval of an amount holds the truth, in mice whose optics are unknown.

Each mouse is misplaced, has blotches and organs that the lab does not know, and gives data from
another mesh. Its scattering and its emission's optics are drawn as the interval assumes, one from
each stratum of their distributions. It is calibrated, built and solved with the defaults.

The intervals were designed on the seeds 0 and 1. Arguments: the number of mice, and the seed.
"""

import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy.stats import norm, qmc

from benchmarks.mice import simulate
from benchmarks.report import table
from reconstruction import Method, Solver, build_model
from reconstruction.analysis.meter import Meter
from reconstruction.analysis.regions import Ball
from reconstruction.analysis.standard import make_standard
from reconstruction.building.optical_errors import EMISSION

SPACING = 1.4
SCATTERING, WELL_KNOWN = 0.2, 0.05
PLACES = np.array([[14.0, 47.0, 10.0], [22.0, 54.5, 10.0], [14.0, 62.0, 10.0], [22.0, 69.0, 10.0]])
RADIUS = 5.0
METHODS = {
    "non-negative": Method(nonnegative=True),
    "sparse": Method(prior="sparse"),
    "background": Method(background=True),
    "linear": Method(),
}


def draw_mice(count, seed):
    """The arguments of `simulate` for each mouse."""
    rng = np.random.default_rng(seed)
    # In so few mice, causes that happen to go together would decide the coverage.
    strata = qmc.LatinHypercube(3, scramble=False, optimization="random-cd", rng=rng).random(count)
    factors = np.exp(norm.ppf(strata) * [SCATTERING, *EMISSION])
    for number, (scattering, emission_musp, emission_mua) in enumerate(factors.tolist()):
        centers = PLACES + rng.uniform(-1, 1, PLACES.shape) * [1, 0.5, 2.5]
        phantom = [
            {"center": center, "radius": rng.uniform(1.5, 2.2), "value": rng.uniform(0.008, 0.015)}
            for center in centers.tolist()
        ]
        yield {
            "seed": 100 * seed + number,
            "phantom": phantom,
            "musp_factor": scattering,
            "emission_musp_factor": emission_musp,
            "emission_mua_factor": emission_mua,
        }


def model_of(fitted, scattering):
    excitation = fitted.optics.excitation.model_copy(update={"musp_uncertainty": scattering})
    optics = fitted.optics.model_copy(update={"excitation": excitation})
    return build_model(fitted.model_copy(update={"optics": optics}))


def study_mouse(drawn, also_well_known):
    """The true amounts, the targets' measures by method, and the first target as a standard."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        mouse = simulate(folder=Path(folder), spacing=SPACING, shift=2.0, turn=4.0, **drawn)
        fitted = mouse.calibrated()[0]
        model = model_of(fitted, SCATTERING)
        solvers = {name: Solver(model, method) for name, method in METHODS.items()}
        if also_well_known:
            solvers["well known"] = Solver(model_of(fitted, WELL_KNOWN), METHODS["non-negative"])
    scan, balls = mouse.scan, [Ball(tuple(x["center"]), RADIUS) for x in drawn["phantom"]]
    meter, truths = Meter(model.scene, balls), scan.metadata["amounts"]
    results = {name: s.solve(scan.readings, scan.excitation) for name, s in solvers.items()}
    measures = {
        name: meter(result.concentration, None, result.uncertainty)[-len(balls) :]
        for name, result in results.items()
    }
    return truths, measures, make_standard(results["non-negative"], balls[0], truths[0], "true")


def row(name, truths, values, lows, highs):
    held = (lows <= truths) & (truths <= highs)
    ratios = np.quantile(values / truths, [0.05, 0.5, 0.95])
    coverage = f"{held.sum()} of {len(held)}, {held.mean():.0%}"
    return [name, coverage, width(values, lows, highs), "{:.2f}, {:.2f}, {:.2f}".format(*ratios)]


def width(values, lows, highs):
    return f"{np.median(lows / values):.2f} to {np.median(highs / values):.2f}"


def intervals(measures, field="amount"):
    names = field, f"{field}_low", f"{field}_high"
    return np.array([[getattr(found, name) for found in measures] for name in names])


def main(count=24, seed=100):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        mice = list(pool.map(study_mouse, draw_mice(count, seed), np.arange(count) == 0))
    truths, measures, standards = zip(*mice, strict=True)
    everything = np.concatenate(truths)
    rows = [
        row(name, everything, *intervals([found for mouse in measures for found in mouse[name]]))
        for name in METHODS
    ]
    converted = [
        (truth, standard.convert(found))
        for own, standard in enumerate(standards)
        for other in range(count)
        for truth, found in zip(truths[other], measures[other]["non-negative"], strict=True)
        if other != own
    ]
    known, quantities = zip(*converted, strict=True)
    name = "non-negative, by each other mouse as a standard"
    rows.append(row(name, np.array(known), *intervals(quantities, "quantity")))
    name = f"non-negative, if the scattering is known to {WELL_KNOWN:.0%}"
    rows.append([name, None, width(*intervals(measures[0]["well known"])), None])
    headings = ["image", "truth inside", "median interval over amount"]
    headings.append("amount over true: 5%, median, 95%")
    table(f"Intervals of {len(everything)} targets in {count} mice", headings, rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
