"""What a release stored, sent or documented must work in every later one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import acquisition
import reconstruction
import simulator
from acquisition.dashboard.board import Board
from acquisition.protocol import wire
from acquisition.protocol.compressed_scans import decode_compressed
from reconstruction import Method, Solver, load_config, load_model, load_result, read_scan
from reconstruction.setup.problem import make_problem
from tests.acquisition.bench import Bench
from tests.dense import Dense, distance

V1 = Path(__file__).parent / "fixtures/v1"
MESSAGES = {
    name: bytes.fromhex(text)
    for name, text in json.loads((V1 / "messages.json").read_text()).items()
}


@pytest.fixture(scope="module")
def model():
    return load_model(V1 / "model.hdf5")


def test_the_public_names():
    assert set(acquisition.__all__) >= {"Publisher"}
    assert set(simulator.__all__) >= {"SimulatedScanner"}
    released = (
        "FluostreamError Method Model Result Solver build_model export_result load_config "
        "load_model load_result read_scan save_result verify_model"
    )
    assert all(callable(getattr(reconstruction, name)) for name in released.split())


def test_the_model_the_scan_and_the_results(model):
    assert reconstruction.verify_model(V1 / "model.hdf5").holds
    scan, dense = read_scan(V1 / "scan.h5", model.shape), Dense(load_config(V1 / "config.toml"))
    assert not dense.problem.signature.differences(model.compression.signature)
    expected = dense.tikhonov(model, scan.readings / scan.excitation * dense.excitation, 1e-3)
    solver = Solver(model, Method(alpha=1e-3))
    assert distance(solver.solve(scan.readings, scan.excitation).concentration, expected) < 1e-4
    for name in ("result.h5", "linked-result.h5"):
        stored = load_result(V1 / name)
        assert distance(stored.linear_concentration, expected) < 1e-4
        assert distance(solver.redo(stored).concentration, expected) < 1e-4
        assert np.array_equal(stored.scene.mesh.cells, model.scene.mesh.cells)
        assert (stored.scan.label, stored.fit.alpha, stored.complete) == ("Maus für 鼠", 1e-3, True)


def test_the_checkpoint_resumes(model, tmp_path):
    shutil.copy(V1 / "state.sqlite", tmp_path)
    bench = Bench(model, tmp_path)
    bench.send(MESSAGES["FRAME"])
    compressed_scans = [
        compressed.matrix
        for info, compressed in bench.collect().values()
        if info.status == "complete"
    ]
    assert len(compressed_scans) == 2
    for matrix in compressed_scans:
        assert distance(matrix, load_result(V1 / "result.h5").compressed.matrix) < 1e-12


def test_the_messages(model):
    assert {
        wire.decode_control(data).kind.name
        for name, data in MESSAGES.items()
        if name[:5] != "FRAME"
    } >= {
        *("START", "END", "ACK", "REFUSE", "HELLO", "TALLY", "PREVIEW", "SAVED", "STATUS", "IMAGE")
    }
    for name in ("FRAME float32", "FRAME uint16"):
        assert wire.decode(MESSAGES[name]).values.tolist() == [1, 2, 3, 4, 5]
    bench = Bench(model)
    bench.send(MESSAGES["START"], MESSAGES["FRAME"], MESSAGES["END"], peer=b"s")
    assert (
        wire.decode(bench.answers[-1]).fields.items() >= wire.decode(MESSAGES["ACK"]).fields.items()
    )
    bench.compressor.outbox.receive(b"r", MESSAGES["HELLO"], 0)
    assert [wire.decode(offer).kind.name for offer in bench.offers] == ["ACK", "TALLY"]
    compressed = decode_compressed(wire.decode(MESSAGES["TALLY"]), model.compression)[1]
    assert distance(compressed.matrix, load_result(V1 / "result.h5").compressed.matrix) < 1e-12
    board = Board()
    for name in ("STATUS compressor", "STATUS reconstructor", "IMAGE"):
        board.receive(MESSAGES[name], 0)
    assert (board.compressor.scan.sources, board.reconstructor.saved) == (4, 1)
    assert board.picture.image.peak == load_result(V1 / "result.h5").peak.tolist()


@pytest.mark.parametrize("name", ["camera", "fibres"])
def test_the_models_and_results_of_format_version_2(name):
    folder = V1.with_name("v2") / name
    model, stored = load_model(folder / "model.hdf5"), load_result(folder / "result.h5")
    assert reconstruction.verify_model(folder / "model.hdf5").holds
    problem = make_problem(load_config(folder / "config.toml"))
    assert not problem.signature.differences(model.compression.signature)
    scan, blank = (read_scan(folder / file, model.shape) for file in ("scan.h5", "blank.h5"))
    solved = Solver(model, blank=blank).solve(scan.readings, scan.excitation)
    for result in (solved, Solver(model).redo(stored)):
        assert distance(result.concentration, stored.concentration) < 1e-5


def test_the_model_the_scan_and_the_result_of_format_version_3():
    folder = V1.with_name("v3") / "stage"
    model, stored = load_model(folder / "model.hdf5"), load_result(folder / "result.h5")
    assert reconstruction.verify_model(folder / "model.hdf5").holds
    problem = make_problem(load_config(folder / "config.toml"))
    assert not problem.signature.differences(model.compression.signature)
    scan, solver = (
        read_scan(folder / "scan.h5", model.shape),
        Solver(model, Method(background=True)),
    )
    assert scan.exposure_ms.tolist() == [200, 100] * 6
    solved = solver.solve(scan.readings, scan.excitation, exposure_ms=scan.exposure_ms)
    for result in (solved, solver.redo(stored)):
        assert distance(result.concentration, stored.concentration) < 1e-4
        assert distance(result.background, stored.background) < 1e-4
    assert stored.tally is stored.compressed


@pytest.mark.slow
def test_the_examples_of_version_0_1(tmp_path):
    from reconstruction import build_model, export_result, save_result
    from simulator import SimulatedScanner

    cylinder = Path(__file__).parents[1] / "configs/cylinder.toml"
    model, scanner = build_model(cylinder, tmp_path / "model.hdf5"), SimulatedScanner(cylinder)
    scan = scanner.record()
    scan.readings[:10, 3] = np.nan
    result = Solver(model).solve(scan.readings, scan.excitation)
    assert model.shape == (80, 64)
    assert np.linalg.norm(result.peak - [5, 2.5, 17.5]) < 2
    assert not result.warnings
    positive = Solver(model, Method(nonnegative=True)).redo(result)
    save_result(positive, tmp_path / "result.h5")
    export_result(positive, tmp_path / "result.png", truth=scanner.truth())
    assert load_result(tmp_path / "result.h5").concentration.min() == 0
