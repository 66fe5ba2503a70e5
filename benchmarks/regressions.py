"""This tree against an earlier commit, in turns: builds, previews, saturated scans and the image.

It is for contributors, before a release. The manual's figures have outside references instead.
"""

import argparse
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import mouse_files
from benchmarks.releases import LAST_RELEASE, THIS, checkout, settings_of
from benchmarks.report import table
from tests.problems import disc


def in_turns(releases, task, turns):
    """Each release's best figures over the turns. `task(release, name)` gives them."""
    rounds = [[task(release, name) for name, release in releases.items()] for _ in range(turns)]
    return [
        {key: min(figures[key] for figures in runs) for key in runs[0]}
        for runs in zip(*rounds, strict=True)
    ]


def compare(title, figures, keys):
    ours, earlier = figures
    rows = [[key, ours[key], earlier[key], earlier[key] / ours[key]] for key in keys]
    table(title, ["", "this tree", "earlier", "earlier / this tree"], rows)


def builds(releases, title, settings, folder, turns):
    def build(release, name):
        return release.build(settings, folder / f"{name}.hdf5")

    compare(title, in_turns(releases, build, turns), ["seconds", "gb", "rank"])


def of_mouse(releases, folder, turns):
    mouse = mouse_files.find_mouse(None, folder)
    builds(releases, f"The build of the {mouse.name}", mouse.settings, folder, turns)
    excitation, (scan,) = mouse_files.matrices(mouse, folder, 1)
    dark = mouse.settings["readings"]["dark"]

    def images(release, name):
        files = folder / f"{name}.hdf5", excitation, scan
        return release.run("images", *files, dark, folder / f"{name}.npy")

    figures = in_turns(releases, images, turns)
    compare("Its images, in ms", figures, figures[0])
    ours, earlier = (np.load(folder / f"{name}.npy") for name in releases)
    print(f"\nThe images differ by {np.linalg.norm(ours - earlier) / np.linalg.norm(earlier):.2g}.")


def of_disc(releases, folder, turns):
    builds(releases, "The build of the disc at level 5", settings_of(disc(5)), folder, turns)


if __name__ == "__main__":
    parts = {"mouse": of_mouse, "disc": of_disc}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts, nargs="?", default="mouse")
    parser.add_argument("--commit", default=LAST_RELEASE)
    parser.add_argument("--turns", type=int, default=3)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    with TemporaryDirectory() as scratch:
        both = {"ours": THIS, "earlier": checkout(given.commit, Path(scratch))}
        parts[given.part](both, Path(scratch), given.turns)
