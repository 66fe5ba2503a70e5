"""Excitation frames that are all taken first wait on disk, and outlive what other frames do."""

import errno
import os
import tracemalloc

import numpy as np
import pytest

from acquisition import Publisher
from acquisition.publisher import frame_file
from reconstruction import FluostreamError, read_scan
from tests.acquisition.scanning import send
from tests.dense import distance
from tests.pipeline import free_port
from tests.soak import as_matrices, camera_frames

EMISSION, EXCITATION = STACKS = camera_frames(0, 12, (12, 18))


def offline(record, sources=12, pixels=216):
    return Publisher(sources, pixels, port=free_port(), timeout=0.01, record=record)


def assert_recorded(folder):
    scan = read_scan(folder, (216, 12))
    assert np.array_equal([scan.readings, scan.excitation], as_matrices(STACKS))
    return scan


def test_they_take_no_memory(tmp_path):
    publisher, frame = offline(tmp_path, 40, 1 << 18), np.ones(1 << 18, np.uint16)
    publisher.start_scan()
    tracemalloc.start()
    for source in range(40):
        publisher.send_excitation(source, frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    publisher.end_scan(aborted=True)
    publisher.close()
    assert peak < 4 * frame.nbytes
    (kept,) = tmp_path.iterdir()
    assert read_scan(kept, (frame.size, 40)).readings.all()


def dying_scanner():
    publisher = offline("raw")
    publisher.start_scan("mouse", started=1e9)
    for source in range(7):
        publisher.send_excitation(source, EXCITATION[source], exposure_ms=1 + source)
    os._exit(1)


def test_after_a_kill_none_is_measured_again(daemons):
    daemons.call(dying_scanner).wait(60)
    publisher = offline(raw := daemons.folder / "raw")
    publisher.start_scan(scan_id=publisher.unfinished_scans()[0])
    assert publisher.missing_excitation() == list(range(7, 12))
    publisher.send_excitation(0, EXCITATION[5], exposure_ms=99)
    for source in range(7, 12):
        publisher.send_excitation(source, EXCITATION[source], exposure_ms=1 + source)
    for source in range(12):
        publisher.send(source, EMISSION[source], exposure_ms=200)
    publisher.close()
    scan = assert_recorded(raw)
    assert (scan.label, scan.started) == ("mouse", 1e9)
    assert scan.excitation_exposure_ms.tolist() == list(range(1, 13))
    assert {path.suffix for path in raw.iterdir()} == {".frames", ".pending"}


def test_without_a_recording_they_outlive_ctrl_c(fibres, daemons, tmp_path_factory):
    readings, excitation = fibres.scan.readings, fibres.scan.excitation
    daemons.both()
    with pytest.raises(KeyboardInterrupt), Publisher(16, 20, port=daemons.port) as publisher:
        scan = publisher.start_scan()
        for source in range(16):
            publisher.send_excitation(source, excitation[:, source])
        raise KeyboardInterrupt
    with Publisher(16, 20, port=daemons.port) as publisher:
        publisher.start_scan(scan_id=scan)
        send(publisher, readings)
    expected = fibres.model.compress_scan(readings, excitation)
    assert distance(daemons.results(1)[0].compressed.matrix, expected.matrix) < 1e-12
    assert not list(tmp_path_factory.getbasetemp().glob(f"*{scan}"))


def test_a_full_disk_costs_none(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    publisher = offline(tmp_path)
    publisher.start_scan()
    with monkeypatch.context() as patch:
        patch.setattr(frame_file, "_write_all", full)
        for source in range(12):
            publisher.send_excitation(source, EXCITATION[source])
    for source in range(12):
        publisher.send(source, EMISSION[source])
    publisher.close()
    assert_recorded(tmp_path)


def test_mistakes_are_named_at_once_and_change_nothing(tmp_path):
    publisher, frame = offline(tmp_path), EMISSION[0]
    publisher.start_scan()
    for source in range(3):
        publisher.send_excitation(source, EXCITATION[source])
    publisher.send(0, frame)
    mistakes = {
        "has an excitation frame already": lambda: publisher.send_excitation(1, frame),
        "was sent already": lambda: publisher.send_excitation(0, frame),
        "same way round": lambda: publisher.send_excitation(3, frame.T),
        "every excitation frame": lambda: publisher.send_excitation(3, frame, exposure_ms=1),
        "Source 3 has no excitation frame": lambda: publisher.send(3, frame),
        "an exposure with every frame": lambda: publisher.send(1, frame, exposure_ms=1),
        "positive number of milliseconds": lambda: publisher.send(1, frame, exposure_ms=np.nan),
    }
    for words, mistake in mistakes.items():
        with pytest.raises(FluostreamError, match=words):
            mistake()
    for source in range(1, 12):
        publisher.send(source, EMISSION[source], EXCITATION[source] if source > 2 else None)
    publisher.close()
    assert_recorded(tmp_path)
