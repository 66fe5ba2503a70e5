"""Every mesh reader gives back what was written, and explains whatever else it is given."""

import re
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reconstruction import FluostreamError
from reconstruction.readers.meshes.formats import read_mesh
from reconstruction.readers.nirfast import NirfastSet
from tests.reconstruction.readers.effort import EFFORT
from tests.reconstruction.readers.mesh_writers import WRITERS, sample

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

SIZES = st.lists(st.integers(1, 3), min_size=2, max_size=3).map(tuple)
SAVINGS = st.tuples(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    st.sampled_from(["\n", "\r\n", "\r", " \n"]),
)
WORDS = [b"", b"0", b"-1", b"1", b"3", b"7", b"1.5", b"nan", b"1e308", b"4000000", b"9" * 25, b"x"]
HARMS = st.lists(
    st.tuples(
        st.sampled_from(["cut", "byte", "word", "word", "drop line", "repeat line"]),
        st.integers(0, 10**6),
        st.integers(0, 255),
    ),
    min_size=1,
    max_size=3,
)


def read(path):
    nirfast = NirfastSet.at(path)
    return nirfast.mesh() if nirfast else read_mesh(path)


@contextmanager
def written(name, size, seed):
    mesh = sample((*size, 1)[:3] if "neutral" in name else size, seed)
    with TemporaryDirectory() as folder:
        WRITERS[name](Path(folder, name), mesh)
        yield Path(folder, name), mesh


def harmed(data, kind, where, what):
    if kind == "cut":
        return data[: where % (len(data) + 1)]
    if kind == "byte":
        at = where % (len(data) + 1)
        return data[:at] + bytes([what]) + data[at + 1 :]
    parts = re.split(rb"([\w.+-]+)" if kind == "word" else rb"([^\n]*\n)", data)
    if len(parts) > 1:
        at = 1 + 2 * (where % (len(parts) // 2))
        new = {"word": WORDS[what % len(WORDS)], "drop line": b"", "repeat line": 2 * parts[at]}
        parts[at] = new[kind]
    return b"".join(parts)


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=6 * EFFORT, derandomize=True, deadline=None)
@given(size=SIZES, seed=st.integers(0, 1000), saving=SAVINGS)
@pytest.mark.slow
def test_a_mesh_reads_back_equal(name, size, seed, saving):
    with written(name, size, seed) as (path, mesh):
        for file in path.parent.iterdir() if name.startswith("text") else ():
            encoding, newline = saving
            file.write_bytes(file.read_text().replace("\n", newline).encode(encoding))
        found = read(path)
    assert np.allclose(found.mesh.points, mesh.points, rtol=1e-10, atol=0)
    assert np.array_equal(found.mesh.cells, mesh.cells)
    assert "nirfast" in name or np.array_equal(found.cell_regions(None), mesh.region)


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=20 * EFFORT, derandomize=True, deadline=None)
@given(size=st.sampled_from([(2, 1), (1, 1, 1)]), harms=HARMS)
@pytest.mark.slow
def test_a_mangled_mesh_is_refused_or_sound(name, size, harms):
    with written(name, size, 0) as (path, _), suppress(FluostreamError):
        files = sorted(path.parent.iterdir())
        for kind, where, what in harms:
            file = files[what % len(files)]
            file.write_bytes(harmed(file.read_bytes(), kind, where, what))
        found = read(path)
        assert (found.mesh.volumes > 0).all() and np.isfinite(found.mesh.volumes).all()
        regions = found.cell_regions(None)
        assert regions is None or len(regions) == len(found.mesh.cells)


@pytest.mark.parametrize("name", WRITERS)
def test_a_mesh_that_is_cut_short_never_passes_for_a_smaller_one(name):
    with written(name, (2, 1, 1), 0) as (path, mesh):
        data = path.read_bytes()
        for length in range(0, len(data), len(data) // 12):
            path.write_bytes(data[:length])
            with suppress(FluostreamError):
                cells = read(path).mesh.cells
                # Abaqus and NIRFAST announce no counts, so a cut at a line's end does not show.
                uncounted = path.suffix in (".inp", ".elem")
                assert np.array_equal(cells, mesh.cells[: len(cells)] if uncounted else mesh.cells)


@pytest.mark.parametrize("name", ["text-4.vtk", "text-5.vtk", "text.vol"])
@pytest.mark.parametrize("newline", [b"\n", b"\r\n"])
def test_a_cut_within_a_last_number_is_noticed(name, newline):
    with written(name, (2, 1, 1), 0) as (path, mesh):
        data = re.sub(rb"\r?\n", newline, path.read_bytes())
        ends = [match.start() for match in re.finditer(rb"\s+(CELL_DATA|endmesh|\Z)", data)]
        for length in {end - back for end in ends for back in range(4)}:
            path.write_bytes(data[:length])
            with suppress(FluostreamError, UserWarning), warnings.catch_warnings():
                warnings.filterwarnings("error", ".*cut short")
                found = read(path).mesh
                assert np.array_equal(found.cells, mesh.cells)
                assert np.allclose(found.points, mesh.points, rtol=1e-10, atol=0)
