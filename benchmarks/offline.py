"""Builds of the discs against one T(c) and the paper's algorithm as printed."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import baselines
from benchmarks.releases import THIS, settings_of
from benchmarks.report import isolated, table
from tests.problems import disc


def printed(config, superlu):
    baselines.as_printed(config, superlu)


def against_printed(level, ours):
    rows = []
    for name, superlu in (("SuperLU", True), ("fluostream's", False)):
        seconds, memory, _ = isolated(printed, disc(level), superlu)
        rows.append([name, memory, seconds, seconds / ours])
    table(f"As printed, disc, level {level}", ["sparse solver", "GB", "s", "/ our build"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--levels", type=int, nargs="+", default=[3, 4], help="of disc")
    parser.add_argument("--published", type=int, nargs="*", default=[3], help="of disc-published")
    parser.add_argument("--printed", action="store_true", help="the paper's, at the first level")
    arguments = parser.parse_args()
    configs = {f"disc, level {level}": disc(level) for level in arguments.levels}
    configs |= {f"disc-published, level {n}": disc(n, published=True) for n in arguments.published}
    rows, times = [], []
    with TemporaryDirectory() as scratch:
        for name, config in configs.items():
            ours = THIS.build(settings_of(config), Path(scratch, "model.hdf5"))
            evaluation = baselines.evaluation_seconds(ours["nodes"], ours["sources"])
            sizes = [ours[key] for key in ("nodes", "rank", "share", "gb", "seconds")]
            rows.append([name, *sizes, ours["seconds"] / evaluation])
            times.append(ours["seconds"])
    headings = ["problem", "nodes", "rank", "bound / δ", "GB", "s", "/ one T(c)"]
    table("Build", headings, rows)
    if arguments.printed:
        against_printed(arguments.levels[0], times[0])
