"""The 3D slab, and a small one against the dense route of redbirdpy."""

import argparse
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from benchmarks.latency import latencies
from benchmarks.releases import THIS, settings_of
from benchmarks.report import median_seconds, table
from reconstruction import Method, Solver, build_model
from simulator import SimulatedScanner
from tests.problems import bundled


def full_size(spacing, scans):
    def slab(tolerance):
        return bundled(
            "slab", mesh={"spacing": spacing}, reduction={"relative_tolerance": tolerance}
        )

    readings, rows = SimulatedScanner(slab(1e-2)).record().readings, []
    with TemporaryDirectory() as scratch:
        for tolerance in (1e-2, 1e-3):
            ours = THIS.build(settings_of(slab(tolerance)), Path(scratch, "ours.hdf5"))
            sizes = [ours[key] for key in ("terms", "rank", "gb", "seconds")]
            row = [tolerance, *sizes, None, None]
            if scans:
                found = latencies(Path(scratch, "ours.hdf5"), readings, scans=scans)[0]
                row[-2:] = np.percentile(found, [50, 95])
            rows.append(row)
    jacobian = 8e-9 * readings.size * ours["nodes"]
    headings = ["tolerance", "terms", "rank", "GB", "build s"]
    title = f"256 × 1,024 optodes; the dense Jacobian has {jacobian:.0f} GB"
    table(title, [*headings, "median ms", "95% ms"], rows)


def small(tolerance):
    def grid(z):
        corners = {"start": [5.0, 5.0, z], "stop": [35.0, 35.0, z]}
        return {"kind": "grid", "count": [7, 7, 1], "direction": None, **corners}

    return bundled(
        "slab",
        mesh={"spacing": 1.8},
        optics={"excitation": {"mua": 0.01, "musp": 1.0, "boundary": "haskell"}},
        sources=grid(0.0),
        detectors=grid(15.0) | {"depth": 1.0},
        reduction={"relative_tolerance": tolerance},
    )


def redbird_jacobian(scene):
    """By nodes. With one medium it is, up to its sign, the Jacobian of fluorescence too."""
    import redbirdpy

    up = np.array([0.0, 0.0, 1.0])
    setting = {
        "node": scene.mesh.points,
        "elem": scene.mesh.cells + 1,
        "seg": np.ones(len(scene.mesh.cells), int),
        "prop": np.array([[0, 0, 1, 1], [0.01, 1.0, 0, 1.37]]),
        "srcpos": scene.source_positions - up,
        "srcdir": up,
        "detpos": scene.detector_positions + up,
        "detdir": -up,
        "omega": 0,
    }
    setting, pairs = redbirdpy.meshprep(setting)
    fields = redbirdpy.runforward(setting)[1]
    return -redbirdpy.jac(pairs, fields, setting["deldotdel"], setting["elem"], setting["evol"])[0]


def dense_route(model, readings):
    """redbirdpy's set-up in seconds without and with numba, and a cached inverse's per scan."""
    import redbirdpy

    data, root = readings.ravel(), np.sqrt(model.norm_weights)
    alpha, seconds = 1e-4 * model.certificate.operator_norm**2, []
    jacobian = redbird_jacobian(model.scene)[:, model.support] / root
    solving = median_seconds(lambda: redbirdpy.reginv(jacobian, data, alpha), 3)
    for redbirdpy.forward.HAS_NUMBA in (False, True):
        seconds.append(solving + median_seconds(lambda: redbird_jacobian(model.scene), 3))
    factor = cho_factor(jacobian @ jacobian.T + alpha * np.eye(len(data)))
    inverse = np.ascontiguousarray(cho_solve(factor, jacobian).T / root[:, None])
    return *seconds, median_seconds(lambda: inverse @ data, 101)


def against_dense():
    scanner, model, rows = SimulatedScanner(small(1e-2)), build_model(small(1e-2)), []
    readings, theirs = scanner.record().readings, redbird_jacobian(model.scene) @ scanner.truth()
    mismatch = np.linalg.norm(theirs - readings.ravel()) / np.linalg.norm(readings)
    plain, compiled, product = dense_route(model, readings)
    for tolerance in (1e-2, 1e-3):
        seconds = median_seconds(partial(build_model, small(tolerance)), 5)
        solver = Solver(
            build_model(small(tolerance)), Method(alpha=1e-4 * model.certificate.operator_norm**2)
        )
        scan = median_seconds(partial(solver.solve, readings), 101)
        rows.append(
            [tolerance, seconds, plain / seconds, compiled / seconds, 1e3 * scan, product / scan]
        )
    title = (
        f"49 × 49 optodes, {len(scanner.truth()):,} nodes; the readings differ by {mismatch:.1%}"
    )
    headings = [
        "tolerance",
        "build s",
        "redbirdpy / ours",
        "with numba",
        "scan ms",
        "inverse / ours",
    ]
    table(title, headings, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spacing", type=float, default=1.0, help="of the full slab, in mm")
    parser.add_argument("--scans", type=int, default=15, help="for the latency; 0 leaves it out")
    parser.add_argument("--dense", action="store_true", help="only the small slab and redbirdpy")
    arguments = parser.parse_args()
    if arguments.dense:
        against_dense()
    else:
        full_size(arguments.spacing, arguments.scans)
