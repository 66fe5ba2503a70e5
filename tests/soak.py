"""A camera's scans, streamed while the scanner and both daemons are killed at random."""

import shutil
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from acquisition import Publisher
from acquisition.protocol.keys import make_keys
from reconstruction import load_model
from reconstruction.setup.config import Config
from reconstruction.store.recording import read_recording, recordings_in
from tests.pipeline import Pipeline, wait_for

_SCAN_SECONDS = 0.3
_READY = {"scanner": "Scanning", "compressor": "Listening", "reconstructor": "Ready"}
# A reconstruction daemon that is killed too often would never be let in.
_ODDS = 0.4, 0.4, 0.2


def camera_config(rows, columns, sources=(4, 3), angles=None, **detectors):
    """A small box between a laser and a camera, on a stage if there are `angles`."""
    laser = {"start": [5, 5, -9], "stop": [19, 15, -9], "count": [*sources, 1]}
    camera = {"start": [2, 2, 20], "stop": [22, 18, 20], "count": [columns, rows, 1], **detectors}
    settings = {
        "version": 2,
        "mesh": {"shape": "box", "size": [24.0, 20.0, 10.0], "spacing": 2.0},
        "support": {"margin": 2.0},
        "optics": {"excitation": {"mua": 0.01, "musp": 1.0}},
        "sources": {"kind": "laser", "direction": [0, 0, 1], **laser},
        "detectors": {"kind": "camera", "direction": [0, 0, -1], **camera},
        "readings": {"dark": 100, "excitation_dark": 100},
    }
    if angles:
        settings["stage"] = {"axis": [0, 1, 0], "center": [12, 10, 5], "angles": angles}
    return Config.model_validate(settings)


def camera_frames(seed, sources, frame):
    """Two uint16 stacks, sources × rows × columns, with a few saturated pixels."""
    rng = np.random.default_rng(seed)
    stacks = rng.integers(2000, 60000, (2, sources, *frame), np.uint16)
    stacks.flat[rng.integers(stacks.size, size=5)] = 65535
    return stacks


def camera_exposures(seed, sources):
    """In ms, for both channels and each source. They differ up to 32-fold."""
    return np.random.default_rng(seed).uniform(1, 32, (2, sources))


def as_matrices(stacks):
    return [stack.reshape(len(stack), -1).T for stack in stacks]


def scanner(port, sources, frame):
    """An instrument's program, which numbers its scans and takes up the one that it died in.

    In every other scan it takes all the excitation frames first.
    """
    keys = {"key": "scanner.key_secret", "server_key": "compressor.key"}
    journal = Path("journal")
    journal.touch()
    taken = set(journal.read_text().splitlines())
    with (
        Publisher(sources, frame[0] * frame[1], port=port, record="raw", **keys) as publisher,
        journal.open("a", buffering=1) as file,
    ):
        print("Scanning", flush=True)
        number = max((int(line.split()[0]) for line in taken), default=0)

        def measuring(channel, missing):
            for source in np.random.default_rng().permutation(missing):
                entry = f"{number} {channel} {source}"
                if entry in taken:
                    file.write(f"{entry} lost\n")
                yield source
                file.write(f"{entry}\n")
                time.sleep(_SCAN_SECONDS / sources)

        while True:
            emission, excitation = camera_frames(number, sources, frame)
            ms, excitation_ms = camera_exposures(number, sources)
            publisher.start_scan(str(number), scan_id=f"{number:032x}")
            if number % 2:
                for s in measuring("excitation", publisher.missing_excitation()):
                    publisher.send_excitation(s, excitation[s], exposure_ms=excitation_ms[s])
            for s in measuring("emission", publisher.missing_sources()):
                light = {"excitation": excitation[s], "excitation_exposure_ms": excitation_ms[s]}
                publisher.send(s, emission[s], exposure_ms=ms[s], **{} if number % 2 else light)
            publisher.end_scan()
            number += 1
            if Path("enough").exists():
                Path("scans").write_text(str(number))
                return


@dataclass(frozen=True)
class Outcome:
    """`error` is the worst of an M_KK, streamed or from a recording, against that of the data."""

    kills: Counter
    scans: int
    lost: int
    doubled: int
    frames_lost: int
    error: float

    @property
    def clean(self):
        return not (self.lost or self.doubled or self.frames_lost) and self.error < 1e-12


def soak(model_path, folder, kills, seed=0):
    model, folder = load_model(model_path), Path(folder)
    with Pipeline(model_path, folder, forked=True) as pipeline:
        starts = _starts(pipeline, model)
        running = {name: start() for name, start in starts.items()}
        rng, struck = np.random.default_rng(seed), Counter()
        for victim in rng.choice(list(starts), kills, p=_ODDS).tolist():
            # Most kills should strike a process at work, and some one that is starting.
            if rng.random() < 0.85:
                pipeline.wait_for_log(running[victim], _READY[victim])
                time.sleep(rng.uniform(0, 0.5))
            else:
                time.sleep(rng.uniform(0, 0.05))
            assert running[victim].poll() is None, pipeline.log(running[victim])
            pipeline.kill(running[victim])
            running[victim] = starts[victim]()
            struck[victim] += 1
        (folder / "enough").touch()
        assert running["scanner"].wait(120) == 0, pipeline.log(running["scanner"])
        scans = int((folder / "scans").read_text())
        wait_for(lambda: not pipeline.status()["waiting_scans"], 300)
        return _judge(model, folder, pipeline.results(0), scans, struck)


def _starts(pipeline, model):
    """How to start each process."""
    folder = pipeline.folder
    (folder / "allowed").mkdir()
    for name in (*_READY, "monitor"):
        shutil.copy(make_keys(folder, name)[0], folder / "allowed")
    pipeline.keys = folder / "compressor.key", folder / "monitor.key_secret"
    serving = "--key", "compressor.key_secret", "--allow", "allowed"
    joining = "--key", "reconstructor.key_secret", "--server-key", "compressor.key"
    camera = model.shape[1], model.compression.frame_shape
    return {
        "scanner": lambda: pipeline.call(scanner, pipeline.port, *camera),
        "compressor": lambda: pipeline.compressor(*serving),
        "reconstructor": lambda: pipeline.reconstructor(*joining),
    }


def _judge(model, folder, results, scans, kills):
    sources, frame = model.shape[1], model.compression.frame_shape
    compress = model.compress_scan
    streamed = {int(result.scan.id, 16): result.compressed for result in results if result.complete}
    recorded = {int(path.stem[-32:], 16): path for path in recordings_in(folder / "raw")}
    whole = streamed.keys() & recorded.keys()
    errors = [0.0]
    for number in whole:
        stacks = as_matrices(camera_frames(number, sources, frame))
        expected = compress(*stacks, *camera_exposures(number, sources)).matrix
        scan = read_recording(recorded[number], model.shape, frame)
        exposures = scan.exposure_ms, scan.excitation_exposure_ms
        for compressed in (streamed[number], compress(scan.readings, scan.excitation, *exposures)):
            errors.append(np.linalg.norm(compressed.matrix - expected) / np.linalg.norm(expected))
    files = len(results) + len(recordings_in(folder / "raw"))
    return Outcome(
        kills=kills,
        scans=scans,
        lost=len(set(range(scans)) - whole),
        doubled=files - len({result.scan.id for result in results}) - len(recorded),
        frames_lost=(folder / "journal").read_text().count("lost"),
        error=float(max(errors)),
    )
