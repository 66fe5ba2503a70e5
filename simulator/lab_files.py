"""A scan of the bundled mouse, saved as a lab would have it."""

import filecmp
import statistics
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel
import numpy as np
import tomlkit
from numpy.typing import NDArray
from scipy import ndimage

from reconstruction.core.atomic import check_writable
from reconstruction.core.errors import FluostreamError, point_text
from reconstruction.geometry.mouse import Organ, mouse_volume
from reconstruction.readers.stacks import write_stack
from reconstruction.setup.config import Config
from reconstruction.setup.fingerprints import named_files, set_key
from reconstruction.setup.simulation_config import BenchConfig, Inclusion
from simulator.scanner import SimulatedScanner

# A mouse that was moved after its CT, and whose optics are not those of the tables.
_BENCH = BenchConfig(
    shift=[1.5, -2.0, 0.5],
    turn=[0.0, 4.0, 3.0],
    mua_factor=1.25,
    mua_blotches=0.15,
    musp_blotches=0.05,
)
# Its autofluorescence, and the bleed-through of the emission filter.
_BACKGROUND, _BLEED = 2e-4, 5e-4
_DARK_FRAMES = 16
# In Hounsfield units.
_AIR, _TISSUE, _LUNGS, _BONE, _BED, _CT_NOISE = -1000, 40, -500, 900, 100, 25
_BED_VOXELS = 2


def write_lab_files(config: Config, folder: Path) -> list[Path]:
    """Write the anatomy, the stacks and the configurations. No file that differs is replaced."""
    if config.mesh.shape != "mouse" or not config.noise.camera or config.detectors.kind != "camera":
        raise FluostreamError(
            'A lab\'s files need shape = "mouse", a camera and [noise.camera], as in the bundled '
            "mouse and mouse-coarse."
        )
    check_writable(folder / "mouse.toml")
    with TemporaryDirectory(dir=folder, prefix=".") as scratch:
        _write_all(config, Path(scratch))
        places = {made: folder / made.name for made in sorted(Path(scratch).iterdir())}
        for made, place in places.items():
            if place.exists() and not filecmp.cmp(made, place, shallow=False):
                raise FluostreamError(f"{place} exists and would be lost. Name another folder.")
        return [made.replace(place) for made, place in places.items()]


def truth_text(config: Config) -> str:
    """The text of truth.toml, with which the simulator scans the same animal again."""
    return tomlkit.dumps(_settings(_on_a_bench(config)))


def _on_a_bench(config: Config) -> Config:
    noise = config.noise.model_copy(update={"bench": config.noise.bench or _BENCH})
    return config.model_copy(update={"noise": noise})


def _write_all(config: Config, folder: Path) -> None:
    phantom = [*(config.phantom or []), Inclusion(shape="background", value=_BACKGROUND)]
    noise = config.noise.model_copy(update={"bleed": config.readings.bleed + _BLEED})
    living = config.model_copy(update={"phantom": phantom, "noise": noise})
    scanner = SimulatedScanner(_on_a_bench(living))
    scan, frame = scanner.record(), scanner.frame_shape
    if frame is None or scan.excitation is None:
        raise FluostreamError("A stack needs flat frames: make detectors.count 1 along one axis.")
    blank = scanner.record(1, concentration=lambda _: _BACKGROUND)
    write_stack(folder / "emission.tif", scan.readings, frame)
    write_stack(folder / "excitation.tif", scan.excitation, frame)
    write_stack(folder / "blank.tif", blank.readings, frame)
    write_stack(folder / "dark.tif", scanner.dark_frames(_DARK_FRAMES), frame)

    volume = mouse_volume()
    for name, values in {"labels": volume.labels, "ct": _grey_values(volume.labels)}.items():
        image = nibabel.Nifti1Image(values, volume.affine)
        image.header.set_xyzt_units("mm")
        nibabel.save(image, folder / f"{name}.nii.gz")
    text = _heading(scanner) + tomlkit.dumps(_lab_settings(config))
    (folder / "mouse.toml").write_text(text, encoding="utf-8")
    (folder / "truth.toml").write_text(truth_text(config), encoding="utf-8")


def _grey_values(labels: NDArray[Any]) -> NDArray[np.int16]:
    """A blurred and noisy CT of the mouse, lying on a flat bed."""
    kinds = [labels == 0, labels == Organ.LUNGS, labels == Organ.BONE]
    grey = np.select(kinds, [_AIR, _LUNGS, _BONE], _TISSUE).astype(np.float32)
    belly = np.flatnonzero(labels.any(axis=(0, 1)))[0]
    grey[:, :, belly - _BED_VOXELS : belly] = _BED
    noise = np.random.default_rng(0).normal(0, _CT_NOISE, grey.shape)
    return np.asarray(ndimage.gaussian_filter(grey, 0.5) + noise, np.int16)


def _heading(scanner: SimulatedScanner) -> str:
    metadata = scanner.metadata(0)
    lines = [
        "A simulated mouse. Lengths in mm, optics in 1/mm. It was moved after its CT, and its",
        "optics are not those below; truth.toml has the truth. In emission.tif it holds:",
    ]
    for item, amount in zip(metadata["phantom"], metadata["amounts"], strict=True):
        place = item.get("region") or "everywhere"
        if "center" in item:
            place = f"at {point_text(item['center'])} of radius {item['radius']:g}"
        lines.append(f"  {item['shape']} {place}, with an amount of {amount:.3g}")
    lines.append("The organs in labels.nii.gz are:")
    lines += [f"  {organ.value} {organ.name.lower().replace('_', ' ')}" for organ in Organ]
    return "".join(f"# {line}\n" for line in lines) + "\n"


def _settings(config: Config) -> dict[str, Any]:
    """The keys that were given, naming their files from any folder."""
    settings = config.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    for keys, path in named_files(config).items():
        set_key(settings, keys, str(path.absolute()))
    return settings


def _lab_settings(config: Config) -> dict[str, Any]:
    """What a lab knows: its files, but neither the organs nor the simulator's sections."""
    settings = _settings(config)
    for section in ("phantom", "noise", "scan"):
        settings.pop(section, None)
    settings.get("support", {}).pop("regions", None)
    del settings["mesh"]["shape"]
    settings["mesh"] = {"file": "ct.nii.gz", "threshold": "auto"} | settings["mesh"]
    readings = settings.setdefault("readings", {})
    readings["dark"] = "dark.tif"
    if config.readings.excitation_dark == config.readings.dark:
        readings["excitation_dark"] = "dark.tif"
    for medium in settings["optics"].values():
        for key, given in medium.items():
            if isinstance(given, dict):
                medium[key] = given.get("default", statistics.median(given.values()))
    return settings
