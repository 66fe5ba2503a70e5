"""The stream's rate against bare pyzmq, and the compressor's memory."""

import time
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
import zmq

from acquisition import Publisher
from benchmarks.pipeline import Pipeline, free_port, wait_for
from benchmarks.problems import bundled
from benchmarks.report import table
from reconstruction import build_model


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
    return path, f"{modes.detector_modes.shape[1]} × {modes.source_modes.shape[1]}"


def send_scans(pipeline, frames, sources, scans):
    """Returns the frames a second, up to the moment that all are acknowledged."""
    with Publisher(sources, frames.shape[1], port=pipeline.port) as publisher:
        start = time.perf_counter()
        for _ in range(scans):
            publisher.start_scan()
            for source in range(sources):
                publisher.send(source, frames[source % len(frames)])
        publisher.end_scan()
        publisher.flush()
        return scans * sources / (time.perf_counter() - start)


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
                socket.send(frames[number % len(frames)])
            return rate.get()


def rates(folder, size=2816, scans=30):
    (path, modes), frames = (
        ring_model(folder, size, size),
        np.random.default_rng(0).random((size, size)),
    )
    with Pipeline(path, folder) as pipeline:
        pipeline.both("--no-preview")
        pairs = [
            (bare_rate(frames, scans * size), send_scans(pipeline, frames, size, scans))
            for _ in range(5)
        ]
    bare, ours = np.median(pairs, axis=0)
    headings = ["modes", "bare frames/s", "our frames/s", "our MB/s", "ratio"]
    table("Rate, medians of 5", headings, [[modes, bare, ours, ours * size * 8e-6, ours / bare]])


def peak_megabytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def large_scan(folder):
    path, modes = ring_model(folder, 4096, 16384)
    with Pipeline(path, folder) as pipeline:
        compressor, _ = pipeline.both()
        send_scans(pipeline, np.random.default_rng(0).random((64, 16384)), 4096, 1)
        assert pipeline.results(1)[0].complete
        table(
            "16,384 × 4,096 readings", ["modes", "peak MB"], [[modes, peak_megabytes(compressor)]]
        )


def many_scans(folder):
    path, _ = ring_model(folder, 32, 64)
    with Pipeline(path, folder) as pipeline:
        compressor, sizes = psutil.Process(pipeline.both()[0].pid), {}
        for done in range(200, 2001, 200):
            send_scans(pipeline, np.random.default_rng(0).random((32, 64)), 32, 200)
            wait_for(lambda done=done: len(list(pipeline.out.glob("*.h5"))) == done)
            sizes[done] = compressor.memory_info().rss / 1e6
    table("Small scans", ["after", *sizes], [["MB", *sizes.values()]])


if __name__ == "__main__":
    for measure in (rates, large_scan, many_scans):
        with TemporaryDirectory() as scratch:
            measure(scratch)
