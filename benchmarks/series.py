"""Curves against the truth, stated deviations against repeats, and the cost of a long series.

python -m benchmarks.series [CONFIG]; by default the bundled mouse. Any other must have its regions.
"""

import sys
import warnings
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np

from benchmarks.report import table, timed
from fluostream.commands.measure import measure
from reconstruction import Method, Solver, build_model
from reconstruction.analysis.meter import Meter
from reconstruction.analysis.regions import Ball
from reconstruction.model.result import ScanInfo
from reconstruction.study.measure import measure_results
from simulator import SimulatedScanner
from tests.curves import AROUND_TUMOUR, UPTAKE, WASHOUT, configured, curve_errors, saved, solved

REPEATS, STATED, LONG = 100, 6, 600


def repeats(model, scanner):
    solver = Solver(model)
    return solved(solver, (scanner.record(number) for number in range(REPEATS)))


def deviation_ratios(model, results, balls, folder):
    """Stated over true deviations of the regions that the light reaches: in a series, and alone."""
    meter = Meter(model.scene, balls)
    amounts = [[found.amount for found in meter(result.concentration)] for result in results]
    spread = np.std(amounts, axis=0, ddof=1)
    saved(results[:STATED], folder)
    alone = [measure_results(folder / f"{n}.h5", balls, model=model)[0] for n in (0, 1)]
    for scans in (measure_results(folder, balls, model=model), alone):
        stated = np.array([[found.amount_sd for found in scan.regions.values()] for scan in scans])
        yield stated.mean(axis=0)[spread > 0] / spread[spread > 0]


def read_images(folder):
    for path in folder.glob("*.h5"):
        with h5py.File(path) as file:
            file["concentration"][()]


def costs(results, balls, folder):
    """The time of `measure` over that of h5py, and a series' size over that of single results."""
    many = [
        replace(results[number % len(results)], scan=ScanInfo(started=number / 10))
        for number in range(LONG)
    ]
    series = saved(many, folder / "series")
    texts = [",".join(map(str, (*ball.centre, ball.radius))) for ball in balls]
    with redirect_stdout(None):
        rounds = [
            (timed(read_images, series)[0], timed(measure, [series], folder / "t.csv", texts)[0])
            for _ in range(3)
        ]
    reading, measuring = np.min(rounds, axis=0)
    # Release 1 stored no regions.
    single = replace(results[0], scene=replace(results[0].scene, regions=None, volume=None))
    size = (saved([single], folder / "single", series=False) / "0.h5").stat().st_size
    return measuring / reading, sum(path.stat().st_size for path in series.iterdir()) / LONG / size


def main(name="mouse"):
    warnings.simplefilter("ignore")
    config = configured(name, phantom=[WASHOUT, UPTAKE])
    mouse, scanner = build_model(config), SimulatedScanner(config)
    methods = {
        "linear": Method(),
        "regions": Method(prior="regions"),
        "regions, non-negative": Method(prior="regions", nonnegative=True),
    }
    with TemporaryDirectory() as scratch:
        rows = [
            (label, *100 * curve_errors(mouse, scanner, method, Path(scratch, label)))
            for label, method in methods.items()
        ]
        headings = "image", "kidneys' amount", "kidneys' amount_sharp", "tumour's amount"
        table("Largest error of a curve, % of its true peak", headings, rows)

        steady = [WASHOUT | {"growth": 1.0}, UPTAKE | {"course": [[0, 1.0]]}]
        phantom = [{"center": [5.0, 2.5, 17.5], "radius": 3.0, "value": 0.01}]
        fibres = configured("cylinder", version=2, phantom=phantom)
        setups = [
            (name, mouse, configured(name, phantom=steady), [AROUND_TUMOUR]),
            ("cylinder", build_model(fibres), fibres, [Ball((5.0, 2.5, 17.5), 6.0)]),
        ]
        ratios, prices = [], []
        for label, model, config, balls in setups:
            results, folder = repeats(model, SimulatedScanner(config)), Path(scratch, label)
            series, alone = deviation_ratios(model, results, balls, folder / "few")
            ratios.append((label, series.min(), series.max(), alone.min(), alone.max()))
            prices.append((label, *costs(results, balls, folder)))
    headings = "scanner", "in a series: least", "most", "alone: least", "most"
    table(f"Stated deviation over the spread of {REPEATS} repeats, by region", headings, ratios)
    headings = "scanner", "measure over h5py", "disk space over single results"
    table(f"A series of {LONG} results", headings, prices)


if __name__ == "__main__":
    main(*sys.argv[1:])
