"""A lab's files for the mouse benchmark."""

import os
import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.releases import settings_of
from reconstruction.readers.stacks import read_frames, write_stack
from simulator import SimulatedScanner
from tests.problems import bundled

_ATLAS = """
version = 2
support = { margin = 1.0 }
readings = { dark = 100, excitation_dark = 100, emission_gain = 100 }

[optics.excitation.mua]
2 = 0.0136
9 = 0.024
15 = 0.024
16 = 0.072
17 = 0.072
18 = 0.072
19 = 0.05
21 = 0.076
default = 0.0191

[optics.excitation.musp]
2 = 0.86
9 = 0.89
15 = 0.89
16 = 0.56
17 = 0.56
18 = 0.56
19 = 0.54
21 = 1.09
default = 0.66

[sources]
kind = "laser"
start = [11.0, 36.0, -50.0]
stop = [25.0, 76.0, -50.0]
count = [8, 15, 1]
direction = [0.0, 0.0, 1.0]

[detectors]
kind = "camera"
start = [4.15, 29.15, 50.0]
stop = [32.65, 86.45, 50.0]
count = [96, 192, 1]
direction = [0.0, 0.0, -1.0]
"""
_FULL_SCALE = 65535


@dataclass(frozen=True)
class Mouse:
    """`settings` is the configuration as a table. `anatomy` is a [mesh] that takes any spacing."""

    name: str
    settings: dict
    anatomy: dict
    emission: Path
    excitation: Path

    def changed(self, section, **keys):
        return self.settings | {section: self.settings[section] | keys}


def find_mouse(name, folder):
    """The atlas if it is at hand and no name is given, else a bundled mouse with a scan of it."""
    reduction = {"reduction": {"relative_tolerance": 1e-2}}
    data = Path(os.environ.get("FLUOSTREAM_TEST_DATA", folder)).resolve() / "mouse"
    if name is None and (atlas := data / "Digimouse_Mesh_1L.mat").exists():
        settings = tomllib.loads(_ATLAS) | reduction | {"mesh": {"file": str(atlas)}}
        anatomy = {"file": str(data / "labels.nii.gz")}
        return Mouse("atlas", settings, anatomy, data / "emission-two.tif", data / "excitation.tif")
    config = bundled(name or "mouse")
    scanner = SimulatedScanner(config)
    scan = scanner.record()
    stacks = folder / "emission.tif", folder / "excitation.tif"
    write_stack(stacks[0], scan.readings, scanner.frame_shape)
    write_stack(stacks[1], scan.excitation, scanner.frame_shape)
    return Mouse(name or "mouse", settings_of(config) | reduction, {"shape": "mouse"}, *stacks)


def matrices(mouse, folder, count):
    """The excitation and that many scans as .npy files. Each saturates in pixels of its own.

    The first is the scan as it is. The others are brighter, each source by another factor.
    """
    np.save(folder / "excitation.npy", _as_matrix(mouse.excitation))
    counts, dark = _as_matrix(mouse.emission), mouse.settings["readings"]["dark"]
    signal, rng = counts - float(dark), np.random.default_rng(0)
    paths = [folder / f"scan-{number}.npy" for number in range(count)]
    np.save(paths[0], counts)
    # A scan that never saturates is first exposed until one pixel in a thousand does.
    exposure = 1 if counts.max() == _FULL_SCALE else _FULL_SCALE / np.quantile(signal, 0.999)
    for path in paths[1:]:
        brighter = dark + exposure * rng.uniform(1, 1.05, counts.shape[1]) * signal
        np.save(path, np.clip(brighter.round(), 1, _FULL_SCALE).astype(np.uint16))
    return folder / "excitation.npy", paths


def _as_matrix(stack):
    frames = read_frames(stack)
    return frames.reshape(len(frames), -1).T
