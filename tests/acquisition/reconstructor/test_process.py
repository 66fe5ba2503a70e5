"""The reconstruction daemon as a real process, beside a real compressor."""

import re
import sys

import pytest

from acquisition import Publisher
from tests.pipeline import Pipeline, Process, wait_for

ENDLESS = """
import threading
from fluostream.cli import main
from reconstruction import Solver
Solver.finish = lambda *_: threading.Event().wait()
main()
"""


@pytest.fixture
def pipeline(fibres, tmp_path):
    with Pipeline(fibres.model_path, tmp_path, forked=True) as running:
        yield running


def scan(pipeline, readings, label=""):
    with Publisher(*readings.shape[::-1], port=pipeline.port) as publisher:
        publisher.start_scan(label)
        for source, frame in enumerate(readings.T):
            publisher.send(source, frame)


def test_it_stops_without_waiting_for_an_image_and_the_next_run_makes_that(fibres, pipeline):
    pipeline.compressor()
    options = ["--out", pipeline.out, "--port", str(pipeline.port), "--nonnegative"]
    daemon = Process([sys.executable, "-c", ENDLESS, "reconstruct", pipeline.model, *options])
    try:
        scan(pipeline, fibres.scan.readings)
        assert "is the linear image" in pipeline.results(1)[0].warnings[-1]
        daemon.terminate()
        assert daemon.wait(20) == 0
    finally:
        daemon.kill()
    pipeline.reconstructor("--nonnegative")
    wait_for(lambda: pipeline.results(1)[0].fit.nonnegative)


def test_with_no_place_for_results_new_images_still_come_and_the_alarm_stays(fibres, pipeline):
    pipeline.both("--no-preview")
    monitor = pipeline.start("monitor")
    pipeline.wait_for_log(monitor, "Reconstructor: running")
    pipeline.out.rmdir()
    pipeline.out.write_text("a file is in the way")
    # More than the compressor offers again and again.
    labels = [f"mouse {number}" for number in range(6)]
    for label in labels:
        scan(pipeline, fibres.scan.readings, label)
    pipeline.wait_for_log(monitor, "Alarm (disk): Results are not being saved")
    wait_for(lambda: re.search(r"'mouse 5' \S+ peak", pipeline.log(monitor)), 20)
    assert "(disk) is over" not in pipeline.log(monitor)
    pipeline.out.unlink()
    assert len(pipeline.results(6)) == 6
    pipeline.wait_for_log(monitor, "The alarm (disk) is over")
    assert re.findall(r"'(mouse \d)' \S+ peak", pipeline.log(monitor)) == labels
