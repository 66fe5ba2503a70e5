import shutil

import numpy as np
import pytest

from reconstruction import Solver, load_model
from reconstruction.store import compression_file, model_file
from reconstruction.store.description import describe


@pytest.mark.parametrize(
    ("name", "version"), [("fibres", 1), ("weighted_fibres", 2), ("camera", 2)]
)
def test_a_stored_model_gives_the_same_image(name, version, request):
    case = request.getfixturevalue(name)
    images = [
        Solver(model).solve(case.scan.readings, case.scan.excitation).concentration
        for model in (case.model, load_model(case.model_path))
    ]
    assert np.array_equal(*images)
    assert describe(case.model_path)["format_version"] == version


@pytest.mark.parametrize("held", [0, 10**9])
def test_the_compression_outlives_its_file(camera, fibres, tmp_path, monkeypatch, held):
    monkeypatch.setattr(compression_file, "_HELD_BYTES", held)
    path = shutil.copy(camera.model_path, tmp_path / "model.hdf5")
    compression = model_file.load_compression(path)
    shutil.copyfile(fibres.model_path, path)
    sources = np.array([7, 2, 19])
    assert np.array_equal(
        compression.preprocessing.light(sources),
        camera.model.compression.preprocessing.excitation[sources],
    )
