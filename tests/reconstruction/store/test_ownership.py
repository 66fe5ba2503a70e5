"""An output replaces what fluostream wrote, of the same kind, and nothing of a lab's."""

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from fluostream.commands.export import export
from fluostream.commands.measure import measure
from fluostream.commands.simulate import simulate
from reconstruction import FluostreamError, Solver, save_result
from reconstruction.readers.readings import Scan
from reconstruction.store.ownership import kind_of_output, refuse_to_replace
from reconstruction.store.scan_file import save_scan
from tests.saved import save_workbook


def nifti(path, dtype, description=""):
    image = nibabel.Nifti1Image(np.ones((2, 2, 2), dtype), np.eye(4))
    image.set_qform(np.eye(4), "scanner")
    image.set_sform(np.eye(4), "scanner")
    image.header["descrip"] = description
    nibabel.save(image, path)


def foreign_scan(path):
    with h5py.File(path, "w") as file:
        file["readings"] = np.ones((3, 2))


OF_A_LAB = {
    "ct.nii.gz": lambda path: nifti(path, np.float32),
    "drawn.nii": lambda path: nifti(path, np.uint8, "Written by fluostream (volume)"),
    "frames.tif": lambda path: tifffile.imwrite(path, np.ones((2, 5, 5), np.uint16)),
    "scan.h5": foreign_scan,
    "saved.h5": lambda path: save_scan(Scan(np.ones((3, 2))), path),
    "weights.csv": lambda path: path.write_text("label,time,amount\nm1,0,21\n", "utf-8-sig"),
    "weights.xlsx": lambda path: save_workbook(path, mice=[["label", "amount"]]),
    "photo.png": lambda path: Image.new("L", (2, 2)).save(path),
    "scanner.toml": lambda path: path.write_text("version = 2\n"),
    "notes.html": lambda path: path.write_text("<!doctype html><p>fluostream"),
}
ANY = "volume or table or picture or report or configuration or result or simulated scan"


@pytest.mark.parametrize("name", OF_A_LAB)
def test_a_file_of_a_lab_is_not_replaced(tmp_path, name):
    OF_A_LAB[name](tmp_path / name)
    with pytest.raises(FluostreamError, match="would be replaced"):
        refuse_to_replace(tmp_path / name, ANY)


@pytest.fixture
def result(fibres, tmp_path):
    save_result(Solver(fibres.model).solve(fibres.scan.readings), tmp_path / "r.h5")
    return tmp_path / "r.h5"


@pytest.mark.slow
def test_what_a_command_writes_is_known_again(fibres, result, tmp_path):
    kinds = {"volume": ("nii", "nii.gz", "vtu", "pvd"), "picture": ("png", "gif")}
    for kind, endings in (kinds | {"report": ("html",)}).items():
        for ending in endings:
            export(result, tmp_path / f"i.{ending}")
            assert kind_of_output(tmp_path / f"i.{ending}") == kind
    assert kind_of_output(tmp_path / "i_frames/000000.vtu") == "volume"
    for name in ("t.csv", "t.xlsx"):
        measure([result], tmp_path / name)
        assert kind_of_output(tmp_path / name) == "table"
    for name in 2 * ("s.h5", "s.tif"):
        simulate(str(fibres.config_path), record=tmp_path / name)
    with pytest.raises(FluostreamError, match="is a result, and would be replaced"):
        simulate(str(fibres.config_path), record=result)


def test_the_files_beside_an_output_are_guarded_too(fibres, result, tmp_path):
    (tmp_path / "s_frames").mkdir()
    for name, command in {
        "s-excitation.tif": lambda: simulate(str(fibres.config_path), record=tmp_path / "s.tif"),
        "s_frames/000000.vtu": lambda: export(result, tmp_path / "s.pvd"),
        "s.json": lambda: export(result, tmp_path / "s.nii.gz", more=[result]),
    }.items():
        (tmp_path / name).write_text("mine")
        with pytest.raises(FluostreamError, match="not known as an output"):
            command()
        assert (tmp_path / name).read_text() == "mine"
