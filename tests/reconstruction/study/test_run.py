import shutil

import numpy as np
import pandas
import pytest

from fluostream.commands.run import run as command
from reconstruction import FluostreamError, Method, Solver, build_model, load_config
from reconstruction.analysis.regions import Ball
from reconstruction.calibration.calibrate import calibrate
from reconstruction.store.scan_file import save_scan
from reconstruction.study.run import prepare_animal, run
from tests import cases
from tests.dense import distance

OUTPUTS = ["fitted.toml", "model.hdf5", "result.h5", "amounts.csv", "report.html", "image.nii.gz"]


@pytest.fixture
def lab(fibres, tmp_path, monkeypatch):
    """A scan of fibres, and a configuration whose absorption, in a file, is a fifth too high."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.toml").write_text(cases.FIBRES.replace("mua = 0.01,", 'mua = "mua.txt",'))
    np.savetxt("mua.txt", np.full(len(fibres.model.scene.mesh.points), 0.012))
    np.save("e.npy", fibres.scan.readings)
    np.save("x.npy", fibres.scan.excitation)
    return tmp_path


def written(folder):
    return {name: (folder / name).stat().st_mtime_ns for name in OUTPUTS}


@pytest.mark.slow
def test_run_gives_the_image_of_the_separate_steps_and_redoes_only_what_changed(fibres, lab):
    def again(**options):
        before = written(lab / "out")
        found = run("a.toml", "e.npy", excitation="x.npy", out="out", **options)
        return found.redone, [n for n, t in written(lab / "out").items() if t != before[n]]

    found = run("a.toml", "e.npy", excitation="x.npy", out="out")
    calibrate("a.toml", "x.npy", "fitted.toml")
    solver = Solver(build_model("fitted.toml"), Method(nonnegative=True))
    expected = solver.solve(fibres.scan.readings, fibres.scan.excitation)
    assert distance(found.result.concentration, expected.concentration) < 1e-9
    amounts = pandas.read_csv("out/amounts.csv").set_index("region").amount
    truth = fibres.scan.metadata["amounts"]
    assert amounts.filter(like="target").sum() == pytest.approx(sum(truth), rel=0.25)

    assert again() == ((), [])
    balls = [Ball((0, 0), 5)]
    assert again(balls=balls) == ((), ["amounts.csv", "report.html"])
    np.save("e.npy", 2 * fibres.scan.readings)
    assert again(balls=balls) == (("solve",), OUTPUTS[2:])
    (lab / "out/image.nii.gz").write_text("damaged")
    (lab / "out/model.hdf5").write_bytes((lab / "out/model.hdf5").read_bytes()[:-9])
    assert again(balls=balls) == (("build",), ["model.hdf5", "image.nii.gz"])
    np.savetxt("mua.txt", 0.9 * np.loadtxt("mua.txt"))
    assert again(balls=balls) == (("calibrate", "build", "solve"), OUTPUTS)


@pytest.mark.slow
def test_a_scan_calibrates_with_its_own_excitation_or_says_each_time_that_it_cannot(
    fibres, lab, capsys
):
    save_scan(fibres.scan, lab / "scan.h5")
    assert run("a.toml", "scan.h5", out="out").calibration
    for _ in range(2):
        command("a.toml", lab / "e.npy", lab / "out")
        assert "not calibrated" in capsys.readouterr().err
    assert "not calibrated" in pandas.read_csv("out/amounts.csv").warnings[0]
    assert load_config("out/fitted.toml").mua_factor == 1


def test_boundary_optodes_need_no_calibration(disc, tmp_path):
    np.save(tmp_path / "e.npy", disc.scan.readings)
    found = run(disc.config_path, tmp_path / "e.npy", out=tmp_path, method=Method())
    expected = Solver(disc.model).solve(disc.scan.readings)
    assert distance(found.result.concentration, expected.concentration) < 1e-9
    assert not found.calibration


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_file_of_the_lab_stops_the_run_before_any_work(lab, name):
    shutil.copy("a.toml", name)
    before = set(lab.iterdir())
    with pytest.raises(FluostreamError, match=f"{name} is not known as an output"):
        run("a.toml", "e.npy", excitation="x.npy", out=".")
    assert set(lab.iterdir()) == before


def test_the_fitted_configuration_is_used_in_place_but_not_fitted_onto_itself(lab):
    prepare_animal(lab / "a.toml", None, lab / "out")
    with pytest.raises(FluostreamError, match="is an input"):
        run("out/fitted.toml", "e.npy", out="out")
    assert run("out/fitted.toml", "e.npy", out="out", calibrate=False).redone == ("solve",)
