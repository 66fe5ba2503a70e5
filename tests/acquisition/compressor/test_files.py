"""Whatever happens to its files, the compressor carries on correctly or says why it does not."""

import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from acquisition import Publisher
from acquisition.compressor.checkpoint import Checkpoint
from acquisition.protocol.wire import Kind
from reconstruction import FluostreamError, Solver, build_model, load_result
from tests import cases
from tests.acquisition.bench import Bench, frames, new_id
from tests.dense import distance
from tests.pipeline import Pipeline, wait_for

V1 = Path(__file__).parents[2] / "fixtures/v1"
removes_open_files = pytest.mark.skipif(
    sys.platform == "win32", reason="Windows keeps an open file from being removed or replaced"
)


@pytest.mark.processes
def test_a_model_copied_over_the_old_one_changes_no_image(fibres, tmp_path):
    model, other = shutil.copy(fibres.model_path, tmp_path), tmp_path / "other.hdf5"
    build_model(cases.config(cases.FIBRES.replace("mua = 0.01", "mua = 0.012")), other)
    readings, excitation = fibres.scan.readings, fibres.scan.excitation
    with Pipeline(model, tmp_path, forked=True) as pipeline:
        pipeline.both()
        shutil.copyfile(other, model)
        with Publisher(16, 20, port=pipeline.port, timeout=10) as publisher:
            publisher.start_scan()
            for source in range(16):
                publisher.send(source, readings[:, source], excitation[:, source])
        expected = Solver(fibres.model).solve(readings, excitation)
        assert (
            distance(pipeline.results(1)[0].compressed.matrix, expected.compressed.matrix) < 1e-12
        )
        assert "restart both" in wait_for(lambda: pipeline.status()["alarms"].get("model"))


def after_a_kill(case, folder):
    """A compressor on what is in `folder` now, as if the one that wrote it had been killed."""
    copy = shutil.copytree(folder, folder.with_name(f"copy-{new_id().hex()}"))
    return Bench(case.model, copy)


def overwrite(path):
    with path.open("r+b") as file:
        file.write(b"?" * path.stat().st_size)


ACCIDENTS = {
    "removed": shutil.rmtree,
    "moved": lambda folder: folder.rename(folder.with_name("elsewhere")),
    "file removed": lambda folder: (folder / "state.sqlite").unlink(),
    "log removed": lambda folder: (folder / "state.sqlite-wal").unlink(),
    "emptied": lambda folder: (folder / "state.sqlite").write_bytes(b""),
    "log emptied": lambda folder: (folder / "state.sqlite-wal").write_bytes(b""),
    "overwritten": lambda folder: [overwrite(path) for path in folder.iterdir()],
}


@pytest.mark.parametrize(
    "accident",
    [pytest.param(name, marks=[removes_open_files] * ("moved" in name)) for name in ACCIDENTS],
)
def test_what_is_acknowledged_is_on_disk_whatever_befell_the_state(fibres, tmp_path, accident):
    folder, readings = tmp_path / "state", fibres.scan.readings
    bench, finished, running = Bench(fibres.model, folder), new_id(), new_id()
    bench.send(*frames(readings, finished), *frames(2 * readings, running)[:4])
    bench.ask(Kind.START, running)
    ACCIDENTS[accident](folder)
    bench.send(*frames(2 * readings, running)[4:8])
    answers = [bench.ask(Kind.START, running) for _ in range(2)]
    assert answers[-1].fields["durable"] == "ff00"
    later = after_a_kill(fibres, folder)
    later.send(*frames(2 * readings, running)[8:])
    for scan, factor in ((finished, 1), (running, 2)):
        expected = fibres.compressed(factor * readings)
        assert distance(later.collect()[scan][1].matrix, expected) < 1e-12


@removes_open_files
def test_a_stranger_in_the_checkpoints_place_is_left_alone(fibres, tmp_path):
    bench, scan, path = Bench(fibres.model, tmp_path), new_id(), tmp_path / "state.sqlite"
    bench.send(*frames(fibres.scan.readings, scan)[:4])
    (tmp_path / "backup").write_bytes(b"a backup")
    (tmp_path / "backup").replace(path)
    refusal = bench.ask(Kind.START, scan)
    assert (refusal.kind, refusal.fields["retry"]) == (Kind.REFUSE, True)
    assert "Another file" in refusal.fields["reason"]
    assert "Another file" in bench.compressor.alarms.current(1e9)["disk"]
    assert path.read_bytes() == b"a backup"
    path.unlink()
    assert bench.ask(Kind.START, scan).fields["durable"] == "0f00"
    assert not bench.compressor.alarms.current(0)


