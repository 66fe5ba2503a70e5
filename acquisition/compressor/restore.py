"""Take up the scans that a checkpoint holds."""

from acquisition.compressor.alarms import Alarms
from acquisition.compressor.checkpoint import BufferedCheckpoint
from acquisition.compressor.open_scan import OpenScan
from acquisition.protocol import wire
from acquisition.protocol.compressed_scans import decode_compressed
from acquisition.protocol.wire import Control, Malformed
from reconstruction.core.errors import FluostreamError
from reconstruction.model.compression import Compression
from reconstruction.store.frames import Form


def restore(
    state: BufferedCheckpoint, compression: Compression, alarms: Alarms, now: float
) -> tuple[list[OpenScan], list[bytes]]:
    """The open scans, and the ids of those that wait for their result.

    A damaged entry is set aside and reported, and costs no other scan.
    """
    checkpoint = state.checkpoint
    if checkpoint.salvaged:
        alarms.warn(
            "checkpoint",
            f"The checkpoint was damaged; what could be read goes on. {checkpoint.place} is new, "
            "and the old file is beside it. Send again any scan that gets no result.",
        )
    scans, waiting = [], []
    for table in ("outbox", "open"):
        for key in checkpoint.scans(table):
            try:
                message = _entry(state, table, key)
                if message.fields.get("model") != compression.signature.model:
                    _drop_if_resting(state, table, message)
                elif table == "open":
                    scans.append(_open_scan(message, compression, now))
                else:
                    waiting.append(key)
            except Malformed:
                state.set_aside(table, key)
                alarms.scan_lost(key)
    return scans, waiting


def _entry(state: BufferedCheckpoint, table: str, key: bytes) -> Control:
    message = wire.decode_control(state.read(table, key) or b"")
    if message.scan != key:
        raise Malformed("a scan is filed under a wrong id")
    return message


def _open_scan(message: Control, compression: Compression, now: float) -> OpenScan:
    info, compressed = decode_compressed(message, compression)
    exposures = (message.get(name, bool, False) for name in ("exposure", "excitation_exposure"))
    form = Form(message.get("channels", int), *exposures)
    return OpenScan(info, compressed, now, form, message.get("raw_bytes", int))


def _drop_if_resting(state: BufferedCheckpoint, table: str, message: Control) -> None:
    """Another model's scan may go only if it was reported, and its result is on disk."""
    if table == "outbox" or message.fields.get("status") == "running":
        raise FluostreamError(
            f"{state.checkpoint.place} holds unfinished scans of another model. Run both "
            "daemons with that model to finish them, or give another --state."
        )
    state.write(table, message.scan, None)
