"""The reconstruction daemon, through real processes.

disc and mouse: from the last frame sent to the image in memory. series: non-negative images at ten
scans a second, the time to stop, and what saving costs in space and in a full folder.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from acquisition import Publisher
from acquisition.reconstructor.archive import Archive, file_name
from benchmarks.mouse_files import find_mouse
from benchmarks.report import isolated, median_seconds, table, timed
from reconstruction import Method, Solver, build_model, load_model
from reconstruction.model.result import ScanInfo
from reconstruction.setup.config import Config
from reconstruction.store.scan_file import read_scan_for
from simulator import SimulatedScanner
from tests.pipeline import Pipeline, wait_for
from tests.problems import bundled, disc

_SATURATED = 65535


def plausible_readings(model):
    """The reduced model's data for a smooth image, with noise. Any data take the same time."""
    rng, modes, values = np.random.default_rng(0), model.compression, model.singular_values
    matrix = model.reduced.expand(values**1.5 * rng.standard_normal(len(values)))
    readings = modes.space.unfold(matrix).T
    return readings + 0.01 * readings.std() * rng.standard_normal(readings.shape)


def send(publisher, channels, seconds):
    """One scan at an even pace. Returns its id and the time when its last frame left."""
    scan, start, count = publisher.start_scan(), time.monotonic(), len(channels[0])
    for source, frames in enumerate(zip(*channels, strict=True)):
        time.sleep(max(start + seconds * source / count - time.monotonic(), 0))
        sent = time.time()
        publisher.send(source, *frames)
    publisher.end_scan()
    return scan, sent


def streamed(path, scans, *options, scan_seconds=1.5):
    """Each scan's latency and each preview's time, in ms. A scan is a list of channels."""
    found, previews = [], []
    with TemporaryDirectory() as scratch, Pipeline(path, scratch) as pipeline:
        pipeline.both(*options)
        images = pipeline.images()
        with Publisher(*load_model(path).shape[::-1], port=pipeline.port) as publisher:
            for channels in scans:
                scan, sent = send(publisher, channels, scan_seconds)
                while (image := next(images))["preview"] or image["scan"] != scan:
                    previews += [1e3 * image["seconds"]] if image["preview"] else []
                found.append(1e3 * (image["imaged"] - sent))
    return np.array(found), np.array(previews)


def latencies(path, readings, *options, scans=30):
    """Each scan's latency in ms, and the number of previews per scan."""
    found, previews = streamed(path, [[np.ascontiguousarray(readings.T)]] * scans, *options)
    return found, len(previews) / scans


def build(config, path):
    build_model(config, path)


def built(config, path):
    if not path.exists():
        isolated(build, config, path)
    return load_model(path)


def of_disc(folder, scans):
    model = built(disc(5), path := folder / "disc.hdf5")
    readings, shape = plausible_readings(model), (model.reduced.rank, len(model.scene.mesh.points))
    matrix, vector = np.ones(shape, np.float32), np.ones(shape[0], np.float32)
    product, rows = 1e3 * median_seconds(lambda: vector @ matrix), []
    for option in ("--no-preview", "--preview"):
        found, previews = latencies(path, readings, option, scans=scans or 25)
        median, tail = np.percentile(found, [50, 95])
        rows.append([previews, median, tail, median / product, median / (1.5 * product + 10)])
    headings = ["previews a scan", "median ms", "95% ms", "/ product", "/ (1.5 products + 10 ms)"]
    table(f"Latency; one float32 {shape} product takes {product:.1f} ms", headings, rows)


