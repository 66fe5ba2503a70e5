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

_PIXELS = {2: 128, 3: 56}


class Announcer:
    def __init__(self, mesh: Mesh) -> None:
        from reconstruction.geometry.sampling import Grid, GridSampler

        spacing = float(np.ptp(mesh.bounds, axis=0).max()) / _PIXELS[mesh.dimension]
        self._sample = GridSampler(mesh, Grid.around(mesh, spacing))

    def message(self, result: Result, **extra: Any) -> bytes:
        """In 2D the whole image, in 3D three slices through its peak."""
        grid, peak, volume = self._sample.grid, result.peak, self._sample(result.concentration)
        slices = {"xy": volume}
        if volume.ndim == 3:
            nearest = np.rint((peak - grid.origin) / grid.spacing).astype(int)
            i, j, k = np.clip(nearest, 0, np.subtract(grid.shape, 1))
            slices = {"xy": volume[:, :, k], "xz": volume[:, j], "yz": volume[i]}
        low, high = float(result.concentration.min()), float(result.concentration.max())
        fields = {
            **summary(result),
            **extra,
            "peak": peak.tolist(),
            "minimum": low,
            "maximum": high,
            "unit": result.scene.unit,
            "pixel": grid.spacing,
            "slices": [{"axes": axes, "shape": pixels.shape} for axes, pixels in slices.items()],
        }
        scale = max(high, -low) or 1.0
        blobs = (np.ascontiguousarray(pixels / scale, "<f4") for pixels in slices.values())
        return wire.encode(Kind.IMAGE, fields, *blobs)


def summary(result: Result) -> dict[str, Any]:
    fit = {
        name: None if isinstance(value, float) and math.isnan(value) else value
        for name, value in asdict(result.fit).items()
    }
    return {
        "scan": result.scan.id,
        "label": result.scan.label,
        "status": result.scan.status,
        "preview": result.scan.status == "running",
        "frames": result.tally.frames,
        "sources": len(result.tally.seen),
        "warnings": result.warnings,
        **fit,
    }


def slices_of(message: Control) -> dict[str, Floats]:
    """The slices of an IMAGE by their axes, NaN outside the mesh."""
    slices, start = {}, 0
    try:
        scale = max(message.fields["maximum"], -message.fields["minimum"]) or 1.0
        for entry in message.fields["slices"]:
            pixels = np.frombuffer(message.blob, "<f4", math.prod(entry["shape"]), start)
            slices[entry["axes"]] = scale * pixels.reshape(entry["shape"]).astype(float)
            start += pixels.nbytes
    except (KeyError, TypeError, ValueError):
        raise Malformed("an image does not match its description") from None
    return slices
