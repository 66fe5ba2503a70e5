"""The reconstruction daemon as a real process, beside a real compressor."""

import subprocess
import sys

from acquisition import Publisher
from benchmarks.pipeline import wait_for

ENDLESS = """
import threading
from fluostream.cli import main
from reconstruction import Solver
Solver.finish = lambda *_: threading.Event().wait()
main()
"""


def scan(pipeline, readings, label=""):
    with Publisher(*readings.shape[::-1], port=pipeline.port) as publisher:
        publisher.start_scan(label)
        for source, frame in enumerate(readings.T):
            publisher.send(source, frame)


def test_it_stops_without_waiting_for_an_image_and_the_next_run_makes_that(fibres, pipeline):
    pipeline.compressor()
    options = ["--out", pipeline.out, "--port", str(pipeline.port), "--nonnegative"]
    daemon = subprocess.Popen(
        [sys.executable, "-c", ENDLESS, "reconstruct", pipeline.model, *options]
    )
    try:
        scan(pipeline, fibres.scan.readings)
        assert "is the linear image" in pipeline.results(1)[0].warnings[-1]
        daemon.terminate()
        assert daemon.wait(20) == 0
    finally:
        daemon.kill()
    pipeline.reconstructor("--nonnegative")
    wait_for(lambda: pipeline.results(1)[0].fit.nonnegative)
