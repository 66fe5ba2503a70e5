"""The stream's rate against bare pyzmq, with recording and large frames, and its memory."""

import argparse
import shutil
import time
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
import zmq

from acquisition import Publisher
from benchmarks.report import table
from reconstruction import build_model
from tests.pipeline import Pipeline, free_port, wait_for
from tests.problems import bundled
from tests.soak import camera_config, camera_frames


def ring_model(folder, sources, detectors):
    """A small disc with that many point optodes, and about 100 modes on each side."""
    rings = {"sources": sources, "detectors": detectors}
    config = bundled(
        "disc",
        mesh={"spacing": 1 / 18, "refinement": 0},
        support={"margin": 0.05},
        reduction={"tolerance": None, "relative_tolerance": 1e-3},
        **{side: {"kind": "ring", "count": count} for side, count in rings.items()},
    )
    modes = build_model(config, path := Path(folder, f"{sources}.hdf5")).compression
    return path, f"{modes.space.detector_modes.shape[1]} × {modes.space.source_modes.shape[1]}"


def send_scans(pipeline, frames, sources, scans, *, skipped=0, **options):
    """Returns the frames a second, up to the moment that all are acknowledged.

    Each of `frames` is a list of its channels.
    """
    with Publisher(sources, frames[0][0].size, port=pipeline.port, **options) as publisher:
        start = time.perf_counter()
        for _ in range(scans):
            publisher.start_scan()
            for source in range(skipped, sources):
                publisher.send(source, *frames[source % len(frames)])
        publisher.end_scan()
        publisher.flush()
        return scans * (sources - skipped) / (time.perf_counter() - start)


def random_frames(count, detectors):
    return [[row] for row in np.random.default_rng(0).random((count, detectors))]


def _pull(port, count):
    with zmq.Context() as context, context.socket(zmq.PULL) as socket:
        socket.bind(f"tcp://127.0.0.1:{port}")
        socket.recv()
        start = time.perf_counter()
        for _ in range(count - 1):
            socket.recv()
        return (count - 1) / (time.perf_counter() - start)


def bare_rate(frames, count):
    port = free_port()
    with get_context("spawn").Pool(1) as pool, zmq.Context() as context:
        rate = pool.apply_async(_pull, (port, count))
        with context.socket(zmq.PUSH) as socket:
            socket.connect(f"tcp://127.0.0.1:{port}")
            for number in range(count):
                socket.send(frames[number % len(frames)][0])
            return rate.get()


def rates(folder, size=2816, scans=15):
    path, modes = ring_model(folder, size, size)
    frames, raw, rounds = random_frames(size, size), Path(folder, "raw"), []
    with Pipeline(path, folder) as pipeline:
        pipeline.both("--no-preview")
        for _ in range(5):
            bare = bare_rate(frames, scans * size)
            plain = send_scans(pipeline, frames, size, scans)
            recording = send_scans(pipeline, frames, size, scans, record=raw)
            shutil.rmtree(raw)
            rounds.append((bare, plain, recording))
    bare, plain, recording = np.median(rounds, axis=0)
    table(
        f"Frames of {size} float64 readings, {modes} modes, medians of 5",
        ["bare frames/s", "ours", "MB/s", "ours / bare", "recording", "recording / ours"],
        [[bare, plain, plain * size * 8e-6, plain / bare, recording, recording / plain]],
    )


def large_frames(folder, frame=(512, 1024), scans=4):
    """A camera with as many sources and bins as a mouse has."""
    path, sources = Path(folder, "camera.hdf5"), 120
    build_model(camera_config(*frame, sources=(15, 8), bin=16), path)
    frames = [list(camera_frames(seed, 1, frame)[:, 0]) for seed in range(8)]
    with Pipeline(path, folder) as pipeline:
        compressor, _ = pipeline.both()
        plain = send_scans(pipeline, frames, sources, scans)
        recording = send_scans(pipeline, frames, sources, scans, record=Path(folder, "raw"))
        table(
            f"Two uint16 channels of {frame[0]} × {frame[1]}, each frame with saturated pixels",
            ["frames/s", "recording", "recording / plain", "the compressor's peak MB"],
            [[plain, recording, recording / plain, peak_megabytes(compressor)]],
        )


def peak_megabytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def large_scan(folder):
    path, modes = ring_model(folder, 4096, 16384)
    with Pipeline(path, folder) as pipeline:
        compressor, _ = pipeline.both()
        send_scans(pipeline, random_frames(64, 16384), 4096, 1)
        assert pipeline.results(1)[0].complete
        table(
            "16,384 × 4,096 readings", ["modes", "peak MB"], [[modes, peak_megabytes(compressor)]]
        )


def many_scans(folder):
    path, _ = ring_model(folder, 32, 64)
    with Pipeline(path, folder) as pipeline:
        compressor, sizes = psutil.Process(pipeline.both()[0].pid), {}
        for done in range(200, 2001, 200):
            send_scans(pipeline, random_frames(32, 64), 32, 200)
            wait_for(lambda done=done: len(list(pipeline.out.glob("*.h5"))) == done)
            sizes[done] = compressor.memory_info().rss / 1e6
    table("Small scans", ["after", *sizes], [["MB", *sizes.values()]])


def skipping(folder):
    path, _ = ring_model(folder, 32, 64)
    with Pipeline(path, folder) as pipeline:
        pipeline.compressor()
        frames = random_frames(32, 64)
        rounds = [
            [send_scans(pipeline, frames, 32, 80, skipped=skipped) for skipped in (0, 1)]
            for _ in range(5)
        ]
    whole, gapped = np.median(rounds, axis=0)
    headings = ["whole, frames/s", "one source skipped", "ratio"]
    table("Scans of 32 sources, medians of 5", headings, [[whole, gapped, gapped / whole]])


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (rates, large_frames, skipping, large_scan, many_scans)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    for name in parser.parse_args().parts or parts:
        with TemporaryDirectory() as scratch:
            parts[name](scratch)
