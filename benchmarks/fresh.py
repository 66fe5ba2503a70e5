"""Time one task in a fresh process, and print the figures as JSON.

It uses only what every release offers, so that the same code times this tree and an earlier one.
"""

import json
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import reconstruction
from reconstruction.model.result import ScanInfo


def timed(work, *arguments):
    """Returns the seconds taken and the result."""
    start = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - start, result


def peak_gb():
    """Linux hands a parent's peak on to its child, except in /proc."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def build(config, path):
    """From the files to the file."""
    taken, model = timed(reconstruction.build_model, config, path)
    return {
        "seconds": taken,
        "gb": peak_gb(),
        "mb": Path(path).stat().st_size / 1e6,
        "nodes": len(model.scene.mesh.points),
        "sources": model.shape[1],
        "terms": len(getattr(model.reduced, "mixing", ())),
        "rank": model.reduced.rank,
        "share": model.certificate.error_bound / model.certificate.tolerance,
    }


def solve(path, excitation, scans, keys):
    """For each scan in turn, the time of its linear image and what `Method(**keys)` adds."""
    solver = reconstruction.Solver(reconstruction.load_model(path))
    excitation = np.load(excitation)
    linear, refined = solver.method, reconstruction.Method(**keys)
    times = {"linear": [], "added": []}
    for scan in scans:
        taken, result = timed(solver.solve, np.load(scan), excitation)
        times["linear"].append(taken)
        if keys:
            again = timed(solver.redo, result)[0]
            solver.method = refined
            times["added"].append(timed(solver.redo, result)[0] - again)
            solver.method = linear
    return times


def images(path, excitation, scan, dark, image):
    """The ms of a scan, of it at 2.5 times the exposure, and of a preview. Saves the image."""
    model = reconstruction.load_model(path)
    excitation, counts = np.load(excitation), np.load(scan)
    saturated = np.clip(dark + 2.5 * (counts - float(dark)), 1, 65535).astype(np.uint16)
    np.save(image, reconstruction.Solver(model).solve(counts, excitation).concentration)
    figures = {
        name: min(
            timed(reconstruction.Solver(model).solve, frames, excitation)[0] for _ in range(3)
        )
        for name, frames in (("a scan", counts), ("a heavily saturated scan", saturated))
    }
    solver, sources, previews = reconstruction.Solver(model), counts.shape[1], []
    for count in range(sources // 8, sources, sources // 8):
        absent = np.broadcast_to(np.arange(sources) >= count, counts.shape)
        so_far = model.tally(np.ma.array(counts, mask=absent), excitation)
        previews.append(timed(solver.draft, so_far, ScanInfo(status="running"))[0])
    figures["a preview"] = np.median(previews)
    return {name: 1e3 * seconds for name, seconds in figures.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    task, arguments = sys.argv[1], json.loads(sys.argv[2])
    figures = {"build": build, "solve": solve, "images": images}[task](*arguments)
    print(json.dumps(figures | {"tree": str(Path(reconstruction.__file__).parents[1])}))
