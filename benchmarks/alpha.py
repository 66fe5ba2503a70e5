"""Each rule for α against the best α, and what non-negativity gains and costs."""

import numpy as np

from benchmarks.report import table, timed
from reconstruction import Method, Solver
from reconstruction.online.method import RULES
from tests.alpha_cases import GEOMETRIES, cases, error, excess_error


def constraint(model, readings, truth):
    """The non-negative image's error and time, each over the linear image's."""
    solver, found = Solver(model), []
    result = solver.solve(readings)
    for solver.method in (Method(), Method(nonnegative=True)):
        seconds, image = timed(solver.redo, result)
        found.append([seconds, error(image, truth)])
    return found[1][0], *np.divide(found[1], found[0])


if __name__ == "__main__":
    ratios, rows = [], []
    for name in GEOMETRIES:
        measured = [
            (excess_error(*case[1:], RULES), constraint(*case[1:])) for case in cases(0, [name])
        ]
        ratios += [ratio for ratio, _ in measured]
        seconds, cost, gain = np.median([numbers for _, numbers in measured], axis=0)
        rows.append([name, gain, cost, 1e3 * seconds])
    summary = zip(RULES, np.median(ratios, axis=0), np.max(ratios, axis=0), strict=True)
    table(f"Error over the best α's, {len(ratios)} cases", ["rule", "median", "worst"], summary)
    table("Non-negative over linear, medians", ["geometry", "error", "time", "ms"], rows)
