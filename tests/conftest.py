import os
import subprocess
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

from reconstruction import build_model, load_config
from simulator import SimulatedScanner
from tests import cases
from tests.dense import Dense
from tests.pipeline import PROGRAM, Pipeline


def pytest_configure():
    # Tests and their child processes run side by side, and would fight over the cores.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    threadpool_limits(1)


def pytest_collection_modifyitems(items):
    for item in items:
        uses_fixture = {"daemons", "pipeline", "run"} & set(item.fixturenames)
        if uses_fixture or hasattr(item.module, "Pipeline"):
            item.add_marker(pytest.mark.processes)


@dataclass
class Case:
    """A configuration file with its model. Tests must not change any of it."""

    config_path: Path
    model_path: Path

    def __post_init__(self):
        self.config = load_config(self.config_path)
        self.model = build_model(self.config, self.model_path)
        self.scanner = SimulatedScanner(self.config)
        self.scan = self.scanner.record()
        self.alpha = (1e-2 * self.model.certificate.operator_norm) ** 2

    @cached_property
    def dense(self):
        return Dense(self.config)

    def compressed(self, readings):
        modes = self.model.compression
        return modes.space.detector_modes.T @ readings @ modes.space.source_modes


def _case(text):
    @pytest.fixture(scope="session")
    def fixture(tmp_path_factory):
        folder = tmp_path_factory.mktemp("case")
        (folder / "case.toml").write_text(text)
        return Case(folder / "case.toml", folder / "model.hdf5")

    return fixture


disc, fibres, box = _case(cases.DISC), _case(cases.FIBRES), _case(cases.BOX)
camera = _case(cases.CAMERA)
weighted_fibres = _case("version = 2" + cases.FIBRES.replace("relative_tolerance = 1e-5", ""))


@pytest.fixture
def pipeline(fibres, tmp_path):
    with Pipeline(fibres.model_path, tmp_path) as running:
        yield running


@pytest.fixture
def run(tmp_path):
    """Runs the program in an empty folder. Returns its output, or with `fails` its complaint."""

    def program(*arguments, fails=False):
        line = [*PROGRAM, *map(str, arguments)]
        done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=100)
        assert bool(done.returncode) == fails, done.stderr
        assert "Traceback" not in done.stderr
        return done.stderr if fails else done.stdout

    return program


@pytest.fixture
def third_party():
    if not (folder := os.environ.get("FLUOSTREAM_TEST_DATA")):
        pytest.skip("FLUOSTREAM_TEST_DATA does not name the folder of third-party data")
    return Path(folder).absolute()
