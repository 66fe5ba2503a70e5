"""A reconstructor without sockets, and a disk that a test can fill."""

import errno
import os
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

from acquisition.protocol import wire
from acquisition.protocol.compressed_scans import encode_compressed
from acquisition.reconstructor.job import Job
from acquisition.reconstructor.reconstructor import Reconstructor
from reconstruction import Method, Solver, load_result
from reconstruction.model.result import ScanInfo
from tests.pipeline import wait_for


def compressed_message(case, readings=None, kind=wire.Kind.TALLY, scan=None, **fields):
    """What a compressor sends for these readings."""
    result = Solver(case.model).solve(case.scan.readings if readings is None else readings)
    scan = replace(scan or ScanInfo(), status=result.scan.status)
    return encode_compressed(kind, scan, result.compressed, result.signature.model, **fields)


@contextmanager
def full_disk():
    full = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with mock.patch("os.fsync", side_effect=full), mock.patch("os.replace", side_effect=full):
        yield


class Rig:
    def __init__(self, case, folder, method=None, **options):
        self.folder, self.images, self.confirmed = folder, [], []
        options.setdefault("model", case.model)
        self.daemon = Reconstructor(
            Job(method=method or Method(), folder=folder, **options),
            lambda message: self.images.append(wire.decode(message).fields),
            lambda message: self.confirmed.append(wire.decode(message).fields["scan"]),
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.daemon.close()

    def send(self, *messages):
        for message in messages:
            self.daemon.receive(message, wire.decode(message))

    def solve(self, *messages):
        """Send scans one by one, each when the work on the last is done."""
        for message in messages:
            self.send(message)
            self.wait(lambda: not self.daemon.busy)

    def wait(self, condition):
        wait_for(lambda: self.daemon.tick() or condition(), 30)

    def results(self):
        return [load_result(path) for path in sorted(self.folder.glob("*.h5"))]
