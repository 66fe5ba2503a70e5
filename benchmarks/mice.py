"""Misplaced mice with unknown optics: images before and after `calibrate`, and how far it reaches.

The frames come from a finer mesh, with organs and blotches. The lab knows only the body's shape.
"""

import argparse
import tomllib
import warnings
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tomlkit

from benchmarks.report import table, timed
from reconstruction import FluostreamError, Method, Solver, build_model, load_config
from reconstruction.analysis.scores import ghosts, score_image, shape_target
from reconstruction.calibration.calibrate import calibrate
from reconstruction.geometry.mesh import Mesh
from reconstruction.readers.readings import Scan
from reconstruction.readers.stacks import write_stack
from reconstruction.setup.config import Config
from reconstruction.setup.pose import pose_of
from simulator import SimulatedScanner
from simulator.bench import misplaced

_BUNDLED = Path(__file__).parents[1] / "configs" / "mouse.toml"
_MIDDLE = [18.0, 57.0, 10.5]
_FIRST_SEED = 1001  # the fit was designed on seeds below 100
_FINER = 0.9  # the spacing of the frames' mesh, over that of the lab's
_SCORES = ["miss, mm", "Dice", "amount off by", "ghosts"]


@dataclass(frozen=True)
class Mouse:
    """The `truth`, the `lab`'s configuration file, and a scan with its `excitation`'s file."""

    truth: Config
    lab: Path
    excitation: Path
    scan: Scan

    def calibrated(self):
        """The fitted configuration, and what the calibration found."""
        fitted = self.lab.with_name("fitted.toml")
        found = calibrate(self.lab, self.excitation, fitted)
        return load_config(fitted), found

    def solved(self, model):
        solver = Solver(model, Method(nonnegative=True))
        return solver.solve(self.scan.readings, self.scan.excitation)

    def scores(self, result):
        """The worst miss, the mean Dice, the worst error of an amount, and the ghosts."""
        mesh, image = result.scene.mesh, result.concentration
        balls = [shape_target(mesh, b.center, b.radius, b.value) for b in self.truth.phantom]
        scores = score_image(mesh, image, balls)
        return [
            np.nan_to_num([score.miss for score in scores], nan=np.inf).max(),
            np.mean([score.dice for score in scores]),
            max(abs(score.amount - 1) for score in scores),
            ghosts(mesh, image, balls),
        ]

    def pose_error(self, fitted, mesh: Mesh):
        """How far off a configuration puts the worst target, as the camera sees it."""
        centres = np.array([ball.center for ball in self.truth.phantom])
        errors = pose_of(fitted, mesh)(centres) - pose_of(misplaced(self.truth), mesh)(centres)
        return np.linalg.norm(errors[:, :2], axis=1).max()


def simulate(seed, folder, *, spacing=1.0, phantom=None, shift=None, turn=None, **bench):
    """A seeded mouse, `shift` mm and `turn` degrees off: by default 2 to 4, and 4 to 8.

    `phantom` is a list of tables, and `bench` replaces keys of the truth's [noise.bench].
    """
    rng = np.random.default_rng(seed)
    shift = rng.uniform(2, 4) if shift is None else shift
    turn = rng.uniform(4, 8) if turn is None else turn
    ways = rng.standard_normal((2, 3))
    # A mouse rests on its bed, so it slides more than it rises.
    ways[0, 2] /= 4
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    errors = {
        "shift": (shift * ways[0]).tolist(),
        "turn": (turn * ways[1]).tolist(),
        "beam_offset": [*rng.uniform(-1, 1, 2).tolist(), 0.0],
        "mua_factor": rng.uniform(0.8, 1.4),
        "mua_blotches": 0.3,
        "musp_blotches": 0.1,
    }
    bundled = tomllib.loads(_BUNDLED.read_text(encoding="utf-8"))
    known = {key: bundled[key] for key in ("version", "support", "sources", "readings")}
    known["pose"] = {"center": _MIDDLE}
    known["detectors"] = bundled["detectors"] | {
        "start": [0.15, 29.15, 10.5],
        "stop": [35.85, 86.45, 10.5],
        "count": [120, 192, 1],
        "distance": 150.0,
    }
    truth = Config.model_validate(
        known
        | {
            "mesh": {"shape": "mouse", "spacing": _FINER * spacing},
            "optics": bundled["optics"],
            "phantom": phantom or bundled["phantom"],
            "noise": {"camera": bundled["noise"]["camera"], "seed": seed, "bench": errors | bench},
        }
    )
    known["mesh"] = {"shape": "mouse", "spacing": spacing}
    known["optics"] = {"excitation": {"mua": 0.02, "musp": 0.7}}
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "lab.toml").write_text(tomlkit.dumps(known), encoding="utf-8")
    scanner = SimulatedScanner(truth)
    scan = scanner.record()
    write_stack(folder / "excitation.tif", scan.excitation, scanner.frame_shape)
    return Mouse(truth, folder / "lab.toml", folder / "excitation.tif", scan)


