from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from reconstruction import FluostreamError, Method, Solver, load_model, load_result, save_result
from reconstruction.model.result import ScanInfo
from tests.dense import distance


@pytest.fixture
def result(box):
    solved = Solver(box.model, Method(alpha=box.alpha)).solve(box.scan.readings)
    regions = np.arange(len(solved.scene.mesh.cells)) % 3 * 200 - 1
    return replace(solved, scene=replace(solved.scene, regions=regions))


def test_a_series_stores_its_scene_once_and_reads_like_any_result(box, result, tmp_path):
    for name in ("a.h5", "b.h5"):
        save_result(result, tmp_path / "series" / name, series=True)
    save_result(result, tmp_path / "whole.h5")
    moved = (tmp_path / "series").rename(tmp_path / "moved")
    assert len(list(moved.iterdir())) == 3
    assert (moved / "b.h5").stat().st_size < (tmp_path / "whole.h5").stat().st_size / 5
    close = pytest.approx(result.concentration, abs=1e-5 * result.concentration.max())
    with h5py.File(moved / "b.h5") as file:
        assert np.array_equal(file["mesh/points"], result.scene.mesh.points)
        assert np.array_equal(file["mesh/cells"], result.scene.mesh.cells)
        assert file["concentration"][()] == close
    loaded = load_result(moved / "b.h5")
    assert np.array_equal(loaded.scene.regions, result.scene.regions)
    assert Solver(box.model, Method(alpha=box.alpha)).redo(loaded).concentration == close


def test_one_folder_keeps_scenes_apart_that_differ_only_in_their_regions(result, tmp_path):
    other = replace(result, scene=replace(result.scene, regions=result.scene.regions[::-1]))
    save_result(result, tmp_path / "a.h5", series=True)
    save_result(other, tmp_path / "b.h5", series=True)
    assert np.array_equal(load_result(tmp_path / "b.h5").scene.regions, other.scene.regions)


@pytest.mark.parametrize("scale", [1e-50, 1e50])
def test_a_series_keeps_images_in_any_unit(result, tmp_path, scale):
    image = result.concentration * scale
    save_result(replace(result, concentration=image), tmp_path / "a.h5", series=True)
    assert np.array_equal(load_result(tmp_path / "a.h5").concentration, image)


def test_a_result_taken_from_its_series_names_the_file_it_needs(result, tmp_path):
    save_result(result, tmp_path / "series/a.h5", series=True)
    with pytest.raises(FluostreamError, match=r"needs its mesh, scene-\w+\.hdf5"):
        load_result((tmp_path / "series/a.h5").rename(tmp_path / "a.h5"))


def test_the_next_save_mends_a_damaged_shared_file(result, tmp_path):
    for name in ("a.h5", "b.h5"):
        save_result(result, tmp_path / name, series=True)
    (shared,) = tmp_path.glob("scene-*")
    shared.write_bytes(shared.read_bytes()[:5000])
    save_result(result, tmp_path / "c.h5", series=True)
    assert np.array_equal(load_result(tmp_path / "a.h5").scene.regions, result.scene.regions)


@pytest.mark.parametrize("series", [False, True])
def test_a_result_keeps_its_blank_and_its_saturated_readings(box, tmp_path, series):
    method, readings = Method(alpha=box.alpha), box.scan.readings.copy()
    blank = Solver(box.model).solve(readings / 4, scan=ScanInfo(label="before"))
    readings[:2, 3] = np.inf
    result = Solver(box.model, method, blank=blank).solve(readings)
    for name in ("a.h5", "b.h5"):
        save_result(result, tmp_path / name, series=series)
    assert len(list(tmp_path.glob("blank-*"))) == series
    loaded = load_result(tmp_path / "b.h5")
    assert (loaded.blank.label, loaded.compressed.saturated[3]) == ("before", 2)
    redone = Solver(box.model, method).redo(loaded)
    assert distance(redone.concentration, result.concentration) < 1e-5


def test_the_sample_of_format_version_2_opens_whole():
    samples = Path(__file__).parents[2] / "fixtures"
    result = load_result(samples / "v2/series/result.h5")
    assert (result.scan.label, result.blank.label) == ("sample", "a quarter")
    assert set(result.scene.regions.tolist()) == {1, 300}
    assert distance(4 * result.blank.compressed.matrix, result.compressed.matrix) < 1e-6
    solver = Solver(load_model(samples / "v1/model.hdf5"), Method(alpha=result.fit.alpha))
    assert distance(solver.redo(result).concentration, result.concentration) < 1e-4
