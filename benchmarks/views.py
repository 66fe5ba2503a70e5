"""What a stage's views cost, and how well lines of light image the mouse.

The scanners are those of the third-party data's `lab/`, or else the bundled ones.
"""

import argparse
import os
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tifffile

from benchmarks.latency import streamed
from benchmarks.releases import THIS, settings_of
from benchmarks.report import table
from reconstruction import Method, Solver, build_model, load_config
from reconstruction.analysis.scores import score_result
from reconstruction.model.result import ScanInfo
from reconstruction.setup.config import Config
from simulator import SimulatedScanner
from tests.problems import bundled

_CAMERA = {"noise": {"camera": {"peak": 30_000}}}


def scanners():
    """The settings of a scanner with one view, and of one with a stage."""
    lab = Path(os.environ.get("FLUOSTREAM_TEST_DATA", "")).absolute() / "lab"
    if lab.is_dir():
        return [settings_of(load_config(lab / f"{name}.toml")) for name in ("moved", "turning")]
    return [settings_of(bundled(name)) for name in ("mouse", "mouse-rotating")]


def latency(settings, model):
    """The median time from the last frame to the linear image, in ms."""
    phantom = [item.model_dump(exclude_unset=True) for item in bundled("mouse").phantom]
    config = Config.model_validate(settings | _CAMERA | {"phantom": phantom})
    scan = SimulatedScanner(config).record()
    channels = [np.ascontiguousarray(frames.T) for frames in (scan.readings, scan.excitation)]
    return np.median(streamed(model, [channels] * 8, "--no-preview")[0])


def costs(folder, turns):
    single, turning = scanners()
    angles = np.arange(0.0, 360, 10).tolist()
    many = turning | {"stage": turning["stage"] | {"angles": angles}}
    rows, path = [], folder / "model.hdf5"
    for settings in (single, turning, many):
        built = min((THIS.build(settings, path) for _ in range(turns)), key=lambda b: b["seconds"])
        views = len(settings["stage"]["angles"]) if "stage" in settings else 1
        sizes = [built[key] for key in ("sources", "rank", "seconds", "gb", "mb")]
        rows.append([views, *sizes, latency(settings, path)])
    table("Views", ["views", "frames", "rank", "build s", "GB", "file MB", "latency ms"], rows)


def lines(folder, turns):
    """Twelve lines across the mouse, with data from a finer mesh."""
    mouse = bundled("mouse")
    pictures = np.zeros((12, 12, 61), np.uint8)
    pictures[np.arange(12), np.arange(12)] = 1
    tifffile.imwrite(folder / "lines.tif", pictures, photometric="minisblack")
    settings = mouse.model_dump(mode="json", exclude_unset=True) | _CAMERA
    settings["sources"] |= {
        "kind": "pattern",
        "count": [61, 12, 1],
        "file": str(folder / "lines.tif"),
    }
    finer = settings | {"mesh": settings["mesh"] | {"spacing": 0.8}}
    scan = SimulatedScanner(Config.model_validate(finer)).record()
    solver = Solver(build_model(Config.model_validate(settings)), Method(nonnegative=True))
    about = ScanInfo(metadata={"phantom": scan.metadata["phantom"]})
    result = solver.solve(scan.readings, scan.excitation, scan=about)
    rows = [[score.name, score.miss, score.dice, score.amount] for score in score_result(result)]
    table("Twelve lines of light", ["target", "miss, mm", "Dice", "amount"], rows)
    print(*result.warnings, sep="\n")


if __name__ == "__main__":
    parts = {"costs": costs, "lines": lines}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--turns", type=int, default=1, help="of each build; the best counts")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    with TemporaryDirectory() as scratch:
        for part in given.parts:
            parts[part](Path(scratch), given.turns)
