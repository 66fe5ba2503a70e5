"""Exposures and views travel with their frames, and no reader overlooks an exposure."""

import json
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from acquisition import Publisher
from acquisition.protocol import wire
from acquisition.protocol.compressed_scans import decode_compressed
from acquisition.protocol.wire import Kind
from acquisition.publisher.outgoing import Outgoing
from acquisition.publisher.window import Window
from reconstruction import Solver, load_model, read_scan
from reconstruction.store.frames import Form
from reconstruction.store.recording_file import Heading
from tests.acquisition.bench import Bench, new_id
from tests.dense import distance
from tests.pipeline import Pipeline
from tests.soak import as_matrices, camera_frames

FIXTURES = Path(__file__).parents[2] / "fixtures"
ROW = np.arange(1.0, 21)


@pytest.mark.processes
def test_views_of_unequal_exposure_outlive_a_kill_and_a_replay(rotating, tmp_path):
    light = camera_frames(0, 12, (12, 18)) // 64
    shares = 2 ** np.random.default_rng(0).permuted(np.tile(np.arange(6), (2, 2)), axis=1)
    stacks = (100 + light * shares[:, :, None, None]).astype(np.uint16)
    expected = Solver(rotating.model).solve(*as_matrices(100 + 32 * light))
    with Pipeline(rotating.model_path, tmp_path, forked=True) as pipeline:
        compressor, _ = pipeline.both()
        with Publisher(12, 216, port=pipeline.port, record=tmp_path / "raw") as publisher:
            publisher.start_scan()
            for source in range(12):
                if source == 4:
                    publisher.flush()
                    pipeline.kill(compressor), pipeline.compressor()
                exposures = {"exposure_ms": 7 * shares[0, source]}
                exposures["excitation_exposure_ms"] = 0.1 * shares[1, source]
                publisher.send(source, *stacks[:, source], **exposures)
        assert pipeline.start("replay", rotating.model_path, "raw").wait(60) == 0
        for result in pipeline.results(2):
            assert distance(result.compressed.matrix, expected.compressed.matrix) < 1e-12
            assert distance(result.concentration, expected.concentration) < 1e-4


def test_a_compressor_that_would_not_understand_gets_no_frame(fibres):
    window, scan = Window(1 << 20), Outgoing(Heading("00" * 16, fibres.model.compression.signature))
    window.begin(scan)
    scan.form, sent = Form(1, exposure=True), []
    window.add(scan, 0, wire.encode_frame(scan.key, 0, 16, 1, ROW, exposures=(5, 0)))
    window.receive(wire.encode(Kind.ACK, {"durable": "0000", "closed": False}))
    window.transmit(0.0, lambda message: not sent.append(message))
    assert not sent
    assert "too old to take exposures" in window.failure


@pytest.mark.parametrize("exposures", [(0, 0), (-1, 0), (np.nan, 0), (np.inf, 0), (5, 5)])
def test_a_frame_with_no_exposure_or_a_bad_one_stays_out_after_a_restart(fibres, exposures):
    bench, scan = Bench(fibres.model), new_id()
    bench.send(wire.encode_frame(scan, 0, 16, 1, ROW, exposures=(5, 0)))
    bench.ask(Kind.START, scan)
    bench.restart()
    bench.send(wire.encode_frame(scan, 1, 16, 1, ROW, exposures=exposures))
    bench.send(wire.encode_frame(scan, 2, 16, 1, ROW, exposures=(6, 0)))
    assert bench.ask(Kind.START, scan).fields["durable"] == "0500"


@pytest.fixture(scope="module")
def stored():
    model = load_model(FIXTURES / "v2/camera/model.hdf5")
    return model, read_scan(FIXTURES / "v2/camera/scan.h5", model.shape)


def frame_of(scan, key, source, **options):
    channels = (np.ascontiguousarray(both[:, source]) for both in (scan.readings, scan.excitation))
    return wire.encode_frame(key, source, 6, 3, *channels, **options)


def test_a_checkpoint_with_a_waiting_and_a_running_scan_opens(stored, tmp_path):
    model, scan = stored
    shutil.copy(FIXTURES / "v2/checkpoint/state.sqlite", tmp_path)
    bench = Bench(model, tmp_path)
    with closing(bench.checkpoint):
        bench.send(*(frame_of(scan, b"\2" * 16, source) for source in range(3, 6)))
        found = bench.collect().values()
    assert [(info.label, info.status) for info, _ in found] == [
        ("waiting", "complete"),
        ("running", "complete"),
    ]
    for _, compressed in found:
        assert (
            distance(compressed.matrix, model.compress_scan(scan.readings, scan.excitation).matrix)
            < 1e-12
        )


def test_the_recording_and_the_messages_with_exposures_open(stored):
    (model, scan), exposures = stored, (10.0 * np.arange(1, 7), np.arange(6.0, 0, -1))
    recorded = read_scan(FIXTURES / "v3/scan.frames", model.shape)
    assert np.array_equal(
        [recorded.readings, recorded.excitation], [scan.readings, scan.excitation]
    )
    assert np.array_equal([recorded.exposure_ms, recorded.excitation_exposure_ms], exposures)
    texts = json.loads((FIXTURES / "v3/messages.json").read_text())
    frame, compressed = (bytes.fromhex(texts[name]) for name in ("FRAME", "TALLY"))
    assert frame == frame_of(scan, b"\3" * 16, 0, exposures=(10, 6))
    expected = model.compression.compress_scan(scan.readings, scan.excitation, *exposures)
    found = model.compression.settled(
        decode_compressed(wire.decode(compressed), model.compression)[1]
    )
    assert distance(found.matrix, expected.matrix) < 1e-12
