"""From what an instrument's program hands over to what the protocol can carry."""

import datetime
import json
import math
import numbers
import time
import uuid
from collections.abc import Mapping, Sequence
from os import PathLike, fspath
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from acquisition.protocol import wire
from acquisition.protocol.compressed_scans import scan_of, signature_fields
from reconstruction.core.errors import FluostreamError
from reconstruction.core.shapes import Shape, shape_text
from reconstruction.core.signature import Signature
from reconstruction.model.cleaning import as_float
from reconstruction.readers.signed import unsigned_counts
from reconstruction.store.frames import Exposures
from reconstruction.store.recording_file import Heading

_FLOAT64, _FLOAT32 = 1, 2
_ENCODING_OF = {
    either: code
    for code, dtype in wire.ENCODINGS.items()
    for either in (dtype, dtype.newbyteorder())
}
# For the fields that a START gains as a poll.
_POLL_BYTES = 200


def new_heading(
    signature: Signature,
    label: str,
    metadata: Mapping[str, Any] | None,
    scan_id: str | None,
    started: float | None,
) -> Heading:
    """A new scan's, checked as the compressor will check it."""
    try:
        started = time.time() if started is None else float(started)
        heading = Heading(
            scan_id or uuid.uuid4().hex, signature, label, started, _plain(metadata or {})
        )
        message = wire.encode(wire.Kind.START, start_fields(heading))
        checked = scan_of(wire.decode_control(message), 0.0)
    except (wire.Malformed, TypeError, ValueError, RecursionError) as error:
        raise FluostreamError(f"Cannot start this scan: {error}.") from None
    if len(message) > wire.MAX_CONTROL_BYTES - _POLL_BYTES:
        raise FluostreamError(f"The metadata must fit in {wire.MAX_CONTROL_BYTES} bytes.")
    return Heading(checked.id, signature, checked.label, checked.started, checked.metadata)


def start_fields(heading: Heading) -> dict[str, Any]:
    return {
        "scan": heading.scan,
        "label": heading.label,
        "started": heading.started,
        "metadata": heading.metadata,
        **signature_fields(heading.signature),
    }


def _plain(value: Any) -> Any:
    """With Python's own types for NumPy's, and text for paths and times."""
    if isinstance(value, np.ndarray | np.generic):
        value = (value.astype(str) if value.dtype.kind in "MmS" else value).tolist()
    if isinstance(value, Mapping):
        return {_plain(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, float | np.floating):
        if not np.isfinite(value):
            raise ValueError(f"the metadata hold {json.dumps(float(value))}; give None instead")
        return float(value)
    return fspath(value) if isinstance(value, PathLike) else value


def as_exposure(ms: float | None) -> float:
    """As a frame carries it: 0 if there is none."""
    if ms is None:
        return 0.0
    if isinstance(ms, numbers.Real) and 0 < float(ms) < math.inf:
        return float(ms)
    raise FluostreamError(f"An exposure is a positive number of milliseconds, not {ms!r}.")


def as_channels(
    readings: ArrayLike, excitation: ArrayLike | None, detectors: int
) -> tuple[list[NDArray[Any]], Shape | None]:
    """The one or two arrays of a frame, and their (rows, columns) if they are pictures."""
    channels = [_as_array(readings)]
    if excitation is not None:
        channels.append(_as_array(excitation))
    picture: Shape | None = None
    for values in channels:
        sides = values.shape if values.ndim == 1 else values.squeeze().shape
        if values.size != detectors or len(sides) > 2 or values.dtype.kind not in "fiu":
            raise FluostreamError(
                f"A frame is {detectors} real numbers, in a row or as a camera's rows and "
                f"columns, not {values.dtype} of shape {values.shape}."
            )
        if len(sides) == 2:
            if picture not in (None, sides):
                raise FluostreamError(
                    f"The readings are {shape_text(channels[0].shape)}, but the excitation "
                    f"readings {shape_text(sides)}. Give both the same way round."
                )
            picture = sides[0], sides[1]
    return channels, picture


def _as_array(values: ArrayLike) -> NDArray[Any]:
    """A plain array, unless something in it is masked. Signed counts are read as in a file."""
    masked = isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values)
    array = np.asanyarray(values) if masked else np.asarray(values)
    if array.dtype.kind == "i" and (array < 0).any():
        return unsigned_counts(array.reshape(-1, 1), "A frame")[:, 0].reshape(array.shape)
    return array


def frame_message(
    scan: bytes, source: int, sources: int, channels: Sequence[NDArray[Any]], exposures: Exposures
) -> bytes:
    encoding, packed = _pack(channels)
    return wire.encode_frame(scan, source, sources, encoding, *packed, exposures=exposures)


def _pack(channels: Sequence[NDArray[Any]]) -> tuple[int, list[NDArray[Any]]]:
    """The smallest encoding in which the channels mean what they do in a file, and them in it."""
    code = _ENCODING_OF.get(channels[0].dtype, _FLOAT64)
    other = _ENCODING_OF.get(channels[-1].dtype, _FLOAT64)
    if code == other and type(channels[0]) is type(channels[-1]) is np.ndarray:
        dtype = wire.ENCODINGS[code]
        return code, [np.ascontiguousarray(values, dtype).ravel() for values in channels]
    # Only a float can say that a reading is masked, or that a count was at full scale.
    code = _FLOAT64 if _FLOAT64 in (code, other) else _FLOAT32
    packed = []
    for values in channels:
        floats = np.empty(values.shape, wire.ENCODINGS[code])
        as_float(values, floats)
        packed.append(floats.ravel())
    return code, packed
