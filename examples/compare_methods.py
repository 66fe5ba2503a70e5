"""Solve one simulated scan in four ways, and score each image against the truth.

fluostream build mouse-coarse -o model.hdf5
fluostream simulate mouse-coarse --record scan.h5
python examples/compare_methods.py model.hdf5 scan.h5
"""

import sys

import fluostream as fs

methods = {
    "linear": fs.Method(),
    "non-negative": fs.Method(nonnegative=True),
    "sparse": fs.Method(prior="sparse"),
    "total variation": fs.Method(prior="tv"),
}

model = fs.load_model(sys.argv[1])
scan = fs.read_scan(sys.argv[2], model.shape)
first = fs.Solver(model).solve(
    scan.readings,
    scan.excitation,
    exposure_ms=scan.exposure_ms,
    excitation_exposure_ms=scan.excitation_exposure_ms,
)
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
