"""The coarse mouse from the laser to the image, with nothing tuned."""

import tomllib
from pathlib import Path

import nibabel
import numpy as np
import pytest

from reconstruction import FluostreamError, Method, Solver, build_model, load_config
from reconstruction.analysis.scores import score_image, shape_target
from reconstruction.setup.config import Config
from reconstruction.setup.problem import make_problem
from simulator import SimulatedScanner
from simulator.lab_files import write_lab_files

COARSE = Path(__file__).parents[2] / "configs" / "mouse-coarse.toml"
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]


def assert_targets_are_found(result):
    mesh = result.scene.mesh
    balls = load_config(COARSE).phantom
    targets = [shape_target(mesh, ball.center, ball.radius, ball.value) for ball in balls]
    for score in score_image(mesh, result.concentration, targets):
        assert score.miss < 1
        assert score.amount == pytest.approx(1, abs=0.1)
        assert score.dice > 0.5


def test_targets_are_found_from_below_with_one_laser_power_and_another_mesh():
    settings = tomllib.loads(COARSE.read_text("utf-8"))
    for name in ("sources", "detectors"):
        for key in ("start", "stop", "direction"):
            settings[name][key][2] *= -1
    solver = Solver(build_model(Config.model_validate(settings)), Method(nonnegative=True))
    settings["mesh"]["spacing"] = 1.6
    settings["noise"]["camera"]["power"] = "constant"
    scan = SimulatedScanner(Config.model_validate(settings)).record()
    assert np.mean(scan.excitation <= 100) > 0.05
    result = solver.solve(scan.readings, scan.excitation)
    assert_targets_are_found(result)
    assert not result.warnings


def test_a_labs_files_hide_the_truth_and_replace_nothing(tmp_path):
    bundled = load_config(COARSE)
    written = write_lab_files(bundled, tmp_path)
    assert sorted(tmp_path.iterdir()) == written

    lab, truth = (load_config(tmp_path / f"{name}.toml") for name in ("mouse", "truth"))
    assert (lab.optics.excitation.mua, lab.pose.shift, bundled.noise.bench) == (0.02, None, None)
    assert np.linalg.norm(truth.noise.bench.shift) > 2
    # The bed reaches both ends of the CT, and the body found in it does not.
    assert (nibabel.load(tmp_path / "ct.nii.gz").get_fdata()[:, [0, -1]] > 0).any(axis=(0, 2)).all()
    found, true = make_problem(lab).mesh, make_problem(bundled).mesh
    assert found.bounds == pytest.approx(true.bounds, abs=0.5)
    assert found.lumped_mass.sum() == pytest.approx(true.lumped_mass.sum(), rel=0.02)

    (tmp_path / "emission.tif").write_text("a day's work")
    with pytest.raises(FluostreamError, match="emission.tif exists"):
        write_lab_files(bundled, tmp_path)
    assert (tmp_path / "emission.tif").read_text() == "a day's work"
    assert sorted(tmp_path.iterdir()) == written
