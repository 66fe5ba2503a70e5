"""The protocol without sockets."""

import json
import sqlite3
import struct
import zlib
from dataclasses import replace

import numpy as np
import pytest

from acquisition.compressor import scans as limits
from acquisition.compressor.checkpoint import Checkpoint
from acquisition.protocol import wire
from acquisition.protocol.wire import Kind
from acquisition.publisher.outgoing import Ending, Outgoing
from acquisition.publisher.window import Window
from reconstruction import FluostreamError, Method, Solver
from reconstruction.store.recording_file import Heading
from tests.acquisition.bench import Bench, frames, new_id
from tests.dense import distance


def assert_exact(case, stored, readings, status="complete"):
    info, compressed = stored
    assert info.status == status
    assert distance(compressed.matrix, case.compressed(readings)) < 1e-12


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.slow
def test_any_mixture_of_faults_ends_with_the_exact_sum(fibres, seed):
    rng = np.random.default_rng(seed)
    bench, window = (
        Bench(fibres.model, batch=int(rng.integers(1, 9))),
        Window(int(rng.integers(1, 20)) * 204),
    )
    odds, delayed = rng.uniform(0, 0.25, 5), {}

    def faulty(messages, link="compressed_scans"):
        drop, double, corrupt, delay = odds[:4]
        late = delayed.setdefault(link, [])
        for message in [*messages, *(late.pop() for _ in range(rng.integers(len(late) + 1)))]:
            if rng.random() < delay:
                late.append(message)
                continue
            for _ in range(sum([rng.random() >= drop, rng.random() < double])):
                spoilt = bytearray(message)
                spoilt[rng.integers(len(spoilt))] ^= int(rng.random() < corrupt) << int(
                    rng.integers(8)
                )
                yield bytes(spoilt)

    scans = {new_id(): rng.standard_normal(fibres.model.shape) for _ in range(3)}
    waiting = []
    for scan, readings in scans.items():
        outgoing = Outgoing(Heading(scan.hex(), bench.compression.signature))
        window.begin(outgoing)
        messages, order = frames(readings, scan), rng.permutation(16)
        skipped, order = np.split(order, [rng.integers(3)])
        readings[:, skipped] = 0
        waiting += [(outgoing, int(s), messages[s]) for s in order]
    for _ in range(20_000):
        while (
            waiting and window.held + len(waiting[0][2]) <= window.capacity and rng.random() < 0.8
        ):
            window.add(*(added := waiting.pop(0)))
            if not waiting or waiting[0][0] is not added[0]:
                window.end(added[0], Ending.INCOMPLETE)
        sent = []
        window.transmit(bench.now, lambda message, sent=sent: not sent.append(message))
        for message in faulty(sent, "frames"):
            bench.send(message, peer=b"s")
            if rng.random() < odds[4] / 5:
                bench.restart()
        answers, bench.answers[:] = bench.answers[:], []
        for answer in faulty(answers, "answers"):
            window.receive(answer)
        bench.collect(0.06, faulty)
        assert not window.failure
        if not window.scans and not len(bench.compressor.outbox):
            break
    assert bench.stored.keys() == scans.keys()
    for scan, readings in scans.items():
        assert_exact(
            fibres, bench.stored[scan], readings, "complete" if readings.all() else "incomplete"
        )


def test_leftovers_of_an_aborted_scan_touch_neither_it_nor_the_next(fibres):
    bench, old, new, readings = Bench(fibres.model), new_id(), new_id(), fibres.scan.readings
    stale, fresh = frames(7 * readings, old), frames(readings, new)
    bench.send(*stale[:5])
    bench.ask(Kind.END, old, status="aborted")
    bench.send(*(message for pair in zip(stale, fresh, strict=True) for message in pair))
    assert_exact(fibres, bench.collect()[new], readings)
    assert_exact(fibres, bench.stored[old], 7 * readings * (np.arange(16) < 5), "aborted")
    assert (bench.compressor.counts["duplicates"], bench.compressor.counts["rejected"]) == (5, 11)


def test_a_scan_without_an_end_is_kept_when_a_new_one_starts(fibres):
    bench, old, new, readings = Bench(fibres.model), new_id(), new_id(), fibres.scan.readings
    bench.send(*frames(readings, old)[:9], *frames(2 * readings, new))
    assert_exact(fibres, bench.collect()[old], readings * (np.arange(16) < 9), "superseded")
    assert_exact(fibres, bench.stored[new], 2 * readings)


def test_a_dropped_frame_is_reported_and_stalls_nothing(fibres):
    bench, scan, readings = Bench(fibres.model, stall_seconds=5), new_id(), fibres.scan.readings
    first, *others = frames(readings, scan)
    bench.send(*others)
    assert not bench.collect(4)
    bench.ask(Kind.START, scan)
    assert_exact(fibres, bench.collect(2)[scan], readings * (np.arange(16) > 0), "stalled")
    bench.send(first)
    assert_exact(fibres, bench.collect()[scan], readings)


def test_a_scan_without_frames_leaves_an_unfinished_one_alone(fibres):
    bench, scan, empty, readings = Bench(fibres.model), new_id(), new_id(), fibres.scan.readings
    bench.send(*frames(readings, scan)[:8])
    bench.ask(Kind.START, empty)
    assert bench.ask(Kind.END, empty).fields["closed"]
    bench.restart()
    assert not bench.collect()
    bench.send(*frames(readings, scan)[8:])
    assert list(bench.collect()) == [scan]
    assert_exact(fibres, bench.stored[scan], readings)


