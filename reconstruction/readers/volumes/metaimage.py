"""MetaImage volumes. ITK's own reader returns damaged compressed voxels without an error."""

import zlib
from math import prod
from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.limits import MAX_CONFIG_BYTES
from reconstruction.readers.guards import parsing
from reconstruction.readers.volumes.voxels import (
    Voxels,
    affine_of,
    check_shape,
    data_file,
    placed_as_in_itk,
)

METAIMAGE_ENDINGS = (".mha", ".mhd")
_SIZES = {"CHAR": 1, "SHORT": 2, "INT": 4, "LONG": 4, "LONG_LONG": 8}
_TYPES = {f"MET_{name}": f"i{size}" for name, size in _SIZES.items()}
_TYPES |= {f"MET_U{name}": f"u{size}" for name, size in _SIZES.items()}
_TYPES |= {"MET_FLOAT": "f4", "MET_DOUBLE": "f8"}


def read_metaimage(path: Path) -> Voxels:
    with parsing(path, "a MetaImage volume"):
        header, end = _header(path)

        def numbers(default: Floats, *keys: str) -> Floats:
            given = next((header[key].split() for key in keys if key in header), default)
            return np.array(given, float).reshape(default.shape)

        def flag(*keys: str) -> bool:
            return any(header.get(key, "").lower() in ("true", "1") for key in keys)

        shape = [int(side) for side in header["DimSize"].split()]
        order = ">" if flag("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<"
        dtype = np.dtype(order + _TYPES[header["ElementType"]])
        channels = int(header.get("ElementNumberOfChannels", 1))
        check_shape(shape if channels == 1 else [*shape, channels], dtype.itemsize, path)
        size, axes = prod(shape) * dtype.itemsize, len(shape)
        detached = metaimage_data_file(path)
        content = memoryview((detached or path).read_bytes())[0 if detached else end :]
        skipped = int(header.get("HeaderSize", 0))
        content = content[-size:] if skipped < 0 else content[skipped:]
        if flag("CompressedData"):
            content = memoryview(zlib.decompressobj(47).decompress(content, size + 1))
        if len(content) != size:
            raise ValueError(f"it announces {size:,} bytes of voxels, and has {len(content):,}")
        directions = numbers(np.eye(axes), "TransformMatrix", "Rotation", "Orientation")
        steps = numbers(np.ones(axes), "ElementSpacing", "ElementSize")
        origin = numbers(np.zeros(axes), "Offset", "Origin", "Position")
        lps = affine_of((steps[:, None] * directions)[:3, :3], origin[:3])
        return placed_as_in_itk(np.frombuffer(content, dtype).reshape(shape[::-1]).T, lps)


def metaimage_data_file(path: Path) -> Path | None:
    with parsing(path, "a MetaImage volume"):
        name = _header(path)[0]["ElementDataFile"]
    return None if name.upper() == "LOCAL" else data_file(path, name)


def _header(path: Path) -> tuple[dict[str, str], int]:
    """The fields, and the place after the last."""
    header: dict[str, str] = {}
    with path.open("rb") as file:
        while "ElementDataFile" not in header:
            line = file.readline(MAX_CONFIG_BYTES)
            if not line or file.tell() > MAX_CONFIG_BYTES:
                raise ValueError("its header does not end with ElementDataFile")
            key, _, value = line.decode("utf-8-sig", "replace").partition("=")
            header[key.strip()] = value.strip()
        return header, file.tell()
