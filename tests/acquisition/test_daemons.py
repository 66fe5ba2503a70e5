"""Real processes and sockets."""

import signal
import socket

import numpy as np
import pytest
import zmq

from acquisition import Publisher
from acquisition.protocol import wire
from acquisition.protocol.keys import make_keys
from acquisition.protocol.network import Port
from reconstruction import FluostreamError, load_result
from tests.acquisition.bench import frames, new_id
from tests.acquisition.scanning import assert_exact, stream
from tests.dense import distance
from tests.pipeline import Pipeline, free_port, wait_for


@pytest.fixture
def pipeline(daemons):
    return daemons


@pytest.mark.processes
@pytest.mark.parametrize("batch", [1, 7, 64])
def test_the_streamed_sum_is_exact_for_any_order_batch_and_type(disc, tmp_path, batch):
    rng = np.random.default_rng(batch)
    scans = [
        (6e4 * rng.random(disc.model.shape)).astype(kind) for kind in ("f8", "f4", "u2", ">i4")
    ]
    with Pipeline(disc.model_path, tmp_path, forked=True) as pipeline:
        pipeline.compressor("--batch", batch), pipeline.reconstructor()
        for readings in scans:
            stream(pipeline, readings, rng.permutation(48))
        for result, readings in zip(pipeline.results(4), scans, strict=True):
            assert_exact(disc, result, readings.astype(float))


def test_a_scanner_that_starts_first_loses_nothing(fibres, pipeline):
    with Publisher(16, 20, port=pipeline.port) as publisher:
        publisher.start_scan()
        reused = np.empty(20)
        for source in range(16):
            reused[:] = fibres.scan.readings[:, source]
            publisher.send(source, reused)
        compressor = pipeline.compressor()
    # The finished scan outlives the compressor, too.
    compressor.kill(), compressor.wait()
    pipeline.both()
    assert_exact(fibres, *pipeline.results(1), fibres.scan.readings)


def test_stray_bytes_on_every_port_harm_nothing(fibres, pipeline):
    daemons, rng = pipeline.both(), np.random.default_rng(0)
    for port in Port:
        for junk in (b"GET / HTTP/1.1\r\n\r\n", rng.bytes(3000)):
            with socket.create_connection(("127.0.0.1", pipeline.port + port)) as stray:
                stray.sendall(junk)
    kinds = {Port.FRAMES: zmq.DEALER, Port.PUSHED: zmq.PUSH, Port.COMPRESSED: zmq.DEALER}
    strays = [pipeline.socket(kind, port) for port, kind in kinds.items()]
    for stray in strays:
        for parts in ([b""], [b"FLUO" + rng.bytes(50)], [b"a", b"b", b"c"], [bytes(1 << 20)]):
            stray.send_multipart(parts)
    pipeline.wait_for_log(daemons[0], "Rejected a message")
    stream(pipeline, fibres.scan.readings)
    assert_exact(fibres, *pipeline.results(1), fibres.scan.readings)
    for daemon in daemons:
        daemon.terminate()
        assert daemon.wait(10) == 0
        assert pipeline.log(daemon).endswith("Stopped.\n")


def test_a_second_consumer_is_refused_and_takes_nothing(fibres, pipeline):
    pipeline.both()
    other = free_port()
    twins = {
        pipeline.compressor(): "is in use",
        pipeline.reconstructor(): "is in use",
        pipeline.compressor("--port", other): "Another compressor is using",
    }
    impostor = pipeline.socket(zmq.DEALER, Port.COMPRESSED)
    impostor.send(wire.encode(wire.Kind.HELLO, {"instance": "x", "sources": 16, "detectors": 20}))
    assert "another reconstruction daemon" in wire.decode(impostor.recv()).fields["reason"]
    stream(pipeline, fibres.scan.readings)
    for twin, words in twins.items():
        assert twin.wait(60) == 1
        assert words in pipeline.log(twin)
    assert_exact(fibres, *pipeline.results(1), fibres.scan.readings)
    assert not impostor.poll(0)


def test_no_run_ends_without_a_file_or_a_word(fibres, pipeline):
    compressor, reconstructor = pipeline.both()
    stream(pipeline, fibres.scan.readings, [])
    pipeline.wait_for_log(compressor, "no frames, so it has no result")
    stream(pipeline, np.nan * fibres.scan.readings)
    assert "no usable reading" in pipeline.results(1)[0].warnings[0]
    pipeline.out.rename(pipeline.folder / "earlier")
    pipeline.out.write_text("a file is in the way")
    stream(pipeline, fibres.scan.readings)
    pipeline.wait_for_log(reconstructor, "The compressor keeps scan")
    pipeline.out.unlink()
    assert_exact(fibres, *pipeline.results(1), fibres.scan.readings)


def test_a_full_window_is_an_error_that_loses_nothing(fibres, pipeline):
    with Publisher(16, 20, port=pipeline.port, window_bytes=1000, timeout=0.3) as publisher:
        publisher.start_scan()
        for source in range(4):
            publisher.send(source, fibres.scan.readings[:, source])
        with pytest.raises(FluostreamError, match="window of 1,000 bytes is full.*no compressor"):
            publisher.send(4, fibres.scan.readings[:, 4])
        pipeline.both()
        publisher.timeout = 60
        for source in range(4, 16):
            publisher.send(source, fibres.scan.readings[:, source])
    assert_exact(fibres, *pipeline.results(1), fibres.scan.readings)


