import tempfile
from functools import partial
from types import SimpleNamespace

import pytest

from acquisition.publisher import excitation, leftovers
from reconstruction import build_model
from tests.pipeline import Pipeline
from tests.soak import camera_config


@pytest.fixture(autouse=True)
def temporary_files(tmp_path_factory, monkeypatch):
    """Keep the frames that a publisher cannot deliver among the tests' own files."""
    folder = tmp_path_factory.getbasetemp()
    mkdtemp = partial(tempfile.mkdtemp, dir=folder)
    for module in (leftovers, excitation):
        monkeypatch.setattr(
            module, "tempfile", SimpleNamespace(mkdtemp=mkdtemp, gettempdir=lambda: folder)
        )


@pytest.fixture
def daemons(fibres, tmp_path):
    with Pipeline(fibres.model_path, tmp_path, forked=True) as running:
        yield running


@pytest.fixture(scope="session")
def camera(tmp_path_factory):
    """12 sources, and frames of 12 rows × 18 columns in bins of 2 × 2."""
    path = tmp_path_factory.mktemp("camera") / "model.hdf5"
    model = build_model(camera_config(12, 18, bin=2), path)
    return SimpleNamespace(model=model, model_path=path)


@pytest.fixture(scope="session")
def rotating(tmp_path_factory):
    """That camera, with 3 views of 4 beams."""
    path = tmp_path_factory.mktemp("rotating") / "model.hdf5"
    model = build_model(camera_config(12, 18, (2, 2), [0, 20, 180], bin=2), path)
    return SimpleNamespace(model=model, model_path=path)
