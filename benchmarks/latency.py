"""From the last frame sent to the image in memory, through real processes."""

import argparse
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from acquisition import Publisher
from benchmarks.pipeline import Pipeline
from benchmarks.problems import disc
from benchmarks.report import isolated, median_seconds, table
from reconstruction import build_model, load_model


def plausible_readings(model):
    """The reduced model's data for a smooth image, with noise. Any data take the same time."""
    rng, modes, values = np.random.default_rng(0), model.compression, model.singular_values
    matrix = model.reduced.expand(values**1.5 * rng.standard_normal(len(values)))
    detectors = modes.detector_modes if model.detector_duals is None else model.detector_duals
    sources = modes.source_modes if model.source_duals is None else model.source_duals
    readings = detectors @ matrix @ sources.T
    return readings + 0.01 * readings.std() * rng.standard_normal(readings.shape)


def latencies(path, readings, *options, scans=30, scan_seconds=1.5):
    """Each scan's latency in ms, and the number of previews per scan."""
    frames, found, previews = np.ascontiguousarray(readings.T), [], 0
    with TemporaryDirectory() as scratch, Pipeline(path, scratch) as pipeline:
        pipeline.both(*options)
        images = pipeline.images()
        with Publisher(*frames.shape, port=pipeline.port) as publisher:
            for _ in range(scans):
                scan, start = publisher.start_scan(), time.monotonic()
                for source, frame in enumerate(frames):
                    time.sleep(
                        max(start + scan_seconds * source / len(frames) - time.monotonic(), 0)
                    )
                    sent = time.time()
                    publisher.send(source, frame)
                publisher.end_scan()
                while (image := next(images))["preview"] or image["scan"] != scan:
                    previews += image["preview"]
                found.append(1e3 * (image["imaged"] - sent))
    return np.array(found), previews / scans


def build(config, path):
    build_model(config, path)


def main(path):
    model = load_model(path)
    readings, shape = plausible_readings(model), (model.reduced.rank, len(model.scene.mesh.points))
    matrix, vector = np.ones(shape, np.float32), np.ones(shape[0], np.float32)
    product, rows = 1e3 * median_seconds(lambda: vector @ matrix), []
    for option in ("--no-preview", "--preview"):
        found, previews = latencies(path, readings, option)
        median, tail = np.percentile(found, [50, 95])
        rows.append([previews, median, tail, median / product, median / (1.5 * product + 10)])
    headings = ["previews a scan", "median ms", "95% ms", "/ product", "/ (1.5 products + 10 ms)"]
    table(f"Latency; one float32 {shape} product takes {product:.1f} ms", headings, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", type=Path, help="by default the disc at level 5")
    with TemporaryDirectory() as folder:
        if (given := parser.parse_args().model) is None:
            isolated(build, disc(5), given := Path(folder, "model.hdf5"))
        main(given.absolute())