def three_waiting_scans(case, folder):
    bench, scans = Bench(case.model, folder), [new_id() for _ in range(3)]
    for number, scan in enumerate(scans, start=1):
        bench.ask(Kind.START, scan, metadata={"notes": str(number) * 9000})
        bench.send(*frames(number * case.scan.readings, scan))
    bench.checkpoint.close()
    return scans


@pytest.mark.parametrize("damage", ["a byte", "a page", "a type"])
def test_one_damaged_entry_blocks_no_other_scan(fibres, tmp_path, damage):
    first, spoilt, last = three_waiting_scans(fibres, tmp_path)
    path = tmp_path / "state.sqlite"
    content = bytearray(path.read_bytes())
    page = next(at for at in range(0, len(content), 4096) if content[at + 4 : at + 99] == b"2" * 95)
    if damage == "a type":
        with closing(sqlite3.connect(path)) as database, database:
            database.execute("UPDATE outbox SET message = 7 WHERE scan = ?", (spoilt,))
    else:
        content[page + 9] = 0
        if damage == "a page":
            content[page : page + 4096] = b"\xff" * 4096
        path.write_bytes(content)
    bench = Bench(fibres.model, tmp_path)
    assert bench.collect().keys() == {first, last}
    assert (
        distance(bench.stored[last][1].matrix, fibres.compressed(3 * fibres.scan.readings)) < 1e-12
    )
    assert spoilt.hex() in bench.compressor.alarms.current(1e9)["checkpoint"]
    bench.send(*frames(fibres.scan.readings, spoilt))
    assert spoilt in bench.collect()
    assert bench.checkpoint.scans("damaged") == [spoilt]


def test_no_damage_to_a_checkpoint_gives_a_wrong_scan_or_a_crash(fibres, tmp_path):
    scans = three_waiting_scans(fibres, tmp_path)
    content, rng = (tmp_path / "state.sqlite").read_bytes(), np.random.default_rng(0)
    for trial, page in enumerate(range(0, len(content), 4096)):
        spoilt, folder = bytearray(content), tmp_path / str(trial)
        start = page + rng.choice([0, 8, 4000])
        spoilt[start : start + 40] = rng.bytes(40)
        folder.mkdir()
        (folder / "state.sqlite").write_bytes(spoilt)
        try:
            bench = Bench(fibres.model, folder)
        except FluostreamError:
            assert page == 0
            continue
        for scan, (_, compressed) in bench.collect().items():
            expected = fibres.compressed((scans.index(scan) + 1) * fibres.scan.readings)
            assert distance(compressed.matrix, expected) < 1e-12
        assert len(bench.stored) == 3 or "checkpoint" in bench.compressor.alarms.current(0)


def test_an_entry_damaged_while_it_waits_is_reported_and_passed_over(fibres):
    bench, scans = Bench(fibres.model), [new_id() for _ in range(6)]
    for scan in scans:
        bench.send(*frames(fibres.scan.readings, scan))
    bench.checkpoint.commit({("outbox", scan): b"rot" for scan in scans[:4]})
    bench.collect()
    assert list(bench.collect()) == scans[4:]
    assert "damaged" in bench.compressor.alarms.current(0)["checkpoint"]


@pytest.mark.processes
def test_the_daemons_finish_a_checkpoint_of_format_1(tmp_path):
    with Pipeline(V1 / "model.hdf5", tmp_path, forked=True) as pipeline:
        pipeline.state.mkdir()
        shutil.copy(V1 / "state.sqlite", pipeline.state)
        compressor, _ = pipeline.both()
        (result,) = pipeline.results(1)
        wait_for(lambda: not pipeline.status()["waiting_scans"])
        compressor.terminate()
        assert compressor.wait(60) == 0
    assert (
        distance(result.compressed.matrix, load_result(V1 / "result.h5").compressed.matrix) < 1e-12
    )
    with closing(Checkpoint(pipeline.state)) as checkpoint:
        assert (checkpoint.scans("outbox"), len(checkpoint.scans("open"))) == ([], 1)
