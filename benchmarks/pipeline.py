"""The real daemons as child processes, for benchmarks and tests."""

import os
import random
import subprocess
import sys
import time
from pathlib import Path

import zmq

from acquisition.protocol import wire
from acquisition.protocol.network import Port, require_free
from reconstruction import FluostreamError, load_result

PROGRAM = [sys.executable, "-P", "-m", "fluostream"]


def free_port():
    """The first of ten free ports, below those that the system hands out."""
    while True:
        port = 20_000 + 10 * random.SystemRandom().randrange(1200)
        try:
            require_free(port)
        except FluostreamError:
            continue
        return port


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s for {condition}.")
        time.sleep(0.01)
    return found


class Pipeline:
    """Starts processes in `folder`, and on exit ends every one of them."""

    def __init__(self, model, folder):
        self.model, self.folder, self.port = model, Path(folder), free_port()
        self.out, self.state = self.folder / "results", self.folder / "state"
        self.context, self._processes = zmq.Context(), {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._processes:
            process.kill()
            process.wait()
        self.context.destroy(linger=0)

    def start(self, *arguments, **options):
        log = self.folder / f"{arguments[0]}-{len(self._processes)}-{os.getpid()}.log"
        line = [*PROGRAM, *map(str, arguments)]
        line += ["--port", str(self.port)] * ("--port" not in line)
        with log.open("wb") as file:
            process = subprocess.Popen(line, stdout=file, stderr=file, cwd=self.folder, **options)
        self._processes[process] = log
        return process

    def compressor(self, *arguments, **options):
        return self.start("compress", self.model, "--state", self.state, *arguments, **options)

    def reconstructor(self, *arguments):
        return self.start("reconstruct", self.model, "--out", self.out, *arguments)

    def both(self, *arguments):
        """Start the two daemons and wait until they have found each other."""
        processes = self.compressor(), self.reconstructor(*arguments)
        self.wait_for_log(processes[0], "is attached", 300)
        return processes

    def log(self, process):
        return self._processes[process].read_text()

    def wait_for_log(self, process, text, seconds=60):
        wait_for(lambda: text in self.log(process) or process.poll() is not None, seconds)
        assert text in self.log(process), self.log(process)

    def results(self, count):
        """Wait for that many results, and load all that there are."""
        wait_for(lambda: len(list(self.out.glob("*.h5"))) >= count)
        return [load_result(path) for path in sorted(self.out.glob("*.h5"))]

    def socket(self, kind, port, **options):
        socket = self.context.socket(kind)
        for name, value in {"rcvtimeo": 60_000, **options}.items():
            setattr(socket, name, value)
        socket.connect(f"tcp://127.0.0.1:{self.port + port}")
        return socket

    def images(self):
        """The announced images, each once, from now on."""
        socket = self.socket(zmq.SUB, Port.RECONSTRUCTOR_STATUS, subscribe=b"")
        socket.recv()

        def announced(last=b""):
            while True:
                message = wire.decode(data := socket.recv())
                if message.kind == wire.Kind.IMAGE and data != last:
                    last = data
                    yield message.fields

        return announced()
