"""Any accepted spelling reads back equal, and mangled input gives FluostreamError or a value.

FLUOSTREAM_EFFORT=100 tries a hundred times as many examples.
"""

import warnings
from contextlib import suppress
from functools import partial

import h5py
import numpy as np
import pytest
import tifffile
import tomlkit
from hypothesis import given, note, settings
from hypothesis import strategies as st
from imagecodecs import png_encode
from scipy.io import savemat
from scipy.sparse import csc_array

from reconstruction import FluostreamError, load_config, read_scan
from reconstruction.readers.links import read_links
from reconstruction.readers.optodes import read_optodes
from reconstruction.readers.readings import Scan
from reconstruction.readers.stacks import read_dark, write_stack
from reconstruction.readers.tables import read_values
from reconstruction.store.scan_file import save_scan
from tests.cases import DISC
from tests.reconstruction.readers.effort import EFFORT
from tests.saved import qm_text, save_v73, save_workbook

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
seeded = settings(max_examples=25 * EFFORT, derandomize=True, database=None, deadline=None)

sizes = st.integers(2, 12)
generators = st.integers(0, 999).map(np.random.default_rng)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@st.composite
def spellings(draw):
    """A function that saves rows of cells as some program would, and returns the path."""
    delimiter = draw(st.sampled_from([",", ";", "\t", "|", " ", ", ", "xlsx"]))
    mark = draw(st.sampled_from(".,")) if delimiter in ";\t" else "."
    quote = draw(st.sampled_from(["", '"']))
    gap = draw(st.sampled_from(["NaN", "NA", "#N/A"] + [""] * (delimiter != " ")))
    title = draw(st.sampled_from([[], ["# Maus für März"], ["Scan of Monday", ""]]))
    newline = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
    ending = draw(st.sampled_from(["", newline, 3 * newline]))

    def spell(cell):
        text = cell if isinstance(cell, str) else repr(cell).replace(".", mark).replace("nan", gap)
        return quote + text + quote if text or delimiter != " " else '""'

    def save(folder, rows):
        if delimiter == "xlsx":
            save_workbook(folder / "a.xlsx", Sheet=[[line] for line in title] + rows)
            return folder / "a.xlsx"
        lines = title + [delimiter.join(map(spell, row)) for row in rows]
        note(repr(lines))
        (folder / "a.csv").write_bytes((newline.join(lines) + ending).encode(encoding))
        return folder / "a.csv"

    return save


@st.composite
def matrices(draw):
    """Readings of any size, with a few gaps, but none in the last row and column."""
    rng, shape = draw(generators), (draw(sizes), draw(sizes))
    matrix = rng.normal(1, 1, shape) * 10.0 ** draw(st.integers(-12, 6))
    matrix[:-1, :-1][rng.random(shape)[1:, 1:] < draw(st.sampled_from([0, 0.3]))] = np.nan
    return matrix


def laid_out(matrix, layout, rng):
    rows = matrix.tolist()
    detectors, sources = map(range, matrix.shape)
    if layout == "long":
        pairs = rng.permutation(list(np.ndindex(matrix.shape))).tolist()
        return [["Detector", "Source", "Value"], *([d + 1, s + 1, rows[d][s]] for d, s in pairs)]
    if layout == "numbered":
        return [["", *sources], *([d, *rows[d]] for d in detectors)]
    if layout == "bare":
        return rows
    order = rng.permutation(len(rows)).tolist()
    name = (lambda letter, n: n + 1) if "pivot" in layout else lambda letter, n: f"{letter}{n + 1}"
    rows = [["", *(name("S", s) for s in sources)], *([name("D", d), *rows[d]] for d in order)]
    if "transposed" in layout:
        rows = [list(column) for column in zip(*rows, strict=True)]
    if "pivot" in layout:
        rows[0][0] = "source" if "transposed" in layout else "detector"
    return rows


LAYOUTS = ["bare", "numbered", "long", "labelled", "transposed", "pivot", "transposed pivot"]


@settings(seeded, max_examples=100 * EFFORT)
@given(matrices(), st.sampled_from(LAYOUTS), spellings(), generators)
def test_a_table_of_readings_reads_back(folder, matrix, layout, save, rng):
    path = save(folder, laid_out(matrix, layout, rng))
    np.testing.assert_allclose(read_scan(path, matrix.shape).readings, matrix, rtol=1e-14)


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