def accuracy(seeds, folder, spacing):
    rows, stages, uncalibrated = [], {"before": [], "after": []}, None
    for seed in seeds:
        mouse = simulate(seed, folder, spacing=spacing)
        uncalibrated = uncalibrated or build_model(mouse.lab)
        before = mouse.solved(uncalibrated)
        stages["before"].append(mouse.scores(before))
        try:
            seconds, (fitted, found) = timed(mouse.calibrated)
        except FluostreamError as error:
            print(f"Seed {seed}: {error}")
            stages["after"].append([np.inf, 0, np.inf, np.inf])
            continue
        after = mouse.solved(build_model(fitted))
        stages["after"].append(mouse.scores(after))
        pose_error = mouse.pose_error(fitted, found.source.mesh)
        warned = [len(before.warnings), len(found.warnings + after.warnings)]
        rows.append(
            [str(seed), pose_error, found.misfit_after, *stages["after"][-1], *warned, seconds]
        )
    headings = ["seed", "pose off by, mm", "misfit", *_SCORES, "warnings before", "after", "s"]
    table("Each mouse after calibration", headings, rows)

    rows = []
    for stage, scores in stages.items():
        worst = np.where([False, True, False, False], np.min(scores, 0), np.max(scores, 0))
        found = sum(score[0] < 1 for score in scores)
        rows.append([f"{stage}: median", *np.median(scores, axis=0), found])
        rows.append([f"{stage}: worst", *worst, None])
    table(f"{len(seeds)} misplaced mice", ["", *_SCORES, "miss by under 1 mm"], rows)


def reach(seeds, folder, spacing, shifts):
    rows = []
    for shift in shifts:
        errors = []
        for seed in seeds:
            mouse = simulate(
                seed + round(100 * shift), folder, spacing=spacing, shift=shift, turn=2 * shift
            )
            try:
                fitted, found = mouse.calibrated()
            except FluostreamError:
                continue
            errors.append(mouse.pose_error(fitted, found.source.mesh))
        right = sum(error < 1 for error in errors)
        counts = [right, len(seeds) - len(errors), len(errors) - right]
        rows.append([shift, 2 * shift, *counts, max(errors, default=None)])
    headings = ["off by, mm", "and degrees", "found to 1 mm", "refused", "wrong", "worst, mm"]
    table("How far off a mouse may lie", headings, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["accuracy", "reach"], default="accuracy")
    parser.add_argument("--mice", type=int, help="12, or for the reach 3 at each distance")
    parser.add_argument("--seed", type=int, default=_FIRST_SEED, help="the first")
    parser.add_argument("--spacing", type=float, default=1.0, help="of the lab's mesh")
    parser.add_argument("--shifts", type=float, nargs="+", default=[6, 9, 12, 15, 20])
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    with TemporaryDirectory() as scratch:
        if given.part == "accuracy":
            accuracy(
                range(given.seed, given.seed + (given.mice or 12)), Path(scratch), given.spacing
            )
        else:
            seeds = range(given.seed, given.seed + (given.mice or 3))
            reach(seeds, Path(scratch), given.spacing, given.shifts)
