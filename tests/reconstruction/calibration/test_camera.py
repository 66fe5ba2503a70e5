"""The joint fit, on small bodies."""

import tomllib

import meshio
import numpy as np
import pytest
import tifffile
import tomlkit
from scipy.ndimage import gaussian_filter

from reconstruction import FluostreamError, load_config
from reconstruction.calibration import body, camera, linearised
from reconstruction.calibration.calibrate import calibrate
from reconstruction.calibration.gains import logarithm
from reconstruction.calibration.joint import misfits
from reconstruction.calibration.linearised import GEOMETRY, OPTICS, SHADING
from reconstruction.export.calibration_picture import calibration_png
from reconstruction.geometry import shapes
from reconstruction.setup.config import Config
from reconstruction.setup.pose import pose_of
from reconstruction.setup.problem import make_problem
from simulator import SimulatedScanner
from simulator.bench import misplaced

pytestmark = pytest.mark.slow

SCANNER = """
version = 2
optics.excitation = { mua = 0.02, musp = 0.8 }
readings = { dark = 100, excitation_dark = 100 }

[sources]
kind = "laser"
start = [-4.0, -9.0, 0.0]
stop = [4.0, 9.0, 0.0]
count = [3, 5, 1]
direction = [0.0, 0.0, 1.0]

[detectors]
kind = "camera"
start = [-14.5, -17.5, 0.0]
stop = [14.5, 17.5, 0.0]
count = [30, 36, 1]
direction = [0.0, 0.0, -1.0]
distance = 150.0
"""
MOVED = {"shift": [1.5, -2.0, 0.0], "turn": [0.0, 5.0, 4.0], "beam_offset": [0.8, -0.5, 0.0]}
AROUND_THE_MIDDLE = np.vstack([6 * np.eye(3), -6 * np.eye(3)])
STAGE = {"axis": [0.0, 1.0, 0.0], "center": [0.0, 0.0, 0.0], "angles": [0.0, 70.0, 160.0]}


def lumpy(folder, spacing):
    """A body with no symmetry, and an organ."""
    mesh = shapes.cylinder(10.0, 40.0, spacing)
    x, z, y = (mesh.points - mesh.bounds.mean(axis=0)).T
    x = x * (1 + 0.2 * np.sin(y / 5))
    z = z * (0.7 + 0.12 * np.cos(y / 4 + x / 5))
    points = np.column_stack([x, y, z])
    regions = 1 + (np.linalg.norm(points[mesh.cells].mean(axis=1) - [2, 3, 0], axis=1) < 4)
    path = folder / f"body-{spacing}.vtu"
    meshio.write_points_cells(
        path, points, [("tetra", mesh.cells)], cell_data={"region": [regions]}
    )
    return {"file": str(path)}


class Lab:
    """A configuration's file, and the frames of a bench that differs from it."""

    def __init__(self, folder, mesh, bench, truth=(), **sections):
        self.table = tomllib.loads(SCANNER) | {"mesh": mesh}
        for name, keys in sections.items():
            merged = self.table.get(name, {}) | keys
            self.table[name] = {key: value for key, value in merged.items() if value is not None}
        noise = {"camera": {}, "bench": bench}
        self.truth = Config.model_validate(self.table | {"noise": noise} | dict(truth))
        scanner = SimulatedScanner(self.truth)
        self.frames = scanner.record().excitation.T.reshape(-1, *scanner.frame_shape)
        self.folder = folder

    def calibrate(self, frames=None, **sections):
        (self.folder / "lab.toml").write_text(tomlkit.dumps(self.table | sections))
        np.save(self.folder / "x.npy", self.frames if frames is None else frames)
        (fitted := self.folder / "fitted.toml").unlink(missing_ok=True)
        self.found = calibrate(self.folder / "lab.toml", self.folder / "x.npy", fitted)
        return load_config(fitted)

    def error(self, fitted, points=AROUND_THE_MIDDLE):
        """How far from the truth the fit puts any of the points, in mm."""
        mesh = self.found.source.mesh
        errors = pose_of(fitted, mesh)(points) - pose_of(misplaced(self.truth), mesh)(points)
        return np.linalg.norm(errors, axis=1).max()