ARRAY_FILES = {
    "a.mat": savemat,
    "packed.mat": partial(savemat, do_compression=True),
    "v4.mat": partial(savemat, format="4"),
    "v73.mat": save_v73,
    "v73.h5": save_v73,
    "struct.mat": lambda path, variables: savemat(path, {"scan": variables}),
    "a.npz": lambda path, variables: np.savez(path, **variables),
    "a.h5": save_hdf5,
    "scan.h5": lambda path, variables: save_scan(Scan(**variables), path),
}


@seeded
@given(matrices(), st.sampled_from(list(ARRAY_FILES)), st.booleans())
def test_named_arrays_read_back(folder, matrix, name, sparse):
    stored = csc_array(matrix) if sparse and name.endswith(".mat") else matrix
    ARRAY_FILES[name](folder / name, {"readings": stored, "excitation": 2 * matrix})
    scan = read_scan(folder / name, matrix.shape)
    np.testing.assert_array_equal([scan.readings, scan.excitation], [matrix, 2 * matrix])


@seeded
@given(
    st.tuples(*[st.integers(1, 6)] * 3),
    st.sampled_from(["u1", "u2", ">u2", "i4", "f4", "f8"]),
    st.sampled_from(["ours", None, "lzw", "zlib", "packbits"]),
    generators,
)
def test_a_stack_reads_back(folder, shape, dtype, writer, rng):
    stack = (255 * rng.random(shape)).astype(dtype)
    matrix = np.column_stack([page.ravel() for page in stack])
    if writer == "ours":
        write_stack(folder / "a.tif", matrix, shape[1:])
    else:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            tifffile.imwrite(folder / "a.tif", stack, compression=writer)
    readings = read_scan(folder / "a.tif", matrix.shape, shape[1:]).readings
    np.testing.assert_array_equal(readings, matrix)
    dark = read_dark(folder / "a.tif", len(matrix), shape[1:])
    np.testing.assert_allclose(dark, matrix.mean(axis=1), rtol=1e-6)


@seeded
@given(sizes, st.permutations("xyz"), st.booleans(), st.booleans(), spellings(), generators)
def test_optodes_read_back(folder, count, axes, headed, named, save, rng):
    points = rng.normal(0, 20, (count, 3))
    axes = axes if headed else "xyz"
    rows = [[point["xyz".index(axis)] for axis in axes] for point in points.tolist()]
    rows = [["name"] * named + list(axes)] * headed + [["fibre"] * named + row for row in rows]
    np.testing.assert_allclose(read_optodes(save(folder, rows), 3).positions, points, rtol=1e-14)
    (folder / "a.qm").write_text(qm_text(points[:1], points, [[0]]))
    np.testing.assert_array_equal(read_optodes(folder / "a.qm", 3, "detectors").positions, points)


@seeded
@given(sizes, sizes, st.sampled_from(["pairs", "older", "qm"]), spellings(), generators)
def test_links_read_back(folder, detectors, sources, layout, save, rng):
    mask = rng.random((detectors, sources)) < 0.6
    mask[-1] = True
    lists = [rng.permutation(np.flatnonzero(column)).tolist() for column in mask.T]
    if layout == "pairs":
        rows = [[s + 1, d + 1, int(mask[d, s])] for d, s in np.ndindex(mask.shape)]
        path = save(folder, [["source", "detector", "active"], *rows])
    elif layout == "older":
        path = save(folder, [[d + 1 for d in row] + [0] * (13 - len(row)) for row in lists])
    else:
        path = folder / "a.qm"
        path.write_text(qm_text(np.eye(sources, 2), np.eye(detectors, 2), lists))
    np.testing.assert_array_equal(read_links(path, mask.shape), mask)


@seeded
@given(st.integers(3, 12), st.sampled_from(["row", "column", "numbered"]), spellings(), generators)
def test_values_read_back(folder, count, layout, save, rng):
    values = rng.normal(100, 5, count).tolist()
    rows = {
        "row": [values],
        "column": [["dark"], *([value] for value in values)],
        "numbered": [["detector", "dark"], *map(list, enumerate(values))],
    }
    read = read_values(save(folder, rows[layout]), {count: "detector"})
    np.testing.assert_allclose(read, values, rtol=1e-14)


