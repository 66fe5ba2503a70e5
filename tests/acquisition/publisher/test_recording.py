"""Frames on the instrument's disk outlive a crash or an outage, and can be solved later."""

import errno
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from acquisition import Publisher
from acquisition.publisher import recorder
from reconstruction import FluostreamError, Solver, build_model, read_scan
from tests import cases
from tests.acquisition.scanning import assert_exact, send, stream
from tests.dense import distance
from tests.pipeline import Pipeline, wait_for
from tests.soak import camera_frames, soak


@pytest.mark.processes
def test_a_recording_solves_and_replays_to_the_streamed_image(camera, tmp_path):
    stacks, raw = camera_frames(0, 12, (12, 18)), tmp_path / "raw"
    with Pipeline(camera.model_path, tmp_path, forked=True) as pipeline:
        pipeline.both()
        with Publisher(12, 216, port=pipeline.port, record=raw) as publisher:
            publisher.start_scan("../mouse 7", metadata={"gain": 2}, started=1e9)
            for source in (5, 0, 11, 3, 4, 1, 2, 7, 6, 9, 10):
                publisher.send(source, *stacks[:, source])
        (path,) = raw.glob("[!.]*")
        assert pipeline.start("replay", camera.model_path, raw).wait(60) == 0
        results = pipeline.results(2)
    scan = read_scan(path, camera.model.shape)
    solved = Solver(camera.model).solve(scan.readings, scan.excitation)
    for result in results:
        assert result.scan.started == scan.started == 1e9
        assert (result.scan.label, result.scan.metadata) == ("../mouse 7", {"gain": 2})
        assert result.missing_sources.tolist() == solved.missing_sources.tolist() == [8]
        assert distance(result.concentration, solved.concentration) < 1e-4


def test_an_outage_longer_than_window_and_timeout_costs_nothing(fibres, daemons):
    options = {"window_bytes": 1000, "timeout": 0.1, "record": daemons.folder / "raw"}
    with Publisher(16, 20, port=daemons.port, **options) as publisher:
        for number in (1, 2):
            publisher.start_scan()
            send(publisher, number * fibres.scan.readings)
        daemons.both()
        publisher.timeout = 60
    for number, result in enumerate(daemons.results(2), start=1):
        assert_exact(fibres, result, number * fibres.scan.readings)


def dying_scanner(port, readings):
    publisher = Publisher(16, 20, port=port, record="raw")
    publisher.start_scan("whole")
    send(publisher, readings)
    publisher.start_scan("cut")
    send(publisher, 2 * readings, range(10))
    os._exit(1)


def test_after_a_crash_nothing_is_measured_twice(fibres, daemons):
    readings, raw = fibres.scan.readings, daemons.folder / "raw"
    daemons.call(dying_scanner, daemons.port, readings).wait(60)
    cut = max(raw.glob("*.frames"))
    os.truncate(cut, cut.stat().st_size - 7)
    with Publisher(16, 20, port=daemons.port, record=raw, timeout=0.1) as publisher:
        (scan,) = publisher.unfinished_scans()
        publisher.start_scan(scan_id=scan)
        assert publisher.missing_sources() == list(range(9, 16))
        send(publisher, 3 * readings, [0])
        send(publisher, 2 * readings, range(9, 16))
        daemons.both()
        publisher.timeout = 60
    whole, resumed = daemons.results(2)
    assert_exact(fibres, whole, readings)
    assert_exact(fibres, resumed, 2 * readings)
    assert resumed.scan.label == "cut"
    assert np.array_equal(read_scan(cut, (20, 16)).readings, 2 * readings)
    assert [path.suffix for path in raw.glob("[!.]*")] == [".frames"] * 2


def test_a_compressor_that_lost_its_state_gets_the_frames_again(fibres, daemons):
    compressor, _ = daemons.both()
    with Publisher(16, 20, port=daemons.port, record=daemons.folder / "raw") as publisher:
        publisher.start_scan()
        send(publisher, fibres.scan.readings, range(9))
        publisher.flush()
        compressor.kill(), compressor.wait()
        shutil.rmtree(daemons.state)
        daemons.compressor()
        send(publisher, fibres.scan.readings, range(9, 16))
    assert_exact(fibres, *daemons.results(1), fibres.scan.readings)


@pytest.fixture(scope="module")
def next_animal(tmp_path_factory):
    path = tmp_path_factory.mktemp("next") / "model.hdf5"
    build_model(cases.config(cases.FIBRES.replace("0.008", "0.02")), path)
    return path


