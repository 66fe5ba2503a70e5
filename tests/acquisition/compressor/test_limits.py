"""Limits are answered, stopping drops nothing, and troubles stay in sight."""

import json
import signal
import struct
import zlib
from dataclasses import replace

import numpy as np
import pytest
import zmq

from acquisition.protocol import wire
from acquisition.protocol.compressed_scans import decode_compressed, encode_compressed, size_limit
from acquisition.protocol.network import Port
from acquisition.protocol.wire import Kind
from reconstruction import build_model
from reconstruction.model.result import ScanInfo
from tests import cases
from tests.acquisition.bench import Bench, frames, new_id
from tests.soak import as_matrices, camera_frames


def start(text=None, **fields):
    """A START as another language might write it."""
    fields = {"scan": new_id().hex(), "sources": 16, "detectors": 20, **fields}
    body = struct.pack("<4sHBB", b"FLUO", 1, 2, 0) + (text or json.dumps(fields).encode())
    return body + struct.pack("<I", zlib.crc32(body))


UNUSABLE = {
    "too long": (start(metadata={"notes": "x" * 70_000}), "may have 65536"),
    "far too long": (start(metadata={"notes": "x" * 2_000_000}), "may have 65536"),
    "NaN": (start(metadata={"heat": float("nan")}), "must be finite"),
    "overflow": (start(b'{"started": 1e999}'), "must be finite"),
    "no JSON": (start(b"{'scan': 1}"), "no JSON"),
    "too deep": (start(b"[" * 50_000), "nested too deeply"),
    "no id": (start(scan="7"), "32 hexadecimal digits"),
    "wrong frame": (wire.encode_frame(new_id(), 0, 16, 1, np.ones(21)), "21 detectors"),
    "wrong source": (wire.encode_frame(new_id(), 16, 16, 1, np.ones(20)), "not in 0 to 15"),
}


def test_every_message_that_can_never_be_used_is_answered(daemons):
    compressor, scanner = daemons.compressor(), daemons.socket(zmq.DEALER, Port.FRAMES)
    daemons.wait_for_log(compressor, "Listening")
    for name, (message, words) in UNUSABLE.items():
        scanner.send(message)
        assert scanner.poll(10_000), name
        answer = wire.decode(scanner.recv())
        assert (answer.kind, answer.fields["retry"]) == (Kind.REFUSE, False)
        assert words in answer.fields["reason"]
    assert "may have 65536" in daemons.log(compressor)
    assert daemons.status()["alarms"].keys() == {"rejected"}


def test_a_message_that_zeromq_drops_is_logged(daemons):
    compressor = daemons.compressor()
    daemons.socket(zmq.PUSH, Port.PUSHED).send(bytes(17 << 20))
    daemons.wait_for_log(compressor, "bytes allowed", 10)


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="needs job control")
def test_sigterm_keeps_all_that_a_push_scanner_has_delivered(daemons, fibres):
    compressor = daemons.compressor()
    scanner = daemons.socket(zmq.PUSH, Port.PUSHED, sndhwm=0)
    scanner.send(frames(fibres.scan.readings, new_id())[0])
    daemons.wait_for_log(compressor, "has begun")
    compressor.send_signal(signal.SIGSTOP)
    *others, last = frames(fibres.scan.readings, new_id())
    # Duplicates are dealt with faster than they arrive, so that ZeroMQ's queue runs dry.
    for message in [*others, *[others[0]] * 3000, *[bytes(200_000)] * 200, last]:
        scanner.send(message)
    compressor.terminate()
    compressor.send_signal(signal.SIGCONT)
    assert compressor.wait(60) == 0
    assert "is complete, with 16 of 16" in daemons.log(compressor)


def test_alarms_stay_while_the_trouble_lasts(fibres):
    bench, readings = Bench(fibres.model), fibres.scan.readings
    alarms, scan = bench.compressor.alarms, new_id()
    bench.send(*frames(readings, scan)[:5], b"junk")
    bench.ask(Kind.END, scan)
    bench.compressor.tick(30)
    assert alarms.current(30).keys() == {"lost frames", "rejected", "backlog"}
    assert "5 of 16" in alarms.current(30)["lost frames"]
    bench.collect(1000)
    assert alarms.current(1000).keys() == {"lost frames"}
    bench.send(*frames(readings, new_id()))
    assert not alarms.current(1000)


def test_new_scans_are_handed_over_while_old_ones_cannot_be_saved(fibres):
    bench, scans = Bench(fibres.model), [new_id() for _ in range(7)]
    bench.collect()
    for scan in scans:
        bench.send(*frames(fibres.scan.readings, scan))
    assert [wire.decode(offer).scan for offer in bench.offers] == scans


def test_previews_carry_the_gaps_until_just_before_the_end(fibres):
    bench, readings = Bench(fibres.model), fibres.scan.readings.copy()
    readings[3] = np.inf
    for message in frames(readings, new_id()):
        bench.send(message)
        bench.collect(0.045)
    last = bench.previews[-1]
    assert last.frames >= 14
    assert np.unpackbits(last.missing).sum() == last.saturated.sum() == last.frames


def test_a_scan_that_skips_only_dead_sources_is_complete(fibres):
    model, live = fibres.model, np.arange(16) != 4
    rules = replace(model.compression.preprocessing, live_sources=live)
    bench = Bench(replace(model, compression=replace(model.compression, preprocessing=rules)))
    scan = new_id()
    messages = frames(np.ones(model.shape), scan)
    bench.send(*messages[:4], *messages[5:])
    assert bench.ask(Kind.END, scan).fields["status"] == "complete"


@pytest.mark.parametrize("scanner", ["camera", "ring with a weight for each pair"])
def test_a_compressed_scan_keeps_all_its_parts_over_a_restart_and_on_the_wire(camera, scanner):
    model = camera.model
    if scanner != "camera":
        model = build_model(cases.config(cases.FIBRES, version=2))
    detectors, sources = model.shape
    bench, scan, stacks = Bench(model), new_id(), camera_frames(0, sources, (detectors,))
    for source in range(sources):
        bench.send(wire.encode_frame(scan, source, sources, 3, *stacks[:, source]))
        bench.ask(Kind.START, scan)
        bench.restart()
    streamed = model.compression.settled(bench.collect()[scan][1])
    expected = model.compress_scan(*as_matrices(stacks))
    assert expected.saturated.any()
    parts = (
        vars(compressed) | {"statistics": None} | compressed.statistics
        for compressed in (streamed, expected)
    )
    found, wanted = parts
    assert found.keys() == wanted.keys()
    for name, value in wanted.items():
        assert found[name] is None if value is None else np.allclose(found[name], value, 1e-9, 0), (
            name
        )


def test_a_compressed_scan_carries_measured_excitation_beside_its_gaps(fibres):
    compression, readings = fibres.model.compression, fibres.scan.readings.copy()
    readings[3, 5] = np.nan
    compressed = fibres.model.compress_scan(readings)
    compressed.excitation = np.random.default_rng(0).random(compressed.matrix.shape)
    message = encode_compressed(Kind.TALLY, ScanInfo(), compressed, compression.signature.model)
    assert len(message) < size_limit(compression)
    found = decode_compressed(wire.decode(message), compression)[1]
    for name in ("matrix", "energy", "excitation", "missing"):
        assert np.array_equal(getattr(found, name), getattr(compressed, name)), name
