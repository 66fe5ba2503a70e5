"""Each method's miss, Dice, amount and time on the bundled mouse, with data from another mesh.

The priors were designed on the seeds 0 to 11. Arguments: the number of seeds, and the first.
"""

import sys
import tomllib
import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from benchmarks.report import median_seconds, table, timed
from reconstruction import Method, Solver, build_model
from reconstruction.analysis.scores import cell_target, score_image, shape_target
from reconstruction.building.smooth import background_tables, with_smooth_parts
from reconstruction.core.threads import serial_blas
from reconstruction.forward.fields import factorise
from reconstruction.setup.config import Config
from reconstruction.setup.problem import make_problem, memory_of
from reconstruction.setup.simulation_config import Inclusion
from simulator import SimulatedScanner
from simulator.phantom import Body

MOUSE = Path(__file__).parents[1] / "configs" / "mouse.toml"
DATA_SPACING = 0.8
METHODS = {
    "linear": Method(),
    "non-negative": Method(nonnegative=True),
    "sparse": Method(prior="sparse"),
    "tv": Method(prior="tv"),
    "background": Method(background=True),
    "regions": Method(prior="regions"),
    "regions, non-negative": Method(prior="regions", nonnegative=True),
}
# The corners of the part of the trunk that the laser crosses.
LOW, HIGH = np.array([12.0, 46.0, 7.0]), np.array([24.0, 68.0, 13.0])
LIVER, STOMACH, KIDNEYS = 6, 7, 9


@dataclass(frozen=True)
class Bench:
    """The model's mesh and regions for the scores, and the simulator's for the data."""

    scene: object
    body: Body

    def ball(self, center, radius, value):
        """Like `organ` and `disc`: the values on the simulator's nodes, and the target."""
        values = value * self.body.form(Inclusion(center=center.tolist(), radius=radius))
        return values, shape_target(self.scene.mesh, center, radius, value)

    def organ(self, region, value):
        values = value * self.body.form(Inclusion(region=int(region)))
        return values, self._target(self.scene.regions == region, values, "organ")

    def disc(self, center, normal, radius, thickness, value):
        def inside(points):
            heights = (points - center) @ normal
            across = np.sum((points - center) ** 2, axis=1) - heights**2
            return (np.abs(heights) <= thickness / 2) & (across <= radius**2)

        mesh, values = self.scene.mesh, value * inside(self.body.mesh.points)
        return values, self._target(inside(mesh.points[mesh.cells].mean(axis=1)), values, "disc")

    def _target(self, cells, values, name):
        amount = self.body.mesh.lumped_mass @ values
        return cell_target(self.scene.mesh, cells, values.max(), name=name, amount=amount)


def small_balls(bench, rng):
    """Three, of radius 1 to 1.5 mm, at least 8 mm apart."""
    while True:
        centers = rng.uniform(LOW, HIGH, (3, 3))
        if np.linalg.norm(centers - np.roll(centers, 1, axis=0), axis=1).min() >= 8:
            return [bench.ball(c, rng.uniform(1, 1.5), rng.uniform(0.01, 0.03)) for c in centers]


def flat_target(bench, rng):
    """A tilted disc, 10 to 14 mm across and 3 to 5 mm thick."""
    center = (LOW + HIGH) / 2 + rng.uniform(-1, 1, 3) * [2, 6, 1.5]
    normal = np.append(rng.uniform(-0.3, 0.3, 2), 1)
    size = rng.uniform(5, 7), rng.uniform(3, 5)
    return [bench.disc(center, normal / np.linalg.norm(normal), *size, rng.uniform(5e-4, 2e-3))]


def organ_and_ball(bench, rng):
    """A ball of radius 2 mm whose edge is 2 to 4 mm from a glowing organ."""
    organ = bench.organ(rng.choice([LIVER, STOMACH, KIDNEYS]), rng.uniform(5e-4, 2e-3))
    mesh, distances = bench.scene.mesh, organ[1].distances
    centers = mesh.points[mesh.cells].mean(axis=1)
    lit = ((centers >= LOW) & (centers <= HIGH)).all(axis=1)
    gaps = KDTree(centers[distances == 0]).query(centers[lit])[0] - 2
    center = rng.choice(centers[lit][(gaps >= 2) & (gaps <= 4)])
    return [organ, bench.ball(center, 2.0, rng.uniform(0.005, 0.01))]


CASES = {"small balls": small_balls, "flat target": flat_target, "organ and ball": organ_and_ball}


def scans(model, settings, seeds):
    """Yields the name of a case, its linear result and its targets."""
    config = Config.model_validate(settings | {"mesh": {"shape": "mouse", "spacing": DATA_SPACING}})
    fine, scanner, solver = make_problem(config), SimulatedScanner(config), Solver(model)
    bench = Bench(model.scene, Body(fine.mesh, fine.regions, averaged=True))
    for number, (name, case) in enumerate(CASES.items()):
        for seed in seeds:
            parts, targets = zip(*case(bench, np.random.default_rng([seed, number])), strict=True)
            scan = scanner.record(len(CASES) * seed + number, lambda _, parts=parts: sum(parts))
            yield name, solver.solve(scan.readings, scan.excitation), targets


def measure(model, recorded):
    """Rows of scores by case, target and method. Every solver is new, so no start is warm."""
    found = defaultdict(list)
    for case, linear, targets in recorded:
        for name, method in METHODS.items():
            seconds, result = timed(Solver(model, method).redo, linear)
            for score in score_image(model.scene.mesh, result.concentration, targets):
                found[case, score.name, name].append(
                    [score.miss, score.dice, score.amount, seconds]
                )
    for case, target in dict.fromkeys(key[:2] for key in found):
        plain = np.array(found[case, target, "non-negative"])[:, 1]
        for name in METHODS:
            miss, dice, amount, seconds = np.transpose(found[case, target, name])
            yield [
                *(case, target, name, miss.mean(), dice.mean()),
                f"{(dice > plain).sum()} of {len(dice)}",
                f"{amount.min():.2f} to {amount.max():.2f}",
                np.median(seconds),
            ]


def background_costs(config, seconds, model, linear):
    """Its time over that of `sparse` on this scan, and what it and the intervals add to a build."""
    solving = [
        median_seconds(lambda name=name: Solver(model, METHODS[name]).redo(linear), 5)
        for name in ("background", "sparse")
    ]
    problem = make_problem(config)
    factors = factorise(problem, memory_of(config))
    first, tables = timed(
        background_tables, problem, factors, model.compression.preprocessing.excitation
    )
    intervals, smooth = (
        median_seconds(lambda given=given: with_smooth_parts(model, problem, config, given), 3)
        for given in (None, tables)
    )
    rest = seconds - first - smooth
    return [solving[0] / solving[1], (first + smooth - intervals) / rest, intervals / rest]


def main(count=5, first=200):
    settings = tomllib.loads(MOUSE.read_text())
    config = Config.model_validate(settings)
    with warnings.catch_warnings(action="ignore"):
        seconds, model = timed(build_model, config)
        recorded = list(scans(model, settings, range(first, first + count)))
        rows = list(measure(model, recorded))
        with serial_blas():
            costs = background_costs(config, seconds, model, recorded[0][1])
    headings = ["case", "target", "method", "mean miss, mm", "mean Dice"]
    headings += ["Dice above non-negative", "amount over true", "median s"]
    table(f"Priors at their automatic strength, {count} seeds", headings, rows)
    headings = ["time over that of sparse", "share added to the build", "and by the intervals"]
    table("The cost of --background", headings, [costs])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
