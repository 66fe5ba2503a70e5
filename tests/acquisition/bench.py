"""The protocol's objects wired together by hand, with a clock that the test moves."""

import uuid

import numpy as np

from acquisition.compressor.checkpoint import Checkpoint
from acquisition.compressor.compressor import Compressor
from acquisition.protocol import wire
from acquisition.protocol.compressed_scans import decode_compressed, signature_fields
from acquisition.protocol.wire import Kind


def frames(readings, scan):
    columns = np.ascontiguousarray(readings.T, float)
    return [wire.encode_frame(scan, s, len(columns), 1, row) for s, row in enumerate(columns)]


def new_id():
    return uuid.uuid4().bytes


class Bench:
    """A compressor whose checkpoint outlives it, and a reconstruction daemon's stand-in."""

    def __init__(self, model, folder=None, **options):
        self.compression, self.options = model.compression, options
        self.checkpoint, self.now = Checkpoint(folder), 0.0
        self.answers, self.offers, self.stored, self.previews = [], [], {}, []
        self.identity = signature_fields(self.compression.signature)
        self.restart()

    def restart(self):
        self.compressor = Compressor(
            self.compression,
            self.checkpoint,
            lambda _, message: self.answers.append(message),
            lambda _, message: self.offers.append(message),
            self.now,
            **self.options,
        )

    def send(self, *messages, peer=None):
        for message in messages:
            self.compressor.receive(peer, message, self.now)

    def ask(self, kind, scan, **fields):
        """Send a START or an END as a scanner that listens. Returns the answer."""
        self.send(wire.encode(kind, {"scan": scan.hex(), **self.identity, **fields}), peer=b"s")
        return wire.decode(self.answers[-1])

    def collect(self, seconds=0.0, link=lambda messages: messages):
        """Let time pass, and store what the compressor hands over, by scan id."""
        self.now += seconds
        self.compressor.tick(self.now)
        replies = [wire.encode(Kind.HELLO, {"instance": "r", "previews": True, **self.identity})]
        while replies:
            for reply in link(replies):
                self.compressor.outbox.receive(b"r", reply, self.now)
            replies, offers, self.offers[:] = [], self.offers[:], []
            for data in link(offers):
                try:
                    message = wire.decode(data)
                except wire.Malformed:
                    continue
                if message.kind == Kind.PREVIEW:
                    self.previews.append(decode_compressed(message, self.compression)[1])
                if message.kind == Kind.TALLY:
                    self.stored[message.scan] = decode_compressed(message, self.compression)
                    saved = {"scan": message.scan.hex(), "checksum": wire.checksum(data)}
                    replies.append(wire.encode(Kind.SAVED, saved))
        return self.stored