def test_a_restarted_scanner_resumes_its_scan(fibres, pipeline):
    pipeline.both()
    crashed = Publisher(16, 20, port=pipeline.port)
    scan = crashed.start_scan("first")
    for source in range(0, 16, 2):
        crashed.send(source, fibres.scan.readings[:, source])
    crashed.flush(), crashed.close()
    with Publisher(16, 20, port=pipeline.port) as publisher:
        publisher.start_scan(scan_id=scan)
        assert publisher.missing_sources() == list(range(1, 16, 2))
        for source in publisher.missing_sources():
            publisher.send(source, fibres.scan.readings[:, source])
    assert_exact(fibres, *pipeline.results(1), fibres.scan.readings)


@pytest.mark.parametrize(("kind", "port"), [(zmq.PUSH, Port.PUSHED), (zmq.XPUB, Port.PUBLISHED)])
def test_the_gaps_of_an_instrument_that_never_listens_are_reported(fibres, pipeline, kind, port):
    pipeline.both("--alpha", fibres.alpha)
    instrument, scan, readings = pipeline.socket(kind, port), new_id(), fibres.scan.readings.copy()
    if kind == zmq.XPUB:
        instrument.recv()
    readings[:, 5] = readings[3] = readings[7, 9] = np.nan
    for source, frame in enumerate(frames(readings, scan)):
        if source != 5:
            instrument.send(frame)
    instrument.send(wire.encode(wire.Kind.END, {"scan": scan.hex()}))
    (result,) = pipeline.results(1)
    assert (result.scan.status, result.missing_sources.tolist()) == ("incomplete", [5])
    assert (
        distance(result.concentration, fibres.dense.tikhonov(fibres.model, readings, fibres.alpha))
        < 1e-3
    )


def test_a_model_that_does_not_match_is_refused_with_the_difference(fibres, box, pipeline):
    pipeline.compressor()
    changed = pipeline.folder / "changed.toml"
    changed.write_text(fibres.config_path.read_text().replace("0.008", "0.009"))
    refused = {
        pipeline.start("simulate", changed): "the optics differ",
        pipeline.start("simulate", box.config_path): "20 sources where 16 are expected",
        pipeline.start("reconstruct", box.model_path, "--out", "other"): "the mesh differs",
    }
    for process, words in refused.items():
        assert process.wait(60) == 1
        assert words in pipeline.log(process)


def test_the_preview_is_the_solution_so_far_and_gives_way(fibres, pipeline):
    pipeline.both("--alpha", fibres.alpha, "--nonnegative")
    images, readings = pipeline.images(), fibres.scan.readings
    with Publisher(16, 20, port=pipeline.port) as publisher:
        publisher.start_scan("../a\x1b[2J/b")
        for source in range(16):
            if source == 8:
                preview = next(image for image in images if image["frames"] == 8)
            publisher.send(source, readings[:, source])
    half = fibres.dense.tikhonov(
        fibres.model, np.where(np.arange(16) < 8, readings, np.nan), fibres.alpha
    )
    assert preview["preview"]
    assert [preview["minimum"], preview["maximum"]] == pytest.approx(
        [half.min(), half.max()], rel=0.01
    )
    assert not next(image for image in images if not image["preview"])["nonnegative"]
    assert next(images)["minimum"] == 0
    wait_for(lambda: pipeline.results(1)[0].fit.nonnegative)
    (path,) = pipeline.out.glob("*.h5")
    assert "_a-2J-b_" in path.name
    assert load_result(path).scan.label == "../a\x1b[2J/b"


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="needs job control")
def test_a_frozen_monitor_holds_nothing_up(fibres, pipeline):
    pipeline.both()
    monitor = pipeline.start("monitor")
    pipeline.wait_for_log(monitor, "Reconstructor: running")
    monitor.send_signal(signal.SIGSTOP)
    for _ in range(80):
        stream(pipeline, fibres.scan.readings)
    assert len(pipeline.results(80)) == 80


def test_only_listed_keys_are_let_in(fibres, pipeline):
    keys = {name: make_keys(pipeline.folder, name) for name in ("server", "friend", "stranger")}
    (allowed := pipeline.folder / "allowed").mkdir()
    (allowed / "friend.key").write_bytes(keys["friend"][0].read_bytes())
    compressor = pipeline.compressor("--key", keys["server"][1], "--allow", allowed)
    pipeline.reconstructor("--key", keys["friend"][1], "--server-key", keys["server"][0])
    pipeline.wait_for_log(compressor, "is attached")
    for secrets in ({"key": keys["stranger"][1], "server_key": keys["server"][0]}, {}):
        with pytest.raises(FluostreamError, match="check the address and keys"):
            stream(pipeline, 2 * fibres.scan.readings, timeout=1, **secrets)
    pipeline.wait_for_log(compressor, "Shut out a client")
    stream(pipeline, fibres.scan.readings, key=keys["friend"][1], server_key=keys["server"][0])
    assert_exact(fibres, *pipeline.results(1), fibres.scan.readings)
