"""A mouse whose kidneys wash out while a tumour takes up, and the errors of their curves."""

import tomllib

import numpy as np

from fluostream.options import config_path
from reconstruction import Solver, save_result
from reconstruction.analysis.regions import Ball
from reconstruction.model.result import ScanInfo
from reconstruction.setup.config import Config
from reconstruction.study.measure import measure_results

KIDNEYS = 9
TUMOUR = Ball((14.0, 50.0, 11.0), 2.5)
AROUND_TUMOUR = Ball(TUMOUR.centre, 6.0)
SCANS = 6
WASHOUT = {"region": KIDNEYS, "value": 0.004, "growth": 0.6}
UPTAKE = {
    "center": list(TUMOUR.centre),
    "radius": TUMOUR.radius,
    "value": 0.01,
    "course": [[0, 0.05], [2, 0.7], [SCANS - 1, 1.0]],
}


def configured(name, **sections):
    return Config.model_validate(tomllib.loads(config_path(name).read_text("utf-8")) | sections)


def solved(solver, scans):
    return [
        solver.solve(scan.readings, scan.excitation, scan=ScanInfo(started=60.0 * number))
        for number, scan in enumerate(scans)
    ]


def saved(results, folder, series=True):
    for number, result in enumerate(results):
        save_result(result, folder / f"{number}.h5", series=series)
    return folder


def curve_errors(model, scanner, method, folder):
    """The largest errors of the organ's and the tumour's curves, over their true peaks."""
    scans = [scanner.record(number) for number in range(SCANS)]
    true = np.array([scan.metadata["amounts"] for scan in scans])
    measured = measure_results(saved(solved(Solver(model, method), scans), folder), [AROUND_TUMOUR])
    true = true[:, [0, 0, 1]]
    pairs = [(scan.regions[str(KIDNEYS)], scan.regions["ball 1"]) for scan in measured]
    found = [(organ.amount, organ.amount_sharp, ball.amount) for organ, ball in pairs]
    return np.abs(found - true).max(axis=0) / true.max(axis=0)
