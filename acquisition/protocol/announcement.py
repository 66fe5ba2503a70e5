"""An image as a monitor gets it: its numbers, and slices small enough for a terminal."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from acquisition.protocol import wire
from acquisition.protocol.wire import Control, Kind, Malformed
from reconstruction.core.arrays import Floats
from reconstruction.geometry.mesh import Mesh
from reconstruction.model.result import Result

_FLAT_PIXELS, _LONGEST_VOXELS, _VOXELS = 128, 96, 100_000


class Announcer:
    """The maker of IMAGE messages for one mesh."""

    def __init__(self, mesh: Mesh) -> None:
        from reconstruction.geometry.sampling import Grid, GridSampler

        sizes = np.ptp(mesh.bounds, axis=0)
        if mesh.dimension == 2:
            spacing = sizes.max() / _FLAT_PIXELS
        else:
            spacing = max(sizes.max() / _LONGEST_VOXELS, np.cbrt(sizes.prod() / _VOXELS))
        self._sample = GridSampler(mesh, Grid.around(mesh, float(spacing)))

    def message(self, result: Result, **extra: Any) -> bytes:
        """In 2D the whole image. In 3D three slices through its peak, and three projections."""
        grid, peak, volume = self._sample.grid, result.peak, self._sample(result.concentration)
        slices, projections = {"xy": volume}, {}
        if volume.ndim == 3:
            nearest = np.rint((peak - grid.origin) / grid.spacing).astype(int)
            i, j, k = np.clip(nearest, 0, np.subtract(grid.shape, 1))
            slices = {"xy": volume[:, :, k], "xz": volume[:, j], "yz": volume[i]}
            along = {"xy": 2, "xz": 1, "yz": 0}
            projections = {axes: np.fmax.reduce(volume, axis) for axes, axis in along.items()}
        low, high = float(result.concentration.min()), float(result.concentration.max())
        fields = {
            **summary(result),
            **extra,
            "peak": peak.tolist(),
            "minimum": low,
            "maximum": high,
            "unit": result.scene.unit,
            "pixel": grid.spacing,
            "slices": _described(slices),
            "projections": _described(projections),
        }
        scale = max(high, -low) or 1.0
        layers = *slices.values(), *projections.values()
        blobs = (np.ascontiguousarray(pixels / scale, "<f4") for pixels in layers)
        return wire.encode(Kind.IMAGE, fields, *blobs)


def summary(result: Result) -> dict[str, Any]:
    fit = {
        name: None if isinstance(value, float) and math.isnan(value) else value
        for name, value in asdict(result.fit).items()
    }
    return {
        "scan": result.scan.id,
        "label": result.scan.label,
        "started": result.scan.started,
        "status": result.scan.status,
        "preview": result.scan.status == "running",
        "frames": result.compressed.frames,
        "sources": len(result.compressed.seen),
        "warnings": result.warnings,
        **fit,
    }


def rounded(value: float) -> float | None:
    """To six digits, and with None for what JSON cannot carry."""
    return float(f"{value:.6g}") if math.isfinite(value) else None


def layers_of(message: Control) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """The slices and the projections of an IMAGE by their axes, NaN outside the mesh."""
    slices: dict[str, Floats] = {}
    projections: dict[str, Floats] = {}
    start = 0
    try:
        scale = max(message.fields["maximum"], -message.fields["minimum"]) or 1.0
        for name, layers in (("slices", slices), ("projections", projections)):
            for entry in message.fields.get(name, []):
                across, up = entry["shape"]
                if entry["axes"] not in ("xy", "xz", "yz") or min(across, up) < 1:
                    raise ValueError
                pixels = np.frombuffer(message.blob, "<f4", across * up, start)
                layers[entry["axes"]] = scale * pixels.reshape(across, up).astype(float)
                start += pixels.nbytes
        if {len(slices), len(projections or slices)} not in ({1}, {3}):
            raise ValueError
    except (KeyError, TypeError, ValueError):
        raise Malformed("an image does not match its description") from None
    return slices, projections


def _described(layers: dict[str, Floats]) -> list[dict[str, Any]]:
    return [{"axes": axes, "shape": pixels.shape} for axes, pixels in layers.items()]
