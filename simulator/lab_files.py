"""A scan of the bundled mouse, saved as a lab would have it."""

import filecmp
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel
import tomlkit

from reconstruction.core.atomic import check_writable
from reconstruction.core.errors import FluostreamError, point_text
from reconstruction.geometry.mouse import Organ, mouse_volume
from reconstruction.readers.stacks import write_stack
from reconstruction.setup.config import Config
from reconstruction.setup.simulation_config import Inclusion
from simulator.scanner import SimulatedScanner

# What a living animal adds, so that a blank scan and a calibration have something to mend: its
# own glow, a leaking filter, and more absorption than the tables say.
_BACKGROUND, _BLEED, _ABSORPTION = 2e-4, 5e-4, 1.25
_DARK_FRAMES = 16


def write_lab_files(config: Config, folder: Path) -> list[Path]:
    """Write the anatomy, the stacks and a configuration. No file that differs is replaced."""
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


def _write_all(config: Config, folder: Path) -> None:
    targets = config.phantom or []
    glow = Inclusion(shape="background", value=_BACKGROUND)
    noise = config.noise.model_copy(update={"bleed": config.readings.bleed + _BLEED})
    living = config.model_copy(update={"phantom": [*targets, glow], "noise": noise})
    scanner = SimulatedScanner(living)
    scan, frame = scanner.record(), scanner.frame_shape
    if frame is None or scan.excitation is None:
        raise FluostreamError("A stack needs flat frames: make detectors.count 1 along one axis.")
    blank = scanner.record(1, concentration=lambda _: _BACKGROUND)
    write_stack(folder / "emission.tif", scan.readings, frame)
    write_stack(folder / "excitation.tif", scan.excitation, frame)
    write_stack(folder / "blank.tif", blank.readings, frame)
    write_stack(folder / "dark.tif", scanner.dark_frames(_DARK_FRAMES), frame)

    volume = mouse_volume()
    image = nibabel.Nifti1Image(volume.labels, volume.affine)
    image.header.set_xyzt_units("mm")
    nibabel.save(image, folder / "labels.nii.gz")
    text = _heading(scanner) + tomlkit.dumps(_lab_settings(config))
    (folder / "mouse.toml").write_text(text, encoding="utf-8")


def _heading(scanner: SimulatedScanner) -> str:
    metadata = scanner.metadata(0)
    lines = ["A simulated mouse. Lengths in mm, optics in 1/mm. The labels are:"]
    lines += [f"  {organ.value} {organ.name.lower().replace('_', ' ')}" for organ in Organ]
    lines.append(f"The animal's mua is {_ABSORPTION} times that below. In emission.tif it holds:")
    for item, amount in zip(metadata["phantom"], metadata["amounts"], strict=True):
        place = item.get("region")
        if "center" in item:
            place = f"at {point_text(item['center'])} of radius {item['radius']:g}"
        lines.append(f"  {item['shape']} {place}, with an amount of {amount:.3g}")
    return "".join(f"# {line}\n" for line in lines) + "\n"


def _lab_settings(config: Config) -> dict[str, Any]:
    """The configuration without the simulator's sections, naming the files."""
    settings = config.model_dump(
        mode="json", exclude_unset=True, exclude_none=True, exclude={"phantom", "noise", "scan"}
    )
    del settings["mesh"]["shape"]
    settings["mesh"] = {"file": "labels.nii.gz"} | settings["mesh"]
    readings = settings.setdefault("readings", {})
    for key, value in config.readings:
        if isinstance(value, Path):
            readings[key] = str(value.absolute())
    readings["dark"] = "dark.tif"
    if config.readings.excitation_dark == config.readings.dark:
        readings["excitation_dark"] = "dark.tif"
    for medium in settings["optics"].values():
        for key in {"mua", "musp"} & set(medium):
            medium[key] = _divided(medium[key], _ABSORPTION if key == "mua" else 1, key)
    return settings


def _divided(given: Any, divisor: float, key: str) -> Any:
    """A number, or a table by region that stays on one line."""
    if isinstance(given, str):
        raise FluostreamError(f"For a lab's files, give {key} as a number or by region.")
    if not isinstance(given, dict):
        return round(given / divisor, 10)
    table = tomlkit.inline_table()
    table.update({region: _divided(value, divisor, key) for region, value in given.items()})
    return table
