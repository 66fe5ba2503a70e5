"""A frame means on the stream what it means in a file."""

import datetime
from pathlib import Path

import numpy as np
import pytest

from acquisition import Publisher
from reconstruction import FluostreamError, Method, Solver
from tests.acquisition.scanning import send
from tests.dense import distance
from tests.pipeline import Pipeline
from tests.soak import as_matrices, camera_frames

pytestmark = pytest.mark.processes
TYPES = ["<u2", ">u2", "<f4", ">f4", "<f8", ">f8", "<i4", ">u4", "i8", "u1", "f2"]


def disguised(stack, rng):
    """The frames as any type, in any layout, perhaps with a mask or a NaN."""
    dtype = np.dtype(rng.choice(TYPES[:2] if rng.random() < 0.3 else TYPES))
    if dtype.itemsize == 1 or dtype == "f2":
        stack = 101 + stack // 512
    stack = stack.astype(dtype)
    if dtype.kind == "f":
        stack.flat[rng.integers(stack.size, size=2)] = np.nan, np.inf
    layouts = [
        stack,
        np.asfortranarray(stack),
        np.repeat(stack, 2, axis=2)[:, :, ::2],
        stack[:, ::-1].copy()[:, ::-1],
    ]
    stack = layouts[rng.integers(len(layouts))]
    if rng.random() < 0.4:
        return np.ma.MaskedArray(stack, rng.random(stack.shape) < rng.choice([0, 0.003, 0.2]))
    return stack


def assert_same_scan(streamed, solved):
    assert distance(streamed.compressed.matrix, solved.compressed.matrix) < 1e-12
    assert distance(streamed.concentration, solved.concentration) < 1e-4
    assert np.array_equal(streamed.compressed.missing, solved.compressed.missing)
    assert np.array_equal(streamed.compressed.saturated, solved.compressed.saturated)
    assert streamed.scan.status == solved.scan.status


@pytest.mark.parametrize("scanner", ["camera", "fibres"])
def test_the_stream_agrees_with_solve_for_any_type_byte_order_and_layout(
    request, scanner, tmp_path
):
    case, rng = request.getfixturevalue(scanner), np.random.default_rng(0)
    detectors, sources = case.model.shape
    frame = (12, 18) if scanner == "camera" else (1, detectors)
    alpha = (0.1 * case.model.certificate.operator_norm) ** 2
    solver, expected = Solver(case.model, Method(alpha=alpha)), {}
    with Pipeline(case.model_path, tmp_path, forked=True) as pipeline:
        pipeline.both("--alpha", alpha, "--no-preview")
        with Publisher(sources, detectors, port=pipeline.port) as publisher:
            for seed in range(12):
                stacks = camera_frames(seed, sources, frame)[: 1 + (seed % 5 > 0)]
                stacks = [disguised(stack, rng) for stack in stacks]
                expected[publisher.start_scan()] = solver.solve(*as_matrices(stacks))
                for source in rng.permutation(sources):
                    flat = scanner == "fibres" or rng.random() < 0.3
                    frames = [stack[source].ravel() if flat else stack[source] for stack in stacks]
                    publisher.send(source, *frames)
        for result in pipeline.results(len(expected)):
            assert_same_scan(result, expected[result.scan.id])


def test_masked_and_saturated_readings_are_left_out(fibres, daemons):
    counts = np.full(fibres.model.shape, 1000, np.uint16)
    counts[3, 0] = 65535
    masked = np.ma.MaskedArray(counts, np.zeros(counts.shape, bool))
    masked[7, 1] = np.ma.masked
    daemons.both()
    with Publisher(16, 20, port=daemons.port) as publisher:
        publisher.start_scan()
        for source in range(16):
            publisher.send(source, masked[:, source], np.full(20, 500.0))
    gaps = np.unpackbits(daemons.results(1)[0].compressed.missing, axis=1)
    assert np.argwhere(gaps).tolist() == [[0, 3], [1, 7]]


def test_numpy_values_in_metadata_are_taken(fibres, daemons):
    given = {
        "exposure": np.float32(0.5),
        "filters": np.array([[1, 2]], np.uint8),
        "cooled": np.True_,
        np.int64(3): (np.str_("a"), np.array(2.5)),
        "day": np.datetime64("2024-05-01"),
        "born": datetime.date(2024, 1, 2),
        "file": Path("a"),
    }
    daemons.both()
    with Publisher(np.int64(16), np.int64(20), port=daemons.port) as publisher:
        publisher.start_scan(np.str_("mouse"), metadata=given)
        send(publisher, fibres.scan.readings)
        with pytest.raises(FluostreamError, match="NaN; give None"):
            publisher.start_scan(metadata={"heat": np.array([1, np.nan])})
    assert daemons.results(1)[0].scan.metadata == {
        "exposure": 0.5,
        "filters": [[1, 2]],
        "cooled": True,
        "3": ["a", 2.5],
        "day": "2024-05-01",
        "born": "2024-01-02",
        "file": "a",
    }


def test_a_frame_with_rows_and_columns_exchanged_never_gets_in(camera, tmp_path):
    right = np.ones((12, 18), np.uint16)
    with Pipeline(camera.model_path, tmp_path, forked=True) as pipeline:
        early = Publisher(12, 216, port=pipeline.port)
        early.start_scan()
        early.send(0, right.T)
        with pytest.raises(FluostreamError, match="same way round"):
            early.send(1, right)
        pipeline.compressor()
        with pytest.raises(FluostreamError, match="18 rows × 12 columns.*transposed"), early:
            pass
        with Publisher(12, 216, port=pipeline.port) as publisher:
            publisher.start_scan()
            publisher.missing_sources()
            for wrong in ([right.T], [right, right.T], [right.reshape(6, 36)], [right[1:]]):
                with pytest.raises(FluostreamError):
                    publisher.send(0, *wrong)
            publisher.send(0, right)
        assert pipeline.status()["frames"] == 1


def test_replayed_stacks_give_the_image_of_solve(camera, tmp_path):
    stacks = camera_frames(0, 12, (12, 18))
    for name, stack in zip(("emission", "excitation"), stacks, strict=True):
        np.save(tmp_path / f"{name}.npy", stack)
    with Pipeline(camera.model_path, tmp_path, forked=True) as pipeline:
        pipeline.both()
        data = "emission.npy", "--excitation", "excitation.npy"
        assert pipeline.start("replay", camera.model_path, *data).wait(60) == 0
        assert_same_scan(*pipeline.results(1), Solver(camera.model).solve(*as_matrices(stacks)))
