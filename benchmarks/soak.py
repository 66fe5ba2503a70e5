"""Stream a camera's scans, with keys, while the scanner and both daemons are killed at random.

No scan may be lost, doubled or wrong, and no frame that `send` took may be asked for again.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from reconstruction import build_model
from tests.soak import camera_config, soak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with TemporaryDirectory() as scratch:
        path = Path(scratch, "model.hdf5")
        build_model(camera_config(128, 128), path)
        outcome = soak(path, scratch, arguments.kills, arguments.seed)
    kills = ", ".join(f"{count} of the {name}" for name, count in sorted(outcome.kills.items()))
    print(
        f"{arguments.kills} kills ({kills}), {outcome.scans} scans: {outcome.lost} lost, "
        f"{outcome.doubled} doubled, {outcome.frames_lost} frames lost, error {outcome.error:.1e}"
    )
    raise SystemExit(not outcome.clean)


if __name__ == "__main__":
    main()
