import os
import shutil
from dataclasses import replace
from threading import Event

import numpy as np
import pytest

from acquisition.protocol.wire import Kind
from acquisition.reconstructor import refinements
from acquisition.reconstructor.alarms import alarms_of
from acquisition.reconstructor.archive import Archive, is_provisional
from acquisition.reconstructor.curves import Curves
from acquisition.reconstructor.job import solved_blank
from reconstruction import FluostreamError, Method, Solver, load_model, load_result
from reconstruction.analysis.regions import Ball
from reconstruction.analysis.standard import make_standard
from reconstruction.model.result import ScanInfo
from tests.acquisition.reconstructor.rig import Rig, compressed_message, full_disk
from tests.dense import distance

NONNEGATIVE = Method(nonnegative=True)


def series(case, count):
    """Scan n has n + 1 times the light of the first."""
    return [
        compressed_message(case, (n + 1) * case.scan.readings, scan=ScanInfo(started=100.0 + n))
        for n in range(count)
    ]


@pytest.fixture
def gate(monkeypatch):
    """No non-negative image is made until this is set."""
    opened, finish = Event(), Solver.finish

    def held(solver, draft):
        assert solver.method.linear or opened.wait(30)
        return finish(solver, draft)

    monkeypatch.setattr(Solver, "finish", held)
    yield opened
    opened.set()


def assert_nonnegative_series(case, results):
    expected = Solver(case.model, NONNEGATIVE).solve(case.scan.readings)
    for result in results:
        factor = result.scan.started - 99
        assert distance(result.concentration, factor * expected.concentration) < 1e-3
        assert result.warnings == expected.warnings


@pytest.mark.slow
def test_what_had_to_be_skipped_says_so_and_is_caught_up(fibres, tmp_path, gate):
    with Rig(fibres, tmp_path, NONNEGATIVE) as rig:
        rig.send(*series(fibres, 12))
        rig.wait(lambda: len(rig.confirmed) == 12)
        assert all("is the linear image" in result.warnings[-1] for result in rig.results())
        assert "12 scans still lack their non-negative image" in rig.daemon.alarms["backlog"]
        gate.set()
        rig.wait(lambda: not rig.daemon.busy)
        assert_nonnegative_series(fibres, rig.results())
        assert (len(list(tmp_path.iterdir())), rig.daemon.alarms) == (12, {})
        (curve,) = rig.daemon.curves.fields()["amounts"].values()
        mass = fibres.model.scene.mesh.lumped_mass
        assert curve == pytest.approx([mass @ r.concentration for r in rig.results()], rel=1e-5)


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.slow
def test_a_restart_catches_up_whatever_became_of_the_files(fibres, tmp_path, gate, compact):
    with Rig(fibres, tmp_path, NONNEGATIVE, series=compact) as rig:
        rig.send(*series(fibres, 5))
        rig.wait(lambda: len(rig.confirmed) == 5)
        rig.daemon.close(0)
    gate.set()
    deleted, damaged, replaced, *sound = sorted(tmp_path.glob("*.h5"))
    deleted.unlink()
    damaged.write_bytes(damaged.read_bytes()[:3000])
    shutil.copy(fibres.model_path, replaced)
    with Rig(fibres, tmp_path, Method(nonnegative=True, alpha=1.0)) as other:
        other.wait(lambda: not other.daemon.busy)
        assert "5 results" in other.daemon.events.recent[0]["text"]
        assert all(is_provisional(load_result(path)) for path in sound)
    with Rig(fibres, tmp_path, NONNEGATIVE, series=compact) as rig:
        rig.wait(lambda: not rig.daemon.busy)
    assert_nonnegative_series(fibres, map(load_result, sound))
    assert not deleted.exists()
    assert replaced.read_bytes() == fibres.model_path.read_bytes()
    assert not list(tmp_path.glob(".pending*"))


def test_an_image_that_fails_leaves_the_linear_one_with_the_reason(fibres, tmp_path, monkeypatch):
    (message,) = series(fibres, 1)

    def fail(*_):
        raise FluostreamError("It does not settle.")

    monkeypatch.setattr(Solver, "finish", fail)
    with Rig(fibres, tmp_path, NONNEGATIVE) as rig:
        rig.solve(message)
    (result,) = rig.results()
    assert "linear image, because the non-negative image failed. It does" in result.warnings[-1]
    assert not list(tmp_path.glob(".pending*"))


