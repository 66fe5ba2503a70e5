"""The stream's rate as a share of bare ZeroMQ's, with recording, and the compressor's memory."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import closing
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import psutil
import tomlkit
import zmq

from acquisition.compressor.checkpoint import Checkpoint
from acquisition.protocol import wire
from acquisition.protocol.compressed_scans import decode_compressed
from benchmarks.releases import ROOT, settings_of
from benchmarks.report import table
from benchmarks.stream_sender import send_scans
from reconstruction import build_model
from reconstruction.store.model_file import load_compression
from tests.dense import distance
from tests.pipeline import PROGRAM, Pipeline, free_port, wait_for
from tests.problems import bundled
from tests.soak import camera_config, camera_frames

TURNS = 3


def ring_config(sources, detectors):
    """A small disc with that many point optodes, and about 100 modes on each side."""
    rings = {"sources": sources, "detectors": detectors}
    return bundled(
        "disc",
        mesh={"spacing": 1 / 18, "refinement": 0},
        support={"margin": 0.05},
        reduction={"tolerance": None, "relative_tolerance": 1e-3},
        **{side: {"kind": "ring", "count": count} for side, count in rings.items()},
    )


def random_frames(count, detectors):
    return np.random.default_rng(0).random((count, 1, detectors))


def workloads():
    """For each: its name, its configuration, some frames, and the scans in a turn.

    The cameras have as many bins as a mouse has, and saturated pixels in each frame.
    """
    yield "2,816 fibres, float64", ring_config(2816, 2816), random_frames(2816, 2816), 10
    for frame, sources, size, scans in (
        ((512, 1024), (15, 8), 16, 3),
        ((2048, 2048), (6, 5), 48, 2),
    ):
        frames = np.array([camera_frames(seed, 1, frame)[:, 0] for seed in range(6)])
        name = f"2 × {frame[0]:,} × {frame[1]:,}, uint16"
        yield name, camera_config(*frame, sources, bin=size), frames, scans


def _pull(port, count):
    with zmq.Context() as context, context.socket(zmq.PULL) as socket:
        socket.bind(f"tcp://127.0.0.1:{port}")
        socket.recv()
        start = time.perf_counter()
        for _ in range(count - 1):
            socket.recv()
        return (count - 1) / (time.perf_counter() - start)


def bare_rate(pool, frames, count):
    port = free_port()
    rate = pool.apply_async(_pull, (port, count))
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.connect(f"tcp://127.0.0.1:{port}")
        for number in range(count):
            socket.send(frames[number % len(frames)])
        return rate.get()


def peak_megabytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


class Turn(NamedTuple):
    """Frames a second, and the compressor's peak memory and M_KK."""

    rate: float
    megabytes: float
    matrix: np.ndarray


def in_checkout(tree):
    return {"env": os.environ | {"PYTHONPATH": str(tree)}}


def turn(tree, folder, compression, scans, **options):
    """Stream the folder's frames, with the scanner and the compressor of that checkout."""
    with Pipeline(folder / "model.hdf5", folder) as pipeline:
        compressor = pipeline.compressor(**in_checkout(tree))
        settings = {"port": pipeline.port, "sources": compression.signature.sources, "scans": scans}
        sender = [sys.executable, "-P", ROOT / "benchmarks/stream_sender.py", folder / "frames.npy"]
        line = [*sender, json.dumps(settings | options)]
        sent = json.loads(subprocess.check_output(line, cwd=folder, **in_checkout(tree)))
        megabytes = peak_megabytes(compressor)
    if not Path(sent["package"]).is_relative_to(tree):
        sys.exit(f"Python imported another fluostream than the one in {tree}.")
    with closing(Checkpoint(pipeline.state)) as checkpoint:
        message = wire.decode_control(checkpoint.read("outbox", checkpoint.scans("outbox")[0]))
    for made in (pipeline.state, folder / "raw"):
        shutil.rmtree(made, ignore_errors=True)
    return Turn(sent["rate"], megabytes, decode_compressed(message, compression)[1].matrix)


def compare(folder, pool, other, config, frames, scans):
    """A row of the table. The other checkout builds the model, so that both can read it."""
    (folder / "model.toml").write_text(tomlkit.dumps(settings_of(config)), encoding="utf-8")
    build = [*PROGRAM, "build", "model.toml", "-o", "model.hdf5"]
    subprocess.run(build, cwd=folder, check=True, capture_output=True, **in_checkout(other or ROOT))
    np.save(folder / "frames.npy", frames)
    compression = load_compression(folder / "model.hdf5")
    bare, ours, theirs = [], [], []
    for _ in range(TURNS):
        bare.append(bare_rate(pool, frames, scans * compression.signature.sources))
        ours.append(turn(ROOT, folder, compression, scans))
        if other:
            theirs.append(turn(other, folder, compression, scans))
    recording = turn(ROOT, folder, compression, scans, record="raw")
    best = max(ours, key=lambda one: one.rate)
    row = [max(bare), best.rate, best.rate / max(bare), recording.rate, best.megabytes]
    if other:
        rival = max(theirs, key=lambda one: one.rate)
        row += [rival.rate, best.rate / rival.rate, rival.megabytes]
        row += [f"{distance(best.matrix, rival.matrix):.0e}"]
    return row


def rates(folder, other):
    headings = ["frames", "bare frames/s", "ours", "ours / bare", "recording", "compressor's MB"]
    if other:
        headings += ["the other's frames/s", "ours / the other's", "its MB", "M_KK differs by"]
    with get_context("spawn").Pool(1) as pool:
        rows = [[name, *compare(folder, pool, other, *work)] for name, *work in workloads()]
    table(f"From `send` to the compressor's disk, best of {TURNS} turns", headings, rows)


def memory(folder):
    build_model(ring_config(4096, 16384), path := folder / "large.hdf5")
    with Pipeline(path, folder) as pipeline:
        compressor = pipeline.compressor()
        send_scans(pipeline.port, random_frames(64, 16384), 4096, 1)
        table("16,384 × 4,096 readings", ["peak MB"], [[peak_megabytes(compressor)]])
    shutil.rmtree(pipeline.state)
    build_model(ring_config(32, 64), path := folder / "small.hdf5")
    with Pipeline(path, folder) as pipeline:
        compressor, sizes = psutil.Process(pipeline.both()[0].pid), {}
        for done in range(200, 2001, 200):
            send_scans(pipeline.port, random_frames(32, 64), 32, 200)
            wait_for(lambda done=done: len(list(pipeline.out.glob("*.h5"))) == done)
            sizes[done] = compressor.memory_info().rss / 1e6
    table("Small scans", ["after", *sizes], [["MB", *sizes.values()]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, metavar="DIR", help="another checkout")
    parser.add_argument("--memory", action="store_true", help="one large scan, and many small ones")
    arguments = parser.parse_args()
    with TemporaryDirectory() as scratch:
        if arguments.memory:
            memory(Path(scratch))
        else:
            rates(Path(scratch), arguments.against and arguments.against.resolve())
