"""Stream a rotating scanner's scans while the scanner and both daemons are killed at random.

The frames have exposures, and travel with keys. No scan may be lost, doubled or wrong, and no frame
that the publisher took may be asked for again.
"""

import argparse
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from reconstruction import build_model
from tests.soak import camera_config, soak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=4, help="pipelines that share the kills")
    arguments = parser.parse_args()
    with TemporaryDirectory() as scratch, ThreadPoolExecutor(arguments.jobs) as pool:
        path = Path(scratch, "model.hdf5")
        build_model(camera_config(128, 128, (3, 2), angles=[0, 20, 180]), path)

        def share(job):
            kills = len(range(job, arguments.kills, arguments.jobs))
            return soak(path, mkdtemp(dir=scratch), kills, [arguments.seed, job])

        outcomes = list(pool.map(share, range(arguments.jobs)))
    struck = sum((outcome.kills for outcome in outcomes), Counter())
    kills = ", ".join(f"{count} of the {name}" for name, count in sorted(struck.items()))
    scans, lost, doubled, frames_lost = (
        sum(getattr(outcome, name) for outcome in outcomes)
        for name in ("scans", "lost", "doubled", "frames_lost")
    )
    print(
        f"{struck.total()} kills ({kills}), {scans} scans: {lost} lost, {doubled} doubled, "
        f"{frames_lost} frames lost, error {max(outcome.error for outcome in outcomes):.1e}"
    )
    raise SystemExit(not all(outcome.clean for outcome in outcomes))


if __name__ == "__main__":
    main()
