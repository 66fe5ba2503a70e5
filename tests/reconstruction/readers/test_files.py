import h5py
import numpy as np
import pytest
from scipy.io import savemat

from reconstruction import (
    FluostreamError,
    Solver,
    load_config,
    load_model,
    load_result,
    read_scan,
    save_result,
)
from reconstruction.readers.tables import read_links, read_optodes, read_values
from tests.cases import DISC

MATRIX = np.array([[1.5, 2e-7, 3.25], [4.0, np.nan, -6.5], [np.nan] * 3, [7.0, 8.5, 1234.5]])
CSV = "1.5,2e-7,3.25\n4,,-6.5\n,,\n7,8.5,1234.5\n"
SAVED = {
    "plain": CSV.encode(),
    "marked, CRLF": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": CSV.replace(",", "\t").encode("utf-16"),
    "decimal commas": CSV.replace(",", ";").replace(".", ",").upper().encode(),
    "titles and blank rows": f"Maus 7 für März\n\nS1,S2,S3\n{CSV}\n\n".encode("cp1252"),
    "words for gaps": b"1.5 2e-7 3.25\n4 NaN -6.5\nNA nan N/A\n7 8.5 1234.5",
    "data frame": b",0,1,2\n0,1.5,2e-7,3.25\n1,4,,-6.5\n2,,,\n3,7,8.5,1234.5\n",
}


@pytest.mark.parametrize("name", SAVED)
def test_a_matrix_reads_the_same_however_it_was_saved(tmp_path, name):
    (tmp_path / "scan.CSV").write_bytes(SAVED[name])
    np.testing.assert_array_equal(read_scan(tmp_path / "scan.CSV", (4, 3)).readings, MATRIX)


def test_every_format_gives_the_same_matrix(tmp_path):
    np.save(tmp_path / "a.npy", MATRIX)
    savemat(tmp_path / "a.mat", {"data": MATRIX, "wavelength": 780})
    with h5py.File(tmp_path / "a.h5", "w") as file, h5py.File(tmp_path / "v73.mat", "w") as matlab:
        file["readings"], matlab["Readings"] = MATRIX, MATRIX.T
    rows = [f"{s + 1}\t{d + 1}\t1\t{MATRIX[d, s]}\t" for d, s in np.argwhere(np.isfinite(MATRIX))]
    rows = ["Source\tDet\tActive\tFLamplitude\t", "2\t2\t0\t9e+009\t", *rows[::-1]]
    (tmp_path / "a.paa").write_bytes("\r\n".join(rows).encode())
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_scan(path, (4, 3)).readings, MATRIX)


@pytest.mark.parametrize(
    ("content", "shape", "words"),
    [
        (CSV, (3, 4), "3 detectors .* 4 sources"),
        ("1,2\n3,4\n5,6\n", (2, 3), "Transpose"),
        (CSV.replace("8.5", "8.5x"), (4, 3), "line 4: '8.5x' in column 2 is not a number"),
        (CSV.replace("4,,-6.5", "4,5"), (4, 3), "line 2: this row has 2 cells"),
        (CSV.replace("1.5", "#DIV/0!"), (4, 3), "line 1: '#DIV/0!' in column 1 is not a number"),
        ("", (4, 3), "no rows of numbers"),
    ],
)
def test_a_bad_matrix_is_explained(tmp_path, content, shape, words):
    (tmp_path / "scan.csv").write_text(content)
    with pytest.raises(FluostreamError, match=f"scan.csv.*{words}"):
        read_scan(tmp_path / "scan.csv", shape)


def test_optodes_are_read_by_their_headings(tmp_path):
    (tmp_path / "o.csv").write_bytes(
        "Fibres\r\nName;Y (mm);X (mm)\r\nA;2,5;1\r\n\r\nB;4;-3,5\r\n".encode("utf-16")
    )
    assert read_optodes(tmp_path / "o.csv", 2).positions.tolist() == [[1, 2.5], [-3.5, 4]]


