"""Stream scans while the two daemons are killed at random. None may be lost, doubled or wrong."""

import argparse
import threading
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from acquisition import Publisher
from benchmarks.pipeline import Pipeline
from benchmarks.problems import disc
from reconstruction import build_model, load_model


def soak(model_path, folder, kills, seed=0):
    """Returns the numbers of scans sent, lost and doubled, and the worst error of an M_KK."""
    model, rng = load_model(model_path), np.random.default_rng(seed)
    (detectors, sources), modes = model.shape, model.compression
    expected, enough = {}, threading.Event()

    def scan(publisher):
        data = np.random.default_rng(seed + 1)
        while not enough.is_set():
            readings = data.standard_normal(model.shape)
            expected[publisher.start_scan()] = (
                modes.detector_modes.T @ readings @ modes.source_modes
            )
            for source in data.permutation(sources):
                publisher.send(source, readings[:, source])
                time.sleep(0.3 / sources)
            publisher.end_scan()

    with Pipeline(model_path, folder) as pipeline:
        starts = pipeline.compressor, pipeline.reconstructor
        running = list(pipeline.both())
        with Publisher(sources, detectors, port=pipeline.port) as publisher:
            scanner = threading.Thread(target=scan, args=(publisher,))
            scanner.start()
            try:
                for _ in range(kills):
                    victim = rng.integers(2)
                    # Most kills should strike a daemon at work, and some one that is starting.
                    if rng.random() < 0.85:
                        pipeline.wait_for_log(running[victim], ("Listening", "Ready")[victim])
                    time.sleep(rng.uniform(0, 0.6))
                    running[victim].kill()
                    running[victim].wait()
                    running[victim] = starts[victim]()
            finally:
                enough.set()
                scanner.join()
        results = pipeline.results(len(expected))
    found = {result.scan.id: result.tally.matrix for result in results if result.complete}
    errors = [
        np.linalg.norm(matrix - expected[scan]) / np.linalg.norm(matrix)
        for scan, matrix in found.items()
    ]
    return len(expected), len(expected.keys() - found), len(results) - len(found), max(errors)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with TemporaryDirectory() as scratch:
        build_model(disc(1), path := Path(scratch, "model.hdf5"))
        sent, lost, doubled, error = soak(path, scratch, arguments.kills, arguments.seed)
    print(
        f"{arguments.kills} kills, {sent} scans: {lost} lost, {doubled} doubled, error {error:.1e}"
    )
    raise SystemExit(bool(lost or doubled or error > 1e-12))
