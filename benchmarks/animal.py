"""One animal from its files to a report: `run`, against release 2's four commands.

    python -m benchmarks.animal LAB [--other CHECKOUT] [--turns 3]

LAB has moved.toml, its CT and its frames. Release 2 knows no threshold, lens or exposure, so both
are also given a label volume of the same body, and release 2 a configuration without those keys.
It needs a system with `wait4`.
"""

import argparse
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import tomlkit

from benchmarks.releases import LAST_RELEASE, ROOT, checkout


def write_labels(config, path):
    import nibabel

    from reconstruction import load_config
    from reconstruction.setup.body import from_volume

    section = load_config(config).mesh
    volume, _ = from_volume(section.file, section, set())
    nibabel.save(nibabel.Nifti1Image(volume.labels.astype("u1"), volume.affine), path)


def with_labels(config, folder):
    """The configurations of this tree and of release 2 that name the label volume."""
    # In a process of its own, since Linux hands a parent's peak memory on to its children.
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        pool.submit(write_labels, config, folder / "labels.nii.gz").result()
    settings = tomlkit.parse(config.read_text("utf-8"))
    settings["mesh"] = {"file": "labels.nii.gz"}
    (folder / "labels.toml").write_text(tomlkit.dumps(settings), "utf-8")
    del settings["detectors"]["distance"], settings["readings"]["exposure_ms"]
    (folder / "other.toml").write_text(tomlkit.dumps(settings), "utf-8")
    return folder / "labels.toml", folder / "other.toml"


def timed(tree, commands, folder):
    """Seconds, CPU seconds and the peak memory in GB of the commands, one after another."""
    start, cpu, peak = time.perf_counter(), 0.0, 0.0
    environment = os.environ | {"PYTHONPATH": str(tree)}
    for command in commands:
        line = [sys.executable, "-P", "-m", "fluostream", *map(str, command)]
        with (folder / "log").open("wb") as log:
            process = subprocess.Popen(line, cwd=folder, env=environment, stdout=log, stderr=log)
            _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            sys.exit((folder / "log").read_text(errors="replace"))
        cpu += usage.ru_utime + usage.ru_stime
        peak = max(peak, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9)
    return time.perf_counter() - start, cpu, peak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lab", type=Path)
    parser.add_argument("--other", type=Path, help="a checkout; by default release 2")
    parser.add_argument("--turns", type=int, default=3)
    given = parser.parse_args()
    lab = given.lab.resolve()
    emission, excitation = lab / "moved-emission.tif", lab / "moved-excitation.tif"
    scan = [emission, "--excitation", excitation]
    with TemporaryDirectory() as scratch:
        other = given.other.resolve() if given.other else checkout(LAST_RELEASE, Path(scratch)).tree
        labels, without_keys = with_labels(lab / "moved.toml", Path(scratch))
        separate = [
            ["calibrate", without_keys, excitation, "-o", "fitted.toml"],
            ["build", "fitted.toml", "-o", "model.hdf5"],
            ["solve", "model.hdf5", *scan, "--nonnegative", "-o", "result.h5"],
            ["export", "result.h5", "-o", "image.nii.gz"],
        ]
        from_ct = [["run", lab / "moved.toml", *scan, "--out", "ct"]]
        entrants = {
            "the other checkout's four commands, from labels": (other, separate),
            "run, from labels": (ROOT, [["run", labels, *scan, "--out", "labels"]]),
            "run, from the CT": (ROOT, from_ct),
            "run again, with a new ball": (ROOT, [[*from_ct[0], "--ball", "15,49,11,5"]]),
        }
        figures = {name: [] for name in entrants}
        for _ in range(given.turns):
            with TemporaryDirectory(dir=scratch) as folder:
                for name, (tree, commands) in entrants.items():
                    figures[name].append(timed(tree, commands, Path(folder)))

    from benchmarks.report import table

    best = {name: min(turns) for name, turns in figures.items()}
    reference = next(iter(best.values()))[0]
    rows = [[name, *found, found[0] / reference] for name, found in best.items()]
    headings = ["", "seconds", "CPU seconds", "peak GB", "share of the first"]
    table(f"The moved mouse, best of {given.turns} turns", headings, rows)


if __name__ == "__main__":
    main()