def test_a_preview_holds_the_dense_solution_of_the_sources_so_far(fibres):
    bench, solver = Bench(fibres.model), Solver(fibres.model, Method(alpha=fibres.alpha))
    bench.collect()
    bench.send(*frames(fibres.scan.readings, new_id())[::2])
    bench.collect(0.3)
    preview = solver.redo(
        replace(solver.solve(fibres.scan.readings), compressed=bench.previews[-1])
    )
    half = np.where(np.arange(16) % 2, np.nan, fibres.scan.readings)
    expected = fibres.dense.tikhonov(fibres.model, half, fibres.alpha)
    assert distance(preview.concentration, expected) < 1e-3


def test_only_what_is_on_disk_is_acknowledged(fibres, tmp_path):
    bench, scan = Bench(fibres.model, tmp_path), new_id()
    bench.ask(Kind.START, scan)
    # SQLite's own way to have a full disk.
    pages = bench.checkpoint.database.execute("PRAGMA page_count").fetchone()[0]
    bench.checkpoint.database.execute(f"PRAGMA max_page_count = {pages}")
    bench.send(*frames(fibres.scan.readings, scan)[:3], peer=b"s")
    refusal = bench.ask(Kind.START, scan, label="x" * 200, metadata={"notes": "x" * 9000})
    assert refusal.kind == Kind.REFUSE
    assert refusal.fields["retry"]
    assert "disk is full" in refusal.fields["reason"]
    bench.checkpoint.database.execute("PRAGMA max_page_count = 100000")
    assert bench.ask(Kind.START, scan).fields["durable"] == "0700"


def test_nan_and_infinity_never_enter_the_sum(fibres):
    bench, scan, readings = Bench(fibres.model), new_id(), fibres.scan.readings.copy()
    readings[[1, 2, 3, 4], [0, 5, 5, 9]] = np.nan, np.inf, -np.inf, 1e300
    bench.send(*frames(readings, scan))
    assert_exact(fibres, bench.collect()[scan], np.where(np.abs(readings) < 1e99, readings, 0))
    assert np.unpackbits(bench.stored[scan][1].missing).sum() == 4


def test_a_frame_of_nan_makes_a_scan_incomplete_as_in_a_file(fibres):
    bench, scan, readings = Bench(fibres.model), new_id(), fibres.scan.readings.copy()
    readings[:, 5] = np.nan
    bench.send(*frames(readings, scan))
    info, compressed = bench.collect()[scan]
    assert info.status == "incomplete"
    assert np.flatnonzero(~bench.compression.settled(compressed).seen).tolist() == [5]


def test_bad_frames_are_rejected_before_they_touch_the_sum(fibres):
    bench, scan, readings = Bench(fibres.model), new_id(), fibres.scan.readings
    good, row = frames(readings, scan), np.ones(20)

    def sealed(body):
        return body + struct.pack("<I", zlib.crc32(body))

    bad = [
        b"",
        good[1][:-9],
        sealed(good[1][:-12]),
        sealed(good[1][:4] + b"\2\0" + good[1][6:-4]),
        wire.encode_frame(scan, 1, 16, 1, row[:19]),
        wire.encode_frame(scan, 1, 17, 1, row),
        wire.encode_frame(scan, 16, 16, 1, row),
        wire.encode_frame(scan, 1, 16, 9, row),
        wire.encode_frame(scan, 1, 16, 1, row, row),
        wire.encode(Kind.START, {"scan": "short"}),
        wire.encode(Kind.TALLY, {}),
    ]
    bench.send(good[0], *bad, *good[1:])
    assert bench.compressor.counts["rejected"] == len(bad)
    assert_exact(fibres, bench.collect()[scan], readings)


def test_limits_are_refused_at_once(fibres, monkeypatch):
    bench = Bench(fibres.model)
    answers = [bench.ask(Kind.START, new_id()) for _ in range(limits.MAX_OPEN_SCANS + 1)]
    assert [answer.kind for answer in answers[-2:]] == [Kind.ACK, Kind.REFUSE]
    assert "at most 200" in bench.ask(Kind.START, new_id(), label="x" * 201).fields["reason"]
    deep = {"a": json.loads("[" * 40 + "]" * 40)}
    assert "nested" in bench.ask(Kind.START, new_id(), metadata=deep).fields["reason"]
    monkeypatch.setattr(limits, "MAX_WAITING_SCANS", 1)
    bench = Bench(fibres.model)
    bench.send(*frames(fibres.scan.readings, new_id()))
    assert "waiting for a reconstruction" in bench.ask(Kind.START, new_id()).fields["reason"]
    bench.collect()
    assert bench.ask(Kind.START, new_id()).kind == Kind.ACK


@pytest.mark.slow
def test_a_checkpoint_that_cannot_be_used_is_explained_and_left_alone(fibres, box, tmp_path):
    bench = Bench(fibres.model, tmp_path)
    bench.send(*frames(fibres.scan.readings, new_id()))
    bench.compression = box.model.compression
    with pytest.raises(FluostreamError, match="unfinished scans of another model"):
        bench.restart()
    with pytest.raises(FluostreamError, match="Another compressor"):
        Checkpoint(tmp_path)
    bench.checkpoint.close()
    path = tmp_path / "state.sqlite"
    content = path.read_bytes()
    for spoilt in (content[:5000], b"?" * 5000):
        folder = tmp_path / str(zlib.crc32(spoilt))
        folder.mkdir()
        (folder / path.name).write_bytes(spoilt)
        with pytest.raises(FluostreamError, match="is damaged"):
            Bench(fibres.model, folder)
        assert (folder / path.name).read_bytes() == spoilt
    with sqlite3.connect(path) as database:
        database.execute("PRAGMA user_version = 7")
    database.close()
    with pytest.raises(FluostreamError, match="format version 7"):
        Checkpoint(tmp_path)
