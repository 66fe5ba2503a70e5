"""The real daemons as child processes."""

import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil
import zmq

from acquisition.protocol import wire
from acquisition.protocol.network import Network, Port, Remote, require_free
from fluostream import cli, terminal
from reconstruction import FluostreamError, load_result

WINDOWS = sys.platform == "win32"
PROGRAM = [sys.executable, "-P", "-m", "fluostream"]
_PRELOADED = [
    "tests.pipeline",
    "acquisition.compressor.daemon",
    "acquisition.reconstructor.daemon",
    "reconstruction.geometry.sampling",
    "simulator.scanner",
    "simulator.streaming",
]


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


def has_ended(process):
    """Whether a psutil process is gone, or is an orphan that nobody reaps."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Process(subprocess.Popen):
    """A command that `terminate` stops cleanly, on Windows too, where that would be a kill."""

    def __init__(self, line, env=os.environ, **options):
        env = {**env, terminal.SUPERVISED: "1"}
        super().__init__(line, stdin=subprocess.PIPE, env=env, **options)

    def terminate(self):
        self.stdin.close() if WINDOWS else super().terminate()


class Forked:
    """Like Process, for a function in a fork of a server that has done the imports once."""

    def __init__(self, work, arguments, folder, log):
        can_fork = "forkserver" in multiprocessing.get_all_start_methods()
        context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
        if can_fork:
            # Each child imports the main module again, and under pytest that is pytest.
            context.set_forkserver_preload([*_PRELOADED, *{"pytest"} & sys.modules.keys()])
        stopped, self._stop = context.Pipe(duplex=False)
        self._process = context.Process(target=_run, args=(work, arguments, folder, log, stopped))
        self._process.start()
        self.pid = self._process.pid
        self.kill = self._process.kill
        self.terminate = self._stop.close if WINDOWS else self._process.terminate

    def poll(self):
        return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self._process.name, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)


def _stop_when_closed(pipe):
    with suppress(EOFError, OSError):
        pipe.recv()
    signal.raise_signal(signal.SIGTERM)


def _run(work, arguments, folder, log, stopped):
    if WINDOWS:
        threading.Thread(target=_stop_when_closed, args=[stopped], daemon=True).start()
    os.chdir(folder)
    with log.open("ab") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    work(*arguments)


def _program(*arguments):
    sys.argv[1:] = arguments
    cli.main()


class Pipeline:
    """Starts processes in `folder`, and on exit ends every one of them.

    `forked` ones start much sooner, but their memory tells nothing of the real program's.
    """

    def __init__(self, model, folder, *, forked=False):
        self.model, self.folder, self.port = model, Path(folder), free_port()
        self.keys = None  # the compressor's public key and a monitor's secret one, for `status`
        self._forked, self._started = forked, 0
        self.out, self.state = self.folder / "results", self.folder / "state"
        self.context, self._processes = zmq.Context(), {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if WINDOWS:
            self._stop_gently()
        for process in self._processes:
            process.kill()
            process.wait()
        self.context.destroy(linger=0)

    def _stop_gently(self):
        """Killing a process that polls a socket can leave Wine's server in a busy loop for good."""
        for process in self._processes:
            process.terminate()
        for process in self._processes:
            with suppress(subprocess.TimeoutExpired):
                process.wait(5)

    def start(self, *arguments, **options):
        line = list(map(str, arguments))
        line += ["--port", str(self.port)] * ("--port" not in line)
        if self._forked and not options:
            return self.call(_program, *line)
        log = self._new_log(arguments[0])
        with log.open("wb") as file:
            process = Process(
                [*PROGRAM, *line], stdout=file, stderr=file, cwd=self.folder, **options
            )
        self._processes[process] = log
        return process

    def call(self, work, *arguments):
        """Run a module's function as a process of its own."""
        log = self._new_log(work.__name__)
        process = Forked(work, arguments, self.folder, log)
        self._processes[process] = log
        return process

    def _new_log(self, name):
        self._started += 1
        log = self.folder / f"{name}-{self._started}-{self.port}.log"
        log.write_bytes(b"")
        return log

    def kill(self, process):
        """SIGKILL it, and forget it."""
        process.kill()
        process.wait()
        del self._processes[process]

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

    def status(self):
        """The compressor's next STATUS."""
        remote = Remote("127.0.0.1", self.port, *self.keys or ())
        with Network(remote) as network:
            options = {"subscribe": b"", "rcvtimeo": 60_000}
            socket = network.connect(zmq.SUB, remote, Port.COMPRESSOR_STATUS, **options)
            return wire.decode(socket.recv()).fields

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
