import tomllib

import meshio
import numpy as np
import pytest

from reconstruction import FluostreamError, load_config
from reconstruction.calibration.calibrate import calibrate
from reconstruction.calibration.gains import GainRemover
from reconstruction.setup.problem import make_problem
from simulator import SimulatedScanner
from tests.cases import CAMERA, FIBRES, config

pytestmark = pytest.mark.filterwarnings("ignore:.*1/cm")
SHAPE = 'mesh = { shape = "box", size = [24.0, 20.0, 12.0], spacing = 2.0 }'
OPTICS = "mua = 0.02, musp = 1.0"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A block with a large organ, 2, and a speck, 3. Gives a configuration's file."""
    folder = tmp_path_factory.mktemp("lab")
    mesh = make_problem(config(CAMERA)).mesh
    centres = mesh.points[mesh.cells].mean(axis=1)
    regions = 1 + (np.linalg.norm(centres - [8, 8, 6], axis=1) < 5)
    regions[np.linalg.norm(centres - [18, 14, 6], axis=1).argmin()] = 3
    cells, data = [("tetra", mesh.cells)], {"region": [regions]}
    meshio.write_points_cells(folder / "body.vtu", mesh.points, cells, cell_data=data)

    def write(optics):
        text = CAMERA.replace(SHAPE, 'mesh.file = "body.vtu"  # from the CT\nnoise.gain = 0.3')
        (folder / "lab.toml").write_text(text.replace(OPTICS, optics))
        return folder / "lab.toml"

    truth = write("mua = { 2 = 0.05, 3 = 0.03, default = 0.02 }, musp = 1.0")
    write.frames = SimulatedScanner(truth).record().excitation.T.reshape(20, 16, 25)
    np.save(folder / "excitation.npy", write.frames)
    write.excitation = folder / "excitation.npy"
    return write


def test_the_gains_are_removed_as_by_least_squares():
    rng = np.random.default_rng(0)
    table, used = rng.random((5, 7)), rng.random((5, 7)) < 0.7
    rows, columns = np.nonzero(used)
    design = np.hstack([np.eye(5)[rows], np.eye(7)[columns]])
    expected = table[used] - design @ np.linalg.lstsq(design, table[used])[0]
    assert GainRemover(used)(table)[used] == pytest.approx(expected)


@pytest.mark.parametrize("off", [1.5, 1 / 1.5])
@pytest.mark.slow
def test_one_factor_mends_all_regions(lab, tmp_path, off):
    table = f"{{ 2 = {0.05 * off}, 3 = {0.03 * off}, default = {0.02 * off} }}"
    found = calibrate(lab(f"mua = {table}, musp = 1.0"), lab.excitation, tmp_path / "fitted.toml")
    fitted = load_config(tmp_path / "fitted.toml")
    assert fitted.optics.excitation.mua == pytest.approx(
        {"2": 0.05, "3": 0.03, "default": 0.02}, rel=0.03
    )
    assert found.misfit_after < 0.01 < 0.03 < found.misfit_before
    assert fitted.mesh.file.exists()
    assert "# from the CT" in (tmp_path / "fitted.toml").read_text()


@pytest.mark.parametrize("only", [None, "absorption"])
@pytest.mark.slow
def test_only_a_region_that_the_data_determine_gets_its_own_factor(lab, only):
    given = lab("mua = { 2 = 0.025, 3 = 0.01, default = 0.02 }, musp = 1.0")
    found = calibrate(given, lab.excitation, only=only)
    assert (found.mua_map is None) == (only == "absorption")
    assert found.own == pytest.approx({"2": 2}, rel=0.05)
    assert found.factor == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("form", ["0.01", '"mua.txt"'])
def test_absorption_keeps_the_form_in_which_it_was_given(fibres, tmp_path, form):
    np.savetxt(tmp_path / "mua.txt", np.full(len(fibres.model.scene.mesh.points), 0.007))
    text = FIBRES.replace("mua = 0.01,", f"mua = {form.replace('0.01', '0.007')},")
    (tmp_path / "a.toml").write_text(text)
    np.save(tmp_path / "x.npy", fibres.scan.excitation)
    found = calibrate(tmp_path / "a.toml", tmp_path / "x.npy", tmp_path / "b.toml")
    written = tomllib.loads((tmp_path / "b.toml").read_text())["optics"]["excitation"]["mua"]
    assert isinstance(written, str) == ("txt" in form)
    problem = make_problem(load_config(tmp_path / "b.toml"))
    assert problem.excitation.mu == pytest.approx(0.01, rel=0.01)
    assert problem.emission.mu == 0.008
    assert "[optics.emission] is left" in found.warnings[0]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda frames: frames[:, ::-1], "flipped along y"),
        (lambda frames: frames[:, :, ::-1], "flipped along x"),
        (lambda frames: frames.transpose(2, 1, 0).reshape(400, 20), "frames are transposed"),
        (lambda frames: frames[np.arange(20).reshape(4, 5).T.ravel()], "y runs fastest"),
        (lambda frames: frames[np.random.default_rng(0).permutation(20)], "No flip, order or unit"),
    ],
)
def test_a_mistake_in_the_readings_is_named(lab, tmp_path, spoil, words):
    np.save(tmp_path / "spoilt.npy", spoil(lab.frames))
    with pytest.raises(FluostreamError, match=words):
        calibrate(lab(OPTICS), tmp_path / "spoilt.npy", tmp_path / "fitted.toml", only="absorption")
    assert not (tmp_path / "fitted.toml").exists()


def test_a_wrong_unit_is_named(lab):
    with pytest.raises(FluostreamError, match="mua and musp seem to be in 1/cm"):
        calibrate(lab("mua = 0.24, musp = 10.0"), lab.excitation, only="absorption")
