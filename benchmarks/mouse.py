"""A mouse under a camera: the build and each image, against a matrix-free solve.

The mouse is the atlas where FLUOSTREAM_TEST_DATA has it, and else the bundled one.
"""

import argparse
import warnings
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import matrix_free, mouse_files
from benchmarks.releases import THIS
from benchmarks.report import isolated, table
from reconstruction import Solver, load_model
from reconstruction.online.method import PRIORS
from reconstruction.store.scan_file import read_scan_for

_SCANS = 21
_SIZES = {"s": "seconds", "GB": "gb", "file MB": "mb", "nodes": "nodes"}
_SIZES |= {"terms": "terms", "rank": "rank"}


class Bench:
    """Each public method is a part. What several need is measured once."""

    def __init__(self, mouse, folder, growth):
        self._mouse, self._folder, self._growth = mouse, folder, growth
        self._path = folder / "model.hdf5"
        self._built = THIS.build(mouse.settings, self._path)
        self._excitation, self._scans = mouse_files.matrices(mouse, folder, _SCANS)

    def build(self):
        self._builds(f"The build of the {self._mouse.name}", {"ours": self._built})
        headings = ["steps", "distance from our image", "s", "our build / that"]
        row = [*self._matrix_free, self._built["seconds"] / self._matrix_free[-1]]
        table("Matrix-free, from the files to nearly our image", headings, [row])

    def scans(self):
        linear, added = (1e3 * np.array(self._images[key]) for key in ("linear", "added"))
        rows = [
            [name, times[0], *np.percentile(times[1:], [50, 95])]
            for name, times in (("Solver.solve", linear), ("non-negative, on top", added))
        ]
        headings = ["", "first ms", "then median ms", "95% ms"]
        table("Scans whose saturated pixels are new", headings, rows)

    def priors(self):
        rows, baseline = [], self._matrix_free[-1]
        for prior in PRIORS:
            times = self._solve(1, prior=prior)
            seconds = times["linear"][0] + times["added"][0]
            rows.append([prior, seconds, seconds / baseline])
        table("Priors, on a solver's first scan", ["prior", "s", "/ matrix-free"], rows)

    def frames(self):
        camera = self._mouse.settings["detectors"]
        large = self._mouse.changed("detectors", count=[512, 1024, 1])
        built = THIS.build(large, self._folder / "large.hdf5")
        usual = " × ".join(map(str, camera["count"][:2]))
        self._builds("Larger frames", {usual: self._built, "512 × 1,024": built})

    def nodes(self):
        nodes = self._growth * self._built["nodes"]
        spacing = (load_model(self._path).scene.mesh.volumes.sum() / nodes) ** (1 / 3)
        settings = self._mouse.settings | {"mesh": self._mouse.anatomy | {"spacing": spacing}}
        built = THIS.build(settings, self._folder / "large.hdf5")
        self._builds("More nodes", {"as it is": self._built, f"spacing {spacing:.2f} mm": built})

    @cached_property
    def _images(self):
        return self._solve(_SCANS, nonnegative=True)

    @cached_property
    def _matrix_free(self):
        model, stacks = load_model(self._path), (self._mouse.emission, self._mouse.excitation)
        scan = read_scan_for(model.compression, *stacks)
        result = Solver(model).solve(scan.readings, scan.excitation)
        config = self._path.with_suffix(".toml")
        iterates = isolated(matrix_free.solve, config, self._path, *stacks, result.fit.alpha)[2]
        return iterates.nearest(result.concentration[model.support])

    def _solve(self, count, **keys):
        return THIS.run("solve", self._path, self._excitation, self._scans[:count], keys)

    def _builds(self, title, builds):
        rows = []
        for name, built in builds.items():
            ratios = [built[key] / self._built[key] for key in ("seconds", "gb")]
            rows.append([name, *(built[key] for key in _SIZES.values()), *ratios])
        table(title, ["", *_SIZES, "s / the first", "GB / the first"], rows)


if __name__ == "__main__":
    parts = ["build", "scans", "priors", "frames", "nodes"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--bundled", choices=["mouse", "mouse-coarse"], help="and not the atlas")
    parser.add_argument("--growth", type=float, default=10, help="of the nodes, in that part")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with TemporaryDirectory() as scratch:
        found = mouse_files.find_mouse(arguments.bundled, Path(scratch))
        bench = Bench(found, Path(scratch), arguments.growth)
        for part in arguments.parts:
            getattr(bench, part)()