def saturate(frames, shape, rng):
    """A patch of 4 × 4 pixels in every frame, somewhere new in its middle half."""
    frames = frames.reshape(-1, *shape).copy()
    for frame in frames:
        row, column = (rng.integers(side // 4, 3 * side // 4) for side in shape)
        frame[row : row + 4, column : column + 4] = _SATURATED
    return frames.reshape(len(frames), -1)


def preview_times(model, emission, excitation):
    """In ms, at each eighth of a scan. The daemon makes none that would outlast the scan."""
    solver, running, found = Solver(model), ScanInfo(status="running"), []
    for eighths in range(1, 8):
        absent = np.arange(len(emission)) >= eighths * len(emission) / 8
        so_far = np.ma.array(emission.T, mask=np.broadcast_to(absent, emission.T.shape))
        compressed = model.compress_scan(so_far, excitation.T)
        found.append(1e3 * timed(solver.draft, compressed, running)[0])
    return found


def of_mouse(folder, scans):
    with TemporaryDirectory() as scratch:
        mouse = find_mouse(None, Path(scratch))
        name, config = mouse.name, Config.model_validate(mouse.settings)
        model = built(config, path := folder / f"{name}.hdf5")
        scan = read_scan_for(model.compression, mouse.emission, mouse.excitation)
    emission, excitation = (
        np.minimum(np.asarray(counts).T, _SATURATED - 1).astype(np.uint16, order="C")
        for counts in (scan.readings, scan.excitation)
    )
    rng, shape = np.random.default_rng(0), model.compression.frame_shape
    gapped = [saturate(emission, shape, rng) for _ in range(scans or 20)]
    gaps = np.unpackbits(model.compress_scan(gapped[0].T, excitation.T).missing).sum()
    # The two kinds take turns, so that both meet the same load on the machine.
    turns = [[frames, excitation] for new in gapped for frames in (emission, new)]
    found, previews = streamed(path, turns)
    times = {"no gaps": found[::2], f"about {gaps} new saturated bins": found[1::2]}
    times |= {"a preview, in the daemon": previews} if len(previews) else {}
    times["a preview, alone"] = preview_times(model, gapped[0], excitation)
    whole = np.median(found[::2])
    rows = [
        [kind, len(ms), *np.percentile(ms, [50, 95]), np.median(ms) / whole]
        for kind, ms in times.items()
    ]
    title = f"From the last frame to the image: the {name}, rank {model.reduced.rank}"
    table(title, ["scan", "count", "median ms", "95% ms", "/ no gaps"], rows)


def of_series(folder, scans):
    config, count = bundled("cylinder"), scans or 300
    model, scanner = built(config, path := folder / "cylinder.hdf5"), SimulatedScanner(config)
    recorded = [scanner.record(number) for number in range(20)]
    with TemporaryDirectory() as scratch, Pipeline(path, scratch) as pipeline:
        _, daemon = pipeline.both("--nonnegative", "--series")

        def done():
            return pipeline.log(daemon).count("is saved too")

        start = time.monotonic()
        with Publisher(*model.shape[::-1], port=pipeline.port) as publisher:
            for number in range(count):
                time.sleep(max(start + number / 10 - time.monotonic(), 0))
                scan = recorded[number % len(recorded)]
                send(publisher, [scan.readings.T, scan.excitation.T], 0)
        rate, at_the_end = count / (time.monotonic() - start), done()
        catching_up = timed(wait_for, lambda: done() >= count, 900)[0]
        stopping = timed(lambda: daemon.terminate() or daemon.wait())[0]
        size = sum(file.stat().st_size for file in pipeline.out.iterdir()) / count
    result = Solver(model, Method(nonnegative=True)).solve(scan.readings, scan.excitation)
    with TemporaryDirectory() as scratch:
        whole = Archive(Path(scratch), "").keep(result)[0].stat().st_size
        in_empty = seconds_to_save(result, Path(scratch), 0)
        in_full = seconds_to_save(result, Path(scratch), 100_000)
    rows = [
        ["scans a second", rate],
        ["non-negative images when the last scan ended", at_the_end],
        ["seconds until all were there", catching_up],
        ["seconds from SIGTERM to exit", stopping],
        ["disk space with --series / without", size / whole],
        ["time to save among 100,000 files / in an empty folder", in_full / in_empty],
    ]
    table(f"A series of {count} scans of the cylinder, with --nonnegative", ["", ""], rows)


def seconds_to_save(result, folder, files):
    for _ in range(files):
        (folder / file_name(ScanInfo())).touch()
    archive = Archive(folder, "", series=True)
    return median_seconds(lambda: archive.keep(replace(result, scan=ScanInfo())), 41)


if __name__ == "__main__":
    parts = {"disc": of_disc, "mouse": of_mouse, "series": of_series}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts, nargs="?", default="mouse")
    parser.add_argument("--scans", type=int, help="how many of each kind")
    parser.add_argument("--models", type=Path, help="a folder that keeps the models between runs")
    given = parser.parse_args()
    with TemporaryDirectory() as scratch:
        parts[given.part]((given.models or Path(scratch)).absolute(), given.scans)
