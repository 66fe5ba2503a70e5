"""The online stage against conjugate gradients on T_KK, for the same image, at level 3."""

from benchmarks import baselines
from benchmarks.report import median_seconds, table
from reconstruction import Method, Solver, build_model
from reconstruction.setup.problem import make_problem
from simulator import SimulatedScanner
from tests.problems import disc

ALPHA = 1e-8

if __name__ == "__main__":
    config = disc(3)
    model, readings = build_model(config), SimulatedScanner(config).record().readings
    solver, modes = Solver(model, Method(alpha=ALPHA)), model.compression
    result = solver.solve(readings)
    tensor = baselines.fields(
        make_problem(config), (modes.space.source_modes, modes.space.detector_modes)
    )
    ours, rows = median_seconds(lambda: solver.redo(result), 51), []
    for within in (1e-2, 1e-3):
        image = result.concentration[model.support]
        seconds, steps = baselines.cg_seconds(
            tensor, result.compressed.matrix, ALPHA, image, within
        )
        rows.append([within, steps, seconds, 1e3 * ours, seconds / ours])
    table("From M_KK to the image", ["CG stops within", "steps", "CG s", "ours ms", "ratio"], rows)
