"""The sparse solver against CHOLMOD, on the mouse's system and the loads of its detectors.

CHOLMOD is reached through scikit-sparse, which may be installed for another Python:
`micromamba create -p ENV -c conda-forge scikit-sparse`, and then `--python ENV/bin/python`.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.sparse import save_npz

from benchmarks.mouse_files import find_mouse
from benchmarks.report import table, timed
from reconstruction.core.threads import WORKERS, serial_blas
from reconstruction.forward.dissection import Dissection
from reconstruction.forward.fields import OptodeFields
from reconstruction.forward.multifrontal import Factor
from reconstruction.setup.config import Config
from reconstruction.setup.problem import make_problem

_LOADS, _TURNS = 512, 3
_CHOLMOD = """
import json, time
import numpy as np
from scipy.sparse import csc_matrix, load_npz
from sksparse import cholmod

matrix, loads = csc_matrix(load_npz("matrix.npz")), load_npz("loads.npz").toarray(order="F")
start = time.perf_counter()
if hasattr(cholmod, "cho_factor"):
    solve = cholmod.cho_factor(matrix).solve
else:
    solve = cholmod.cholesky(matrix)
factored = time.perf_counter()
fields = solve(loads)
print(json.dumps([factored - start, time.perf_counter() - factored]))
np.save("fields.npy", fields[:, :8])
"""


@serial_blas()
def ours(matrix, points, optodes):
    """The seconds to order and factorise, and to solve in float64 and in float32; some fields."""
    factoring, factor = timed(lambda: Factor(matrix, Dissection(points, abs(matrix))))
    nodes, units = np.arange(len(points)), np.eye(len(optodes))
    double, fields = timed(OptodeFields(factor, optodes, nodes).apply, units)
    single = timed(OptodeFields(factor.in_single_precision(), optodes, nodes).apply, units)[0]
    return [factoring, double, single], fields[:, :8]


def theirs(python, folder):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": str(WORKERS)}
    done = subprocess.run(
        [python, "-c", _CHOLMOD], cwd=folder, env=environment, capture_output=True
    )
    if done.returncode:
        sys.exit(f"{python} could not run CHOLMOD: {done.stderr.decode().splitlines()[-1]}")
    return json.loads(done.stdout)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", default=sys.executable, help="one that has scikit-sparse")
    python = parser.parse_args().python
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        problem = make_problem(Config.model_validate(find_mouse(None, folder).settings))
        matrix, points = problem.matrices()[0], problem.mesh.points
        optodes = problem.detectors[problem.detectors.live][:_LOADS]
        save_npz(folder / "matrix.npz", matrix)
        save_npz(folder / "loads.npz", optodes.loads)
        turns = [(*ours(matrix, points, optodes), theirs(python, folder)) for _ in range(_TURNS)]
        expected = np.load(folder / "fields.npy")
    mine, cholmod = (np.min([turn[side] for turn in turns], axis=0) for side in (0, 2))
    difference = np.linalg.norm(turns[0][1] - expected) / np.linalg.norm(expected)
    steps = ["ordering and factor", f"{_LOADS} solves", "the same, ours in float32"]
    rows = [[step, a, b, b / a] for step, a, b in zip(steps, mine, cholmod[[0, 1, 1]], strict=True)]
    title = f"{len(points):,} nodes; the solutions differ by {difference:.1g}"
    table(title, ["", "ours, s", "CHOLMOD, s", "CHOLMOD / ours"], rows)
