from dataclasses import replace

import h5py
import numpy as np
import pytest

from reconstruction import FluostreamError, Method, Solver, load_result, save_result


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