@pytest.fixture(autouse=True)
def few_pairs(monkeypatch):
    monkeypatch.setattr(linearised, "_MOST_PAIRS", 1500)


@pytest.fixture(scope="module")
def meshes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bodies")
    return lumpy(folder, 2.0), lumpy(folder, 1.7)


@pytest.fixture(scope="module")
def moved(meshes, tmp_path_factory):
    """Its frames come from another mesh, with an organ that the lab does not know."""
    optics = {"excitation": {"mua": {"1": 0.025, "2": 0.05}, "musp": 0.8}}
    truth = {"mesh": meshes[1], "optics": optics}
    return Lab(tmp_path_factory.mktemp("moved"), meshes[0], MOVED, truth)


def test_a_misplaced_body_is_found_and_can_be_calibrated_again(moved):
    emission = {"mua": 0.01, "musp": 0.7}
    fitted = moved.calibrate(optics=moved.table["optics"] | {"emission": emission})
    found = moved.found
    assert moved.error(fitted) < 0.7
    assert fitted.sources.offset == pytest.approx(MOVED["beam_offset"], abs=0.5)
    assert found.misfit_after < 0.04 < 0.1 < found.misfit_before
    assert not found.warnings
    assert f"lay {np.linalg.norm(found.misplacement.shift):.1f} mm" in found.summary()
    assert found.misplacement.undetermined == ("the shift along the line of sight",)
    assert calibration_png(found).startswith(b"\x89PNG")

    problem = make_problem(fitted)
    distances = np.linalg.norm(problem.mesh.points[problem.mesh.cells] - [2, 3, 0], axis=2)
    mua = problem.excitation.mu
    assert mua[distances < 2.5].mean() > 0.035 > 0.03 > mua[distances > 8].mean() > 0.02
    assert problem.emission.mu == pytest.approx(mua / 2, rel=1e-3)

    again = moved.folder / "elsewhere" / "again.toml"
    second = calibrate(moved.folder / "fitted.toml", moved.folder / "x.npy", again)
    assert np.linalg.norm(second.misplacement.shift) < 0.2
    assert second.misfit_before < 0.04
    assert make_problem(load_config(again)).excitation.mu == pytest.approx(mua, rel=0.25)
    assert again.read_text().count("Written by") == 1


def test_correlated_noise_does_not_move_the_pose(meshes, tmp_path):
    lab = Lab(tmp_path, meshes[0], {})
    noise = gaussian_filter(np.random.default_rng(0).standard_normal(lab.frames.shape), (0, 2, 2))
    fitted = lab.calibrate(100 + (lab.frames - 100.0) * (1 + 0.04 * noise / noise.std()))
    assert lab.error(fitted) < 0.3
    assert not lab.found.warnings


def test_a_stage_gives_the_depth_and_its_axis(meshes, tmp_path):
    bench = {"shift": [1.0, 1.0, -1.0], "turn": [2.0, 0.0, -3.0], "axis_offset": [1.2, 0.0, 0.0]}
    beams = [[x, y, 0.0] for x in (-2.0, 2.0) for y in (-9.0, -3.0, 3.0, 9.0)]
    listed = {"positions": beams, "start": None, "stop": None, "count": None}
    lab = Lab(tmp_path, meshes[0], bench, stage=STAGE, sources=listed)
    fitted = lab.calibrate()
    assert lab.error(fitted) < 0.2
    assert fitted.stage.center == pytest.approx([1.2, 0, 0], abs=0.15)
    assert not lab.found.misplacement.undetermined


def test_lines_of_light_serve(meshes, tmp_path):
    lines = np.zeros((8, 25, 17), np.uint8)
    lines[np.arange(5), 6 * np.arange(5)] = 1
    lines[5 + np.arange(3), :, 8 * np.arange(3)] = 1
    tifffile.imwrite(tmp_path / "lines.tif", lines, photometric="minisblack")
    projector = {"kind": "pattern", "file": str(tmp_path / "lines.tif"), "count": [17, 25, 1]}
    lab = Lab(tmp_path, meshes[0], MOVED, sources=projector)
    assert lab.error(lab.calibrate()) < 0.3