def listening(daemons):
    """A compressor that is up. A publisher that records would wait for it only briefly."""
    compressor = daemons.compressor()
    wait_for(lambda: "Listening" in daemons.log(compressor))
    return compressor


def test_no_later_publisher_gives_a_scan_to_the_next_animals_model(
    fibres, daemons, next_animal, caplog
):
    raw, readings, compressor = daemons.folder / "raw", fibres.scan.readings, listening(daemons)
    publisher = Publisher(16, 20, port=daemons.port, record=raw)
    publisher.start_scan("begun")
    publisher.missing_sources()
    compressor.kill(), compressor.wait()
    send(publisher, readings)
    publisher.start_scan("in the outage")
    send(publisher, readings)
    publisher.close()
    publisher = Publisher(16, 20, port=daemons.port, record=raw)
    publisher.start_scan("never connected")
    send(publisher, readings)
    publisher.close()
    daemons.model = next_animal
    daemons.both()
    stream(daemons, readings, label="today", record=raw)
    assert [result.scan.label for result in daemons.results(1)] == ["today"]
    assert caplog.text.count("is not delivered") == 3
    assert daemons.start("replay", daemons.model, raw, "--unsent").wait(60) == 1


@pytest.mark.parametrize("record", [None, "raw"])
def test_nor_does_the_publisher_that_took_it(fibres, daemons, next_animal, record):
    readings, compressor = fibres.scan.readings, listening(daemons)
    publisher = Publisher(16, 20, port=daemons.port, record=record and daemons.folder / record)
    publisher.start_scan("begun")
    publisher.missing_sources()
    compressor.kill(), compressor.wait()
    send(publisher, readings)
    publisher.start_scan("in the outage")
    send(publisher, 2 * readings)
    publisher.start_scan("next")
    send(publisher, readings, range(5))
    daemons.model = next_animal
    daemons.both()
    send(publisher, readings, range(5, 16))
    with pytest.raises(FluostreamError, match="'begun'.*'in the outage'") as raised, publisher:
        pass
    assert [result.scan.label for result in daemons.results(1)] == ["next"]
    kept = re.findall(r"kept in (.*?\.frames)", str(raised.value))
    scans = [read_scan(path, (20, 16)).readings for path in kept]
    assert np.array_equal(scans, [readings, 2 * readings])


@pytest.fixture
def full_disk(monkeypatch):
    """A recording in a folder named raw takes one frame."""
    append = recorder.Recording.append

    def limited(self, *frame):
        if self.path.parent.name == "raw" and self.places:
            raise OSError(errno.ENOSPC, "No space left on device")
        append(self, *frame)

    monkeypatch.setattr(recorder.Recording, "append", limited)


def test_a_full_disk_is_told_and_does_not_stop_the_stream(fibres, daemons, full_disk):
    daemons.both()
    with pytest.raises(FluostreamError, match="is not whole: No space left"):
        stream(daemons, fibres.scan.readings, record=daemons.folder / "raw")
    assert_exact(fibres, *daemons.results(1), fibres.scan.readings)


def test_a_full_disk_in_an_outage_leaves_the_whole_scan_elsewhere(fibres, daemons, full_disk):
    raw = daemons.folder / "raw"
    with pytest.raises(FluostreamError) as raised:
        stream(daemons, fibres.scan.readings, record=raw, timeout=0.01, window_bytes=4000)
    (folder,) = re.findall(r"replay MODEL (.+) --unsent", str(raised.value))
    assert np.array_equal(read_scan(folder, (20, 16)).readings, fibres.scan.readings)
    assert not recorder.undelivered(raw)


def forking_scanner():
    recorder.Recorder(Path("raw"))
    if os.fork() == 0:
        Path("forked").touch()
        wait_for(Path("done").exists, 20)
    os._exit(0)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_does_not_keep_the_folder(daemons):
    scanner = daemons.call(forking_scanner)
    wait_for(lambda: scanner.poll() == 0 and (daemons.folder / "forked").exists())
    try:
        recorder.Recorder(daemons.folder / "raw").close()
    finally:
        (daemons.folder / "done").touch()


def test_one_scanner_records_into_a_folder_at_a_time(tmp_path):
    first = recorder.Recorder(tmp_path)
    with pytest.raises(FluostreamError, match="Another scanner is recording"):
        recorder.Recorder(tmp_path)
    first.close()
    recorder.Recorder(tmp_path).close()
    assert not list(tmp_path.iterdir())


@pytest.mark.processes
def test_a_short_soak(rotating, tmp_path):
    outcome = soak(rotating.model_path, tmp_path, kills=12)
    assert len(outcome.kills) == 3
    assert outcome.scans > 1
    assert outcome.clean, outcome
