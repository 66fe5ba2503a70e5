"""A compressed scan as a message. The compressor's checkpoint stores the same bytes."""

import zlib
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.protocol import wire
from acquisition.protocol.wire import Control, Kind, Malformed
from reconstruction.core.signature import Signature
from reconstruction.model.compressed_scan import CompressedScan
from reconstruction.model.compression import Compression
from reconstruction.model.result import ScanInfo
from reconstruction.model.statistics import STATISTICS

_LAST_SECOND = 253402300799  # of the year 9999
# The key in a scan's metadata for a list of warnings about its inputs, which its result takes on.
INPUT_WARNINGS = "input_warnings"
_METADATA_DEPTH = 32
# The statistics without which the matrix would be misread.
_CORRECTIONS = {"reference_ms", "excitation_reference_ms", "empty"}
_TEXT_BYTES_PER_SOURCE = 14 + 26 * len(STATISTICS)


def encode_compressed(
    kind: Kind, scan: ScanInfo, compressed: CompressedScan, model: str, **extra: Any
) -> bytes:
    fields = {
        "scan": scan.id,
        "label": scan.label,
        "started": scan.started,
        "status": scan.status,
        "metadata": scan.metadata,
        "model": model,
        "seen": wire.pack_sources(compressed.seen),
        "lit": wire.pack_sources(compressed.lit),
        "normalised": compressed.normalised,
    }
    for name, by_source in [("saturated", compressed.saturated), *compressed.statistics.items()]:
        if by_source is not None:
            fields[name] = np.nan_to_num(by_source).tolist()
    missing = b"" if compressed.missing is None else zlib.compress(compressed.missing.data, 1)
    arrays = [compressed.matrix, compressed.energy]
    if compressed.excitation is not None:
        fields["excitation"] = True
        arrays.append(compressed.excitation)
    numbers = (np.ascontiguousarray(array, "<f8") for array in arrays)
    version = (
        wire.LATER_TALLY_VERSION if _CORRECTIONS & compressed.statistics.keys() else wire.VERSION
    )
    return wire.encode(kind, fields | extra, *numbers, missing, version=version)


def decode_compressed(
    message: Control, compression: Compression
) -> tuple[ScanInfo, CompressedScan]:
    if message.get("model", str) != compression.signature.model:
        raise Malformed("a scan was compressed with another model")
    compressed = compression.empty_scan()
    sources, detectors = len(compressed.seen), len(compressed.lit)
    arrays = [compressed.matrix, compressed.energy]
    if message.get("excitation", bool, False):
        compressed.excitation = np.zeros_like(compressed.matrix)
        arrays.append(compressed.excitation)
    ends = np.cumsum([array.size for array in arrays])
    try:
        numbers = np.frombuffer(message.blob, "<f8", ends[-1])
        for array, part in zip(arrays, np.split(numbers, ends[:-1]), strict=True):
            array[...] = part.reshape(array.shape)
        if packed := message.blob[numbers.nbytes :]:
            width = -(-detectors // 8)
            bits = zlib.decompressobj().decompress(packed, sources * width)
            compressed.missing = np.frombuffer(bits, np.uint8).reshape(sources, width).copy()
    except (ValueError, zlib.error):
        raise Malformed("a compressed scan has the wrong size") from None
    if not np.isfinite(numbers).all():
        raise Malformed("a compressed scan is not finite")
    compressed.seen = wire.unpack_sources(message.get("seen", str), sources)
    compressed.lit = wire.unpack_sources(message.get("lit", str), detectors)
    compressed.normalised = message.get("normalised", bool)
    compressed.saturated = _by_source(message, "saturated", np.int32, sources)
    for name in STATISTICS:
        if (values := _by_source(message, name, np.float64, sources)) is not None:
            compressed.statistics[name] = values
    return replace(scan_of(message, 0.0), status=message.get("status", str)), compressed


def _by_source(message: Control, name: str, dtype: type, sources: int) -> NDArray[Any] | None:
    """An optional field with a number for each source."""
    numbers = message.get(name, list, [])
    if not numbers:
        return None
    if len(numbers) == sources and all(type(number) in (int, float) for number in numbers):
        with suppress(OverflowError):
            return np.array(numbers, dtype)
    raise Malformed(f"'{name}' must hold a number for each source")


def scan_of(message: Control, now: float) -> ScanInfo:
    """The running scan that a START or a compressed scan describes."""
    label, started = message.get("label", str, ""), message.get("started", float, now)
    if len(label) > wire.MAX_LABEL:
        raise Malformed(f"a label may have at most {wire.MAX_LABEL} characters")
    if not 0 <= started <= _LAST_SECOND:
        raise Malformed("'started' must be in seconds since 1970")
    metadata = message.get("metadata", dict, {})
    if not _shallow(metadata, _METADATA_DEPTH):
        raise Malformed(f"the metadata may be nested at most {_METADATA_DEPTH} deep")
    return ScanInfo(message.scan.hex(), label, started, "running", metadata)


def _shallow(value: Any, depth: int) -> bool:
    """What only just gets through the JSON reader could overflow the stack of a later writer."""
    if not isinstance(value, dict | list):
        return True
    items = value.values() if isinstance(value, dict) else value
    return depth > 0 and all(_shallow(item, depth - 1) for item in items)


def signature_of(message: Control) -> Signature:
    """The signature among the fields of a START or a HELLO."""
    names = "mesh", "optics", "optodes", "model", "weighting", "scanner"
    parts = {name: message.get(name, str, "") for name in names}
    return Signature(message.get("sources", int), message.get("detectors", int), **parts)


def signature_fields(signature: Signature) -> dict[str, Any]:
    return {name: value for name, value in asdict(signature).items() if value}


def size_limit(compression: Compression) -> int:
    """No compressed scan of this model is larger."""
    compressed = compression.empty_scan()
    sources = len(compressed.seen)
    gaps = sources * (len(compressed.lit) + 8) // 4
    return (
        3 * compressed.nbytes + gaps + _TEXT_BYTES_PER_SOURCE * sources + 8 * wire.MAX_CONTROL_BYTES
    )