@pytest.mark.parametrize("method", [Method(), NONNEGATIVE])
def test_a_full_disk_is_an_alarm_and_only_new_scans_are_shown(
    fibres, tmp_path, method, monkeypatch
):
    monkeypatch.setattr(refinements, "_RETRY_SECONDS", 0)
    first, second = series(fibres, 2)
    with Rig(fibres, tmp_path, method) as rig:
        with full_disk():
            rig.solve(first, second, first, second, first)
            assert rig.daemon.alarms["disk"].startswith("Results are not being saved: No space")
        each = 2 - method.linear
        assert [image["started"] for image in rig.images] == [100] * each + [101] * each
        assert not rig.confirmed
        rig.solve(first, second)
        assert (len(rig.confirmed), len(rig.images), rig.daemon.alarms) == (2, 2 * each, {})
    assert [result.fit.nonnegative for result in rig.results()] == [method.nonnegative] * 2


def test_a_scan_counts_as_saved_if_only_its_second_image_found_room(fibres, tmp_path, gate):
    (message,) = series(fibres, 1)
    with Rig(fibres, tmp_path, NONNEGATIVE) as rig:
        with full_disk():
            rig.send(message)
            rig.wait(lambda: rig.daemon.alarms)
        gate.set()
        rig.wait(lambda: not rig.daemon.busy)
        rig.solve(message)
    assert (rig.daemon.writer.saved, len(rig.confirmed)) == (1, 1)
    assert_nonnegative_series(fibres, rig.results())


def test_an_alarm_of_a_scan_stays_until_a_good_one(fibres, tmp_path):
    good = fibres.scan.readings
    faults = {
        "lost frames": np.where(np.arange(16) == 3, np.nan, good),
        "poor fit": np.random.default_rng(0).permutation(good),
        "saturation": np.where(np.arange(20)[:, None] < 2, np.inf, good),
        "no signal": 0 * good,
    }
    with Rig(fibres, tmp_path) as rig:
        for kind, readings in faults.items():
            rig.solve(compressed_message(fibres, readings))
            assert list(rig.daemon.alarms) == [kind]
        rig.solve(compressed_message(fibres))
        assert not rig.daemon.alarms


@pytest.mark.parametrize("harm", ["deleted", "truncated", "folder removed"])
def test_results_stay_readable_whatever_becomes_of_the_shared_mesh(fibres, tmp_path, harm):
    first, second = series(fibres, 2)
    with Rig(fibres, tmp_path / "out", series=True) as rig:
        rig.solve(first)
        (shared,) = rig.folder.glob("*.hdf5")
        if harm == "truncated":
            os.truncate(shared, 2000)
        elif harm == "deleted":
            shared.unlink()
        else:
            shutil.rmtree(rig.folder)
        rig.solve(second)
    assert rig.results()[-1].scan.started == 101
    assert np.array_equal(rig.results()[0].scene.mesh.cells, fibres.model.scene.mesh.cells)


def test_a_damaged_result_is_written_again_when_its_scan_returns(fibres, tmp_path):
    (message,) = series(fibres, 1)
    with Rig(fibres, tmp_path) as rig:
        rig.solve(message)
        os.truncate(*tmp_path.glob("*.h5"), 2000)
        rig.solve(message)
    assert [result.scan.started for result in rig.results()] == [100]


def test_the_model_file_may_be_overwritten_under_the_daemon(fibres, box, tmp_path):
    path = shutil.copy(fibres.model_path, tmp_path / "model.hdf5")
    with Rig(fibres, tmp_path / "out", NONNEGATIVE, model=load_model(path)) as rig:
        shutil.copy(box.model_path, path)
        rig.solve(*series(fibres, 1))
    (result,) = rig.results()
    assert_nonnegative_series(fibres, [result])


def test_the_same_scan_with_another_model_is_another_result(fibres, box, tmp_path):
    scan = ScanInfo()
    results = [Solver(c.model).solve(c.scan.readings, scan=scan) for c in (box, fibres)]
    for again in (False, True):
        for result in results:
            path, new = Archive(tmp_path, "").keep(result)
            assert new != again
            assert load_result(path).signature == result.signature
    assert len(list(tmp_path.iterdir())) == 2


