"""The memory and time of solving from large stacks, as their number of frames grows."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.report import isolated, table
from reconstruction import Solver, build_model, load_model
from reconstruction.store.scan_file import read_scan_for, solve_scan
from tests.soak import camera_config


def solve(model_path, stack):
    model = load_model(model_path)
    solve_scan(Solver(model), read_scan_for(model.compression, stack, stack))


if __name__ == "__main__":
    side, rows = int(sys.argv[1]) if sys.argv[1:] else 2048, []
    frame = np.random.default_rng(0).integers(2000, 60000, (side, side), np.uint16)
    with tempfile.TemporaryDirectory() as folder:
        model, stack = Path(folder, "model.hdf5"), Path(folder, "stack.tif")
        for beams in (4, 8, 12):
            build_model(camera_config(side, side, (beams, beams)), model)
            count = beams**2
            pages = (frame for _ in range(count))
            tifffile.imwrite(stack, pages, shape=(count, side, side), dtype="u2")
            seconds, peak, _ = isolated(solve, model, stack)
            rows.append([count, 2 * stack.stat().st_size / 1e6, 1e3 * peak, seconds])
    headings = ["frames in each channel", "stacks, MB", "peak memory, MB", "seconds"]
    table(f"`solve` on two stacks of {side:,} × {side:,}", headings, rows)