@pytest.mark.parametrize(
    "content",
    ["0.5 1.5 4", "dark\n-\n0,5\n1,5\n4", "1,0.5\n2,1.5\n3,4", "v;note\n0,5;a\n1,5;b\n4;c"],
)
def test_values_are_found_beside_names_and_row_numbers(tmp_path, content):
    (tmp_path / "dark.csv").write_text(content)
    assert read_values(tmp_path / "dark.csv", {3: "detector"}).tolist() == [0.5, 1.5, 4]


def test_links_that_count_from_zero_are_explained(tmp_path):
    (tmp_path / "links.csv").write_text("source,detector\n1,1\n0,1\n")
    with pytest.raises(FluostreamError, match="links.csv, line 3.*count from 0"):
        read_links(tmp_path / "links.csv", (2, 2))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("margin", "margni", "support.margni: unknown key. Did you mean 'margin'"),
        ("reduction", "reductions", "Did you mean 'reduction'"),
        ("1e-6", "-1", "reduction.tolerance: .*greater than 0"),
        ("kappa = 1.0,", "", "needs kappa"),
        ('"disc"', "disc", "not valid TOML.*line 2"),
    ],
)
def test_a_bad_configuration_is_explained(tmp_path, old, new, words):
    (tmp_path / "bad.toml").write_text(DISC.replace(old, new))
    with pytest.raises(FluostreamError, match=words):
        load_config(tmp_path / "bad.toml")


def test_a_configuration_saved_on_windows_is_the_same(disc, tmp_path):
    (tmp_path / "a.toml").write_bytes(
        DISC.replace("\n", "\r\n").replace("disc", "Disc").encode("utf-16")
    )
    assert load_config(tmp_path / "a.toml").model_dump() == disc.config.model_dump()


def test_damage_to_a_model_never_goes_unnoticed(fibres, tmp_path):
    content, rng, noticed = fibres.model_path.read_bytes(), np.random.default_rng(0), 0
    expected = Solver(fibres.model).solve(fibres.scan.readings).concentration
    for place in rng.integers(len(content), size=30):
        spoilt = bytearray(content)
        spoilt[place] ^= 0x10
        (tmp_path / "model.hdf5").write_bytes(spoilt)
        try:
            model = load_model(tmp_path / "model.hdf5")
        except FluostreamError:
            noticed += 1
        else:
            assert np.array_equal(Solver(model).solve(fibres.scan.readings).concentration, expected)
    assert noticed > 15
    (tmp_path / "model.hdf5").write_bytes(content[: len(content) // 2])
    with pytest.raises(FluostreamError, match="damaged or incomplete"):
        load_model(tmp_path / "model.hdf5")


def test_a_newer_format_and_a_wrong_kind_are_refused_by_name(fibres, tmp_path):
    with pytest.raises(FluostreamError, match="is a model file, but a result is needed"):
        load_result(fibres.model_path)
    save_result(Solver(fibres.model).solve(fibres.scan.readings), tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(FluostreamError, match="format version 99.*Upgrade"):
        load_result(tmp_path / "result.h5")


def test_a_scan_that_reads_another_file_is_refused(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as other, h5py.File(tmp_path / "a.h5", "w") as file:
        other["x"], file["readings"] = MATRIX, h5py.ExternalLink("other.h5", "/x")
    with pytest.raises(FluostreamError, match="points elsewhere"):
        read_scan(tmp_path / "a.h5", (4, 3))


def test_results_can_share_one_mesh(fibres, tmp_path):
    result = Solver(fibres.model).solve(fibres.scan.readings)
    save_result(result, tmp_path / "a.h5", share_mesh=True)
    with h5py.File(tmp_path / "a.h5") as file:
        assert np.array_equal(file["mesh/points"], result.scene.mesh.points)
    assert np.array_equal(load_result(tmp_path / "a.h5").scene.mesh.cells, result.scene.mesh.cells)
    next(tmp_path.glob("mesh-*")).unlink()
    with pytest.raises(FluostreamError, match="needs its mesh"):
        load_result(tmp_path / "a.h5")