def test_saving_never_reads_the_folder(fibres, tmp_path, monkeypatch):
    result = Solver(fibres.model).solve(fibres.scan.readings)
    path, _ = Archive(tmp_path, "").keep(result)
    archive = Archive(tmp_path, "", series=True)
    for name in ("scandir", "listdir"):
        monkeypatch.setattr(os, name, None)
    relabelled = replace(result, scan=replace(result.scan, label="named later"))
    assert archive.keep(relabelled) == (path, False)
    assert archive.keep(replace(result, scan=ScanInfo()))[1]


def test_previews_prepare_the_solver_even_when_none_is_shown(fibres, tmp_path, monkeypatch):
    seen, half = [], np.where(np.arange(16) < 8, fibres.scan.readings, np.nan)
    monkeypatch.setattr(Solver, "anticipate", lambda _, compressed: seen.append(compressed.frames))
    with Rig(fibres, tmp_path, previews=False) as rig:
        rig.send(compressed_message(fibres, half, Kind.PREVIEW, seconds_left=9.0))
        rig.wait(lambda: seen)
    assert (seen, rig.images) == ([8], [])


def test_each_image_carries_what_is_in_its_balls(fibres, tmp_path):
    with Rig(fibres, tmp_path, balls=(Ball((0, 0), 20), Ball((-5, 0), 4))) as rig:
        rig.solve(*series(fibres, 1))
    whole, around, small = rig.images[0]["regions"]
    amount = fibres.model.scene.mesh.lumped_mass @ rig.results()[0].concentration
    assert [whole["amount"], around["amount"]] == pytest.approx([amount] * 2, rel=1e-3)
    assert (small["region"], small["volume"]) == ("ball 2", pytest.approx(16 * np.pi, rel=0.02))
    assert list(rig.daemon.curves.fields()["amounts"]) == ["ball 1", "ball 2", "all"]


def test_a_standard_gives_the_curves_their_unit_and_a_foreign_one_an_alarm(fibres, tmp_path):
    ball, solver = Ball((0, 0), 20), Solver(fibres.model)
    own = make_standard(solver.solve(fibres.scan.readings), ball, 20, "pmol")
    for scanner, alarms in ((own.scanner, []), ("another", ["standard"])):
        standard = own.model_copy(update={"scanner": scanner})
        with Rig(fibres, tmp_path, balls=(ball,), standard=standard) as rig:
            rig.solve(*series(fibres, 2))
        curves = rig.daemon.curves.fields()
        assert curves["amounts"]["ball 1"] == pytest.approx([20, 40], rel=1e-4)
        assert (curves["unit"], list(rig.daemon.alarms)) == ("pmol", alarms)


def test_no_warning_of_a_result_goes_without_an_alarm(fibres):
    result = Solver(fibres.model).solve(fibres.scan.readings)
    warnings = "Frame 3 is dim.", "Run `fluostream calibrate`.", "Try --background."
    assert alarms_of(replace(result, warnings=warnings)) == {
        "warning": "Frame 3 is dim. Try --background.",
        "poor fit": "Run `fluostream calibrate`.",
    }


def test_a_blank_is_subtracted_also_from_what_is_caught_up(fibres, tmp_path, monkeypatch):
    monkeypatch.setattr(refinements, "_MOST_DRAFTS", 0)
    glow = fibres.scan.readings[::-1]
    np.save(tmp_path / "blank.npy", glow)
    blank = solved_blank(fibres.model, tmp_path / "blank.npy", None)
    method = Method(nonnegative=True, alpha=fibres.alpha)
    with Rig(fibres, tmp_path, method, blank=blank) as rig:
        rig.solve(compressed_message(fibres, fibres.scan.readings + glow))
    (result,) = rig.results()
    clean = Solver(fibres.model, method).solve(fibres.scan.readings)
    assert distance(result.concentration, clean.concentration) < 1e-3


def test_a_long_series_is_thinned_evenly_and_a_long_pause_begins_another():
    curves = Curves(["1", "2", "ball 1"], 1)
    for second in range(1000):
        curves.add(ScanInfo(started=second), [1, second, 0])
    times, amounts, _ = curves.fields().values()
    assert (times[0], times[-1], len(times)) == (0, 999, 160)
    assert np.diff(times).max() < 14
    assert (list(amounts), amounts["2"]) == (["ball 1", "2", "1"], times)
    curves.add(ScanInfo(started=5000), [1, 1, 1])
    assert curves.fields()["times"] == [5000]
