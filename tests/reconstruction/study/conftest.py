from dataclasses import replace

import numpy as np
import pytest

from reconstruction import Method, Solver, save_result
from reconstruction.model.result import ScanInfo


@pytest.fixture
def series(box, tmp_path):
    """A folder of three scans, 1, 2 and 3 times as bright, whose names do not sort by time."""
    solver = Solver(box.model, Method(alpha=box.alpha))
    mesh = box.model.scene.mesh
    regions = np.where(mesh.points[mesh.cells].mean(axis=1)[:, 0] < 12, 2, 18)
    results = []
    for file, label, time in (("c", "=1+1", 0), ("a", 'Mäuse, "鼠"', 2.5), ("b", "007", 10)):
        scan = ScanInfo(label=label, started=1_800_000_000 + time)
        result = solver.solve((len(results) + 1) * box.scan.readings, scan=scan)
        results.append(replace(result, scene=replace(result.scene, regions=regions)))
        save_result(results[-1], tmp_path / "series" / f"{file}.h5", series=file != "b")
    return tmp_path / "series", results