def test_reflection_comes_nearer_and_says_that_it_is_rough(meshes, tmp_path):
    lab = Lab(tmp_path, meshes[0], MOVED | {"mua_factor": 1.3}, sources={"direction": [0, 0, -1.0]})
    assert lab.error(lab.calibrate(), np.array([[0, 0, 4.0], [3, 3, 4]])) < 1.8
    assert "a millimetre or two off" in lab.found.warnings[0]
    assert lab.found.factor == pytest.approx(1.3, rel=0.1)


@pytest.mark.parametrize(
    ("mesh", "middle", "turn"),
    [
        ({"shape": "box", "size": [70.0, 70.0, 10.0], "spacing": 2.5}, [35.0, 35.0, 5.0], 0.0),
        ({"shape": "cylinder", "radius": 9.0, "height": 70.0, "spacing": 2.2}, [0, 0, 35.0], 90.0),
    ],
)
def test_what_the_frames_do_not_show_is_left_alone(tmp_path, mesh, middle, turn):
    pose = {"shift": [-x for x in middle], "turn": [turn, 0.0, 0.0]}
    lab = Lab(tmp_path, mesh, {"mua_blotches": 0.2, "beam_offset": [0.0, 1.0, 0.0]}, pose=pose)
    fitted = lab.calibrate()
    assert np.abs(lab.found.misplacement.shift).max() < 0.15
    assert np.abs(lab.found.misplacement.turn).max() < 0.5
    assert fitted.sources.offset == pytest.approx([0, 1, 0], abs=0.25)
    assert "a slide or a spin" in lab.found.summary()


@pytest.mark.parametrize(
    ("spoil", "changes", "words"),
    [
        (lambda frames: frames[:, :, ::-1], {}, "flipped along x"),
        (lambda frames: np.roll(frames, 1, axis=0), {}, "shifted by one"),
        (None, {"optics": {"excitation": {"mua": 0.25, "musp": 8.0}}}, "mua and musp seem"),
        (None, {"pose": {"turn": [0.0, 0.0, 40.0]}}, r"seems shifted .* -3\d\)°"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*1/cm")
def test_a_failure_is_explained_although_the_body_is_misplaced(moved, spoil, changes, words):
    with pytest.raises(FluostreamError, match=words):
        moved.calibrate(spoil and spoil(moved.frames), **changes)
    assert not (moved.folder / "fitted.toml").exists()


def test_each_derivative_agrees_with_differences(meshes, tmp_path, monkeypatch):
    optics = {"excitation": {"mua": {"1": 0.015, "2": 0.03}, "musp": 0.8}}
    lab = Lab(tmp_path, meshes[0], {}, stage=STAGE | {"angles": [40.0]}, optics=optics)
    monkeypatch.setattr(body, "_COARSE_CUBES", 250)
    monkeypatch.setattr(body, "_FADING", 9.0)
    seen = []

    def stop(experiment, start, progress):
        seen.extend([experiment, start])
        raise InterruptedError

    monkeypatch.setattr(camera, "fit_roughly", stop)
    with pytest.raises(InterruptedError):
        lab.calibrate()
    experiment, start = seen
    unknowns = start + 0.2 * np.random.default_rng(0).standard_normal(len(start))
    unknowns[SHADING] = 0
    [view] = misfits(experiment, unknowns)
    slopes = view.slopes()[0]
    numbers = np.arange(len(start))
    knots = numbers[OPTICS][experiment.body.map]
    strongest = knots[np.argsort(-np.linalg.norm(slopes[:, knots], axis=0))[[0, 5, 20]]]
    checks = [(numbers[GEOMETRY], 0.08), (numbers[SHADING], 0.01)]
    checks += [(numbers[OPTICS][:3], 0.12), (strongest, 0.15)]
    for chosen, tolerance in checks:
        for unknown in chosen:
            [other] = misfits(experiment, unknowns + 0.01 * (numbers == unknown))
            before, after = (
                (each.misfit + logarithm(each.modelled) - logarithm(each.coarse_light))[view.fitted]
                for each in (view, other)
            )
            difference = (before - after) / 0.01
            # A few rays cross into another cell, where the derivative jumps.
            error = np.quantile(np.abs(slopes[:, unknown] - difference), 0.9)
            assert error < tolerance * np.sqrt(np.mean(difference**2)) + 2e-4, unknown
