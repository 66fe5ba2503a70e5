"""Frames on the instrument's disk outlive a crash or an outage, and can be solved later."""

import errno
import os
import shutil

import numpy as np
import pytest

from acquisition import Publisher
from acquisition.publisher import frame_file, recorder
from reconstruction import FluostreamError, Solver, build_model, read_scan
from tests import cases
from tests.acquisition.scanning import assert_exact, send, stream
from tests.dense import distance
from tests.pipeline import Pipeline
from tests.soak import camera_frames, soak


def test_a_recording_solves_and_replays_to_the_streamed_image(camera, tmp_path):
    stacks, raw = camera_frames(0, 12, (12, 18)), tmp_path / "raw"
    with Pipeline(camera.model_path, tmp_path, forked=True) as pipeline:
        pipeline.both()
        with Publisher(12, 216, port=pipeline.port, record=raw) as publisher:
            publisher.start_scan("../mouse 7", metadata={"gain": 2})
            for source in (5, 0, 11, 3, 4, 1, 2, 7, 6, 9, 10):
                publisher.send(source, *stacks[:, source])
        (path,) = raw.glob("[!.]*")
        assert pipeline.start("replay", camera.model_path, raw).wait(60) == 0
        results = pipeline.results(2)
    scan = read_scan(path, camera.model.shape)
    solved = Solver(camera.model).solve(scan.readings, scan.excitation)
    for result in results:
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


def test_a_leftover_is_not_given_to_another_animals_model(fibres, daemons, caplog):
    raw, readings, compressor = daemons.folder / "raw", fibres.scan.readings, daemons.compressor()
    publisher = Publisher(16, 20, port=daemons.port, record=raw)
    publisher.start_scan("yesterday")
    publisher.missing_sources()
    compressor.kill(), compressor.wait()
    send(publisher, readings)
    publisher.close()
    daemons.model = daemons.folder / "other.hdf5"
    build_model(cases.config(cases.FIBRES.replace("0.008", "0.02")), daemons.model)
    daemons.both()
    stream(daemons, readings, label="today", record=raw)
    assert [result.scan.label for result in daemons.results(1)] == ["today"]
    assert "is not delivered" in caplog.text
    assert daemons.start("replay", daemons.model, raw, "--unsent").wait(60) == 1


def test_a_full_disk_is_told_and_does_not_stop_the_stream(fibres, daemons, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    daemons.both()
    monkeypatch.setattr(frame_file, "_write_all", full)
    with pytest.raises(FluostreamError, match="is not whole: No space left"):
        stream(daemons, fibres.scan.readings, record=daemons.folder / "raw")
    assert_exact(fibres, *daemons.results(1), fibres.scan.readings)


def test_one_scanner_records_into_a_folder_at_a_time(tmp_path):
    first = recorder.Recorder(tmp_path)
    with pytest.raises(FluostreamError, match="Another scanner is recording"):
        recorder.Recorder(tmp_path)
    first.close()
    recorder.Recorder(tmp_path).close()
    assert not list(tmp_path.iterdir())


def test_a_short_soak(camera, tmp_path):
    outcome = soak(camera.model_path, tmp_path, kills=12)
    assert len(outcome.kills) == 3
    assert outcome.scans > 1
    assert outcome.clean, outcome
