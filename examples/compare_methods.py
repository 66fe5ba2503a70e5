"""Solve one simulated scan in four ways, and score each image against the truth."""

from pathlib import Path

import fluostream as fs

config = Path(__file__).parents[1] / "configs/mouse-coarse.toml"
methods = {
    "linear": fs.Method(),
    "non-negative": fs.Method(nonnegative=True),
    "sparse": fs.Method(prior="sparse"),
    "total variation": fs.Method(prior="tv"),
}

model = fs.build_model(config)
scanner = fs.SimulatedScanner(config)
scan = scanner.record()
first = fs.Solver(model).solve(scan.readings, scan.excitation)
# The scores take the true targets from the result's metadata.
first.scan.metadata.update(scan.metadata)

scores = {}
for name, method in methods.items():
    # A result keeps its compressed scan, so the frames are not needed again.
    scores[name] = fs.score_result(fs.Solver(model, method).redo(first))
    for score in scores[name]:
        print(
            f"{name:16} {score.name}: miss {score.miss:.1f} mm, Dice {score.dice:.2f}, "
            f"amount {score.amount:.0%}"
        )
