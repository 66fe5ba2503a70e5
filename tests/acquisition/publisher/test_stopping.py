"""A scanner that is interrupted, or whose link fails, loses nothing without a word."""

import re

import numpy as np
import pytest

from acquisition import Publisher
from acquisition.protocol import link, wire
from acquisition.publisher.outgoing import Ending, Outgoing
from acquisition.publisher.window import Window
from reconstruction import FluostreamError, build_model
from reconstruction.store.recording_file import Heading
from tests.acquisition.bench import Bench, frames, new_id
from tests.acquisition.scanning import Proxy, assert_exact, keys_for, send, stream
from tests.pipeline import Pipeline, wait_for
from tests.soak import camera_config


def test_scans_that_ctrl_c_finds_undelivered_are_named_and_kept(fibres, daemons, caplog):
    readings, ids = fibres.scan.readings, []
    publisher = Publisher(16, 20, port=daemons.port, timeout=0.1)
    with pytest.raises(KeyboardInterrupt), publisher:
        for number in (1, 2, 3):
            ids.append(publisher.start_scan())
            send(publisher, number * readings)
        raise KeyboardInterrupt
    assert all(scan[:8] in caplog.text for scan in ids)
    (folder,) = re.findall(r"replay MODEL (.+) --unsent", caplog.text)
    daemons.both()
    assert daemons.start("replay", fibres.model_path, folder, "--unsent").wait(60) == 0
    results = {result.scan.id: result for result in daemons.results(3)}
    for number, scan in enumerate(ids, start=1):
        assert_exact(fibres, results[scan], number * readings)


def forgetful_scanner(port, readings):
    publisher = Publisher(16, 20, port=port)
    publisher.start_scan()
    send(publisher, readings)


def test_a_program_that_ends_without_closing_still_delivers(fibres, daemons, monkeypatch):
    at_exit = []
    monkeypatch.setattr("atexit.register", at_exit.append)
    forgetful_scanner(daemons.port, fibres.scan.readings)
    daemons.both()
    (leave,) = at_exit
    leave()
    assert_exact(fibres, *daemons.results(1), fibres.scan.readings)


def test_closing_says_what_it_drops(fibres, daemons, caplog):
    publisher = Publisher(16, 20, port=daemons.port)
    publisher.start_scan("mouse")
    send(publisher, fibres.scan.readings, range(5))
    publisher.close()
    assert "5 of scan 'mouse'" in caplog.text
    assert "dropped" in caplog.text


def test_an_interrupted_scan_is_reported_and_can_be_resumed(fibres, daemons):
    compressor, _ = daemons.both()
    with pytest.raises(KeyboardInterrupt), Publisher(16, 20, port=daemons.port) as publisher:
        scan = publisher.start_scan()
        send(publisher, fibres.scan.readings, range(6))
        raise KeyboardInterrupt
    assert daemons.results(1)[0].scan.status == "aborted"
    compressor.kill(), compressor.wait(), daemons.compressor()
    with Publisher(16, 20, port=daemons.port) as publisher:
        publisher.start_scan(scan_id=scan)
        assert publisher.missing_sources() == list(range(6, 16))
        send(publisher, fibres.scan.readings, publisher.missing_sources())
    wait_for(lambda: daemons.results(1)[0].complete)
    assert_exact(fibres, *daemons.results(1), fibres.scan.readings)


def test_a_link_that_goes_silent_is_connected_anew(fibres, daemons, monkeypatch):
    monkeypatch.setattr(link, "PATIENCE_SECONDS", 0.3)
    daemons.both()
    with Proxy(daemons.port) as proxy, Publisher(16, 20, port=proxy.port, timeout=10) as publisher:
        publisher.start_scan()
        send(publisher, fibres.scan.readings, range(8))
        publisher.flush()
        proxy.silence()
        send(publisher, fibres.scan.readings, range(8, 16))
    assert_exact(fibres, *daemons.results(1), fibres.scan.readings)


def test_a_key_that_was_turned_down_is_named_and_tried_again(fibres, daemons, monkeypatch):
    monkeypatch.setattr(link, "PATIENCE_SECONDS", 0.3)
    serving, keys = keys_for(daemons.folder)
    listed = daemons.folder / "allowed/client.key"
    client = listed.read_bytes()
    listed.write_bytes(keys["server_key"].read_bytes())
    compressor = daemons.compressor(*serving)
    with Publisher(16, 20, port=daemons.port, timeout=0.5, **keys) as publisher:
        publisher.start_scan()
        send(publisher, fibres.scan.readings)
        daemons.wait_for_log(compressor, "Shut out")
        with pytest.raises(FluostreamError, match="does not list this key"):
            publisher.flush()
        compressor.kill(), compressor.wait()
        listed.write_bytes(client)
        daemons.compressor(*serving)
        publisher.timeout = 30


@pytest.mark.processes
def test_with_keys_the_largest_frames_arrive(tmp_path):
    build_model(camera_config(128, 128, (2, 1)), tmp_path / "model.hdf5")
    serving, keys = keys_for(tmp_path)
    with Pipeline(tmp_path / "model.hdf5", tmp_path, forked=True) as pipeline:
        compressor, frame = pipeline.compressor(*serving), np.full(128 * 128, 500.0)
        with Publisher(2, frame.size, port=pipeline.port, timeout=10, **keys) as publisher:
            publisher.start_scan()
            for source in range(2):
                publisher.send(source, frame, frame)
        pipeline.wait_for_log(compressor, "is complete")


def test_a_scanner_with_keys_is_told_that_the_compressor_has_none(fibres, daemons):
    compressor = daemons.compressor()
    daemons.wait_for_log(compressor, "Listening")
    with pytest.raises(FluostreamError, match="keys"):
        stream(daemons, fibres.scan.readings, timeout=0.5, **keys_for(daemons.folder)[1])
    daemons.wait_for_log(compressor, "failed the handshake")


@pytest.mark.parametrize("skipped", [0, 1])
def test_no_scan_waits_for_the_clock_whether_it_skips_a_source_or_not(fibres, skipped):
    bench, window = Bench(fibres.model), Window(1 << 20)
    for _ in range(3):
        scan = Outgoing(Heading(new_id().hex(), bench.compression.signature))
        window.begin(scan)
        for source, message in list(enumerate(frames(fibres.scan.readings, scan.key)))[skipped:]:
            window.add(scan, source, message)
        window.end(scan, Ending.INCOMPLETE)
    for _ in range(2 * 3):
        window.transmit(0.0, lambda message: not bench.send(message, peer=b"s"))
        while bench.answers:
            window.receive(bench.answers.pop(0))
    assert not window.scans
    assert [compressed.frames for _, compressed in bench.collect().values()] == [16 - skipped] * 3


def test_a_compressor_that_ignores_the_short_way_to_end_gets_an_end(fibres):
    window, scan = Window(1 << 20), Outgoing(Heading("00" * 16, fibres.model.compression.signature))
    window.begin(scan)
    window.add(scan, 0, frames(fibres.scan.readings, scan.key)[0])
    window.end(scan, Ending.ABORTED)
    sent = []
    for poll, durable in enumerate(["0000", "0100", "0100"], start=1):
        window.transmit(0.0, lambda message: not sent.append(wire.decode(message)))
        window.receive(
            wire.encode(wire.Kind.ACK, {"poll": poll, "durable": durable, "closed": False})
        )
    assert (sent[-1].kind, sent[-1].fields["status"]) == (wire.Kind.END, "aborted")