@seeded
@given(
    st.text(st.characters(codec="utf-8", min_codepoint=32), max_size=80),
    st.sampled_from(["utf-8", "utf-16"]),
)
@pytest.mark.slow
def test_a_configuration_reads_back(folder, label, encoding):
    label += "[{." * 40
    document = tomlkit.parse(DISC)
    document["scan"] = {"label": label}
    (folder / "a.toml").write_text(tomlkit.dumps(document), encoding, newline="\r\n")
    assert load_config(folder / "a.toml").scan.label == label


MATRIX = np.random.default_rng(0).random((6, 5)).round(3)
STACK = (1000 * MATRIX.T.reshape(5, 2, 3)).astype("u2", order="C")
BOTH = {"readings": MATRIX, "excitation": MATRIX}
STRUCT = {"amplitudefl": MATRIX[:, :1], "link": [[1, d, 1] for d in range(1, 7)], "note": "m7"}
SCAN = partial(read_scan, shape=(6, 5))
OPTODES = partial(read_optodes, dimension=2)
LINKS = partial(read_links, shape=(6, 5))
DARK = partial(read_dark, pixels=6)


def text(content):
    return lambda path: path.write_text(content)


def table(layout):
    rows = laid_out(MATRIX, layout, np.random.default_rng(0))
    return text("\n".join(",".join(map(str, row)) for row in rows))


def tiff(**options):
    return lambda path: tifffile.imwrite(path, STACK, photometric="minisblack", **options)


SAMPLES = {
    **{f"{layout}.csv": table(layout) for layout in LAYOUTS},
    "a.paa": text("source det active xphase flamplitude\n1 1 1 0 0.5\n2 1 0 0 1e+009\n"),
    "a.source": text("fixed\nnum x y fwhm\n1 0.5 2 0\n2 3 4.5 0\n"),
    "a.link": text("2 3 0\n3 4 1\n4 5 6\n1 0 0\n6 2 3\n"),
    "list.txt": text("dark\n1,5\n2\n3\n4\n5\n6\n"),
    "a.qm": text(qm_text(MATRIX[:5, :2], MATRIX[:, :2], [[0, 5]] * 5, "fixed")),
    "a.toml": text(DISC),
    "a.xlsx": lambda path: save_workbook(path, **BOTH),
    "a.npy": lambda path: np.save(path, MATRIX),
    "a.png": lambda path: path.write_bytes(png_encode(STACK[0])),
    "a.tif": tiff(),
    "lzw.tif": tiff(compression="lzw", bigtiff=True, metadata=None),
    "imagej.tif": tiff(imagej=True, truncate=True),
    **{name: partial(lambda save, path: save(path, BOTH), s) for name, s in ARRAY_FILES.items()},
    "nirfast.mat": lambda path: savemat(path, {"data": STRUCT, "dark": csc_array(MATRIX[:, :1])}),
    "optodes.mat": lambda path: savemat(path, {"source": {"coord": MATRIX[:, :2], "fixed": 1}}),
}
PIECES = [
    b"",
    b"\0",
    b"\xff\xff\xff\x7f",
    b"\n",
    b",",
    b";",
    b'"',
    b" ",
    b"#",
    b"-",
    b"0",
    b"1e999",
]
PIECES += [b"\n,,,,,\n", b"x", b"nan", b"Total", b"source", b"[", b":", b"1e300"]
changes = st.tuples(
    st.randoms(use_true_random=True),
    st.sampled_from([0, 1, 1, 4, 30, 10**6]),
    st.sampled_from(PIECES) | st.binary(min_size=1, max_size=4),
    st.booleans(),
)


@pytest.fixture(scope="module")
def samples(folder):
    for name, save in SAMPLES.items():
        save(folder / name)
    return {name: (folder / name).read_bytes() for name in SAMPLES}


@pytest.mark.parametrize("name", SAMPLES)
@settings(seeded, max_examples=12 * EFFORT)
@given(st.lists(changes, min_size=1, max_size=4))
@pytest.mark.slow
def test_mangled_input_is_read_or_explained(folder, samples, name, changes):
    content = bytearray(samples[name])
    for random, length, piece, overwrite in changes:
        start = random.randrange(len(content) + 1)
        content[start : start + (len(piece) if overwrite else length)] = piece
    (folder / name).write_bytes(content)
    for read in [load_config] if name == "a.toml" else [SCAN, OPTODES, LINKS, DARK]:
        with suppress(FluostreamError):
            assert read(folder / name) is not None
