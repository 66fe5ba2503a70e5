"""Recordings read back as they were written, and damage costs only the frames that it touches."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reconstruction import FluostreamError, load_model, read_scan
from reconstruction.core.signature import Signature
from reconstruction.store import frames, recording_file
from reconstruction.store.recording import read_recording
from reconstruction.store.recording_file import Heading, encode_heading

FIXTURES = Path(__file__).parents[2] / "fixtures"
HEADING = Heading("ab" * 16, Signature(5, 6), "Maus für 鼠", 1.7e9, {"a": 1}, (2, 3))
VALUES = np.arange(1, 61).reshape(5, 2, 6)


def recorded(sources=range(5), codes=(3,) * 5):
    """The heading, and then each frame."""
    parts = [encode_heading(HEADING)]
    for source in sources:
        channels = VALUES[source].astype(frames.ENCODINGS[codes[source]])
        parts.append(frames.encode_frame(b"\xab" * 16, source, 5, codes[source], *channels))
    return parts


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    sources=st.lists(st.integers(0, 4), min_size=1),
    codes=st.lists(st.sampled_from([1, 2, 3]), min_size=5, max_size=5),
    cut=st.tuples(st.integers(0, 900), st.integers(0, 90)),
    junk=st.binary(max_size=50) | st.just(frames.FRAME_START * 9),
)
def test_every_frame_that_damage_spares_reads_back(tmp_path_factory, sources, codes, cut, junk):
    heading, *messages = recorded(sources, codes)
    whole, path = heading + b"".join(messages), tmp_path_factory.getbasetemp() / "any.frames"
    content = whole[: cut[0]] + junk + whole[sum(cut) :]
    path.write_bytes(content)
    spared = [source for source, data in zip(sources, messages, strict=True) if data in content]
    if not (spared and content.startswith(heading)):
        with pytest.raises(FluostreamError):
            read_recording(path, (6, 5))
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        scan = read_recording(path, (6, 5))
    expected = np.where(np.isin(np.arange(5), spared), VALUES.transpose(1, 2, 0), np.nan)
    assert np.array_equal([scan.readings, scan.excitation], expected, equal_nan=True)


def test_a_cut_recording_warns(tmp_path):
    (tmp_path / "scan").write_bytes(b"".join(recorded())[:-1])
    with pytest.warns(UserWarning, match="4 intact frames"):
        read_scan(tmp_path / "scan", (6, 5))


def test_what_does_not_suit_is_refused_with_the_cause(tmp_path, monkeypatch):
    path = tmp_path / "a.frames"
    path.write_bytes(b"".join(recorded()))
    assert read_scan(tmp_path, (6, 5)).readings.dtype == np.uint16
    with pytest.raises(FluostreamError, match="another scanner.*7 detectors"):
        read_scan(path, (7, 5))
    with pytest.raises(FluostreamError, match="transposed"):
        read_recording(path, (6, 5), (3, 2))
    with monkeypatch.context() as later:
        later.setattr(recording_file, "FORMAT_VERSION", 4)
        (tmp_path / "b.frames").write_bytes(encode_heading(HEADING, exposures=True))
    with pytest.raises(FluostreamError, match="format version 4"):
        read_scan(tmp_path / "b.frames", (6, 5))
    with pytest.raises(FluostreamError, match="holds 2 recorded scans"):
        read_scan(tmp_path, (6, 5))


def test_a_recording_of_format_2_opens():
    shape = load_model(FIXTURES / "v1/model.hdf5").shape
    scan = read_scan(FIXTURES / "v2/scan.frames", shape)
    expected = read_scan(FIXTURES / "v1/scan.h5", shape)
    assert (scan.label, scan.metadata) == ("Maus für 鼠", {"exposure_ms": 200})
    assert np.array_equal(scan.readings, expected.readings, equal_nan=True)
    assert np.array_equal(scan.excitation, expected.excitation, equal_nan=True)
