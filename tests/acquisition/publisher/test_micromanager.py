"""Acquisitions by the real pymmcore-plus, with its demo filter wheel."""

import numpy as np
import pytest

from acquisition import MicroManagerOutput, Publisher
from reconstruction import FluostreamError, Solver
from reconstruction.readers.expected import FrameOptions
from reconstruction.store.scan_file import read_scan_for, solve_scan
from tests.dense import distance
from tests.pipeline import Pipeline, free_port, wait_for
from tests.soak import as_matrices, camera_frames

unicore = pytest.importorskip("pymmcore_plus.experimental.unicore")
useq = pytest.importorskip("useq")
pytestmark = pytest.mark.processes

EMISSION, EXCITATION = "Cy5", "FITC"
STACKS = camera_frames(0, 12, (12, 18)) // 2
# The stage's origin and unit have nothing to do with the model's.
PLACES = np.array([(x, y) for y in (-35, -20, -5) for x in (79, 93, 107, 121)], float)
# The engine makes the step the camera's field, 22.5 × 15, less the overlap in percent.
GRID = {
    "rows": 3,
    "columns": 4,
    "fov_width": 22.5,
    "fov_height": 15,
    "overlap": (100 * 8.5 / 22.5, 0),
}


class Camera(unicore.SimpleCameraDevice):
    """Sees what belongs to the stage's position and the filter, whatever the run says."""

    core, exposure = None, 10.0

    def get_exposure(self):
        return self.exposure

    def set_exposure(self, exposure):
        self.exposure = exposure

    def sensor_shape(self):
        return 12, 18

    def dtype(self):
        return np.uint16

    def snap(self, buffer):
        source = np.linalg.norm(PLACES - self.core.getXYPosition(), axis=1).argmin()
        channel = int(self.core.getCurrentConfig("Channel") != EMISSION)
        buffer[:] = STACKS[channel, source]
        return {}


class Stage(unicore.XYStageDevice):
    """Arrives at once. Under Wine, each move of the demo's stage takes seconds."""

    place = 0.0, 0.0

    def set_position_um(self, x, y):
        self.place = x, y

    def get_position_um(self):
        return self.place

    def stay(self):
        pass

    home = stop = set_origin_x = set_origin_y = stay


@pytest.fixture(scope="module")
def core():
    core, camera = unicore.UniMMCore(), Camera()
    core.loadPyDevice("XY", Stage())
    core.loadDevice("Wheel", "DemoCamera", "DWheel")
    core.loadPyDevice("Camera", camera)
    core.initializeAllDevices()
    core.setCameraDevice("Camera")
    core.setXYStageDevice("XY")
    core.setAutoShutter(False)
    for state, name in enumerate([EMISSION, EXCITATION, "Photo"]):
        core.defineConfig("Channel", name, "Wheel", "State", str(state))
    core.definePixelSizeConfig("Lens", "Wheel", "ClosedPosition", "0")
    core.setPixelSizeUm("Lens", 1.25)
    camera.core = core
    yield core
    core.unloadAllDevices()


@pytest.fixture(scope="module")
def pipeline(camera, tmp_path_factory):
    with Pipeline(camera.model_path, tmp_path_factory.mktemp("run"), forked=True) as running:
        running.both("--no-preview")
        yield running


@pytest.fixture(scope="module")
def solved(camera):
    return Solver(camera.model).solve(*as_matrices(STACKS))


def serpentine(channels=(EXCITATION, EMISSION), order="tpgc", **more):
    plan = {"stage_positions": [(100, -20)], "grid_plan": GRID, **more}
    return useq.MDASequence(channels=channels, axis_order=order, **plan)


def acquire(core, pipeline, events, label, scans=1, record=None, **options):
    with Publisher(12, 216, port=pipeline.port, record=record) as publisher:
        output = MicroManagerOutput(publisher, EMISSION, EXCITATION, label=label, **options)
        core.mda.run(events, output=output)
    return results_of(pipeline, label, scans)


def results_of(pipeline, label, scans=1):
    wait_for(lambda: len(list(pipeline.out.glob(f"*_{label}_*.h5"))) == scans)
    return [result for result in pipeline.results(0) if result.scan.label == label]


RUNS = {
    "pairs": lambda: serpentine(),
    "emission-first": lambda: serpentine([EMISSION, "Photo", EXCITATION]),
    "all-excitation-first": lambda: serpentine(order="cpg"),
    "all-emission-first": lambda: serpentine([EMISSION, EXCITATION], "cpg"),
    "list": lambda: serpentine(stage_positions=PLACES[::-1], grid_plan=None),
    "generator": lambda: iter(serpentine()),
}


@pytest.mark.parametrize("run", RUNS)
def test_any_order_gives_the_image_of_solve(core, pipeline, solved, run):
    (result,) = acquire(core, pipeline, RUNS[run](), run)
    assert result.complete
    assert distance(result.compressed.matrix, solved.compressed.matrix) < 1e-12
    assert distance(result.concentration, solved.concentration) < 1e-4


@pytest.mark.filterwarnings("ignore:.*stage_axes")
@pytest.mark.parametrize("run", ["pairs", "emission-first"])
def test_so_does_the_folder_that_it_saves(core, camera, solved, tmp_path, run):
    core.mda.run(RUNS[run](), output=tmp_path / "scan.ome.tiff")
    (folder,) = tmp_path.iterdir()
    channels = FrameOptions(channel=EMISSION, excitation_channel=EXCITATION)
    scan = read_scan_for(camera.model.compression, folder, None, channels)
    result = solve_scan(Solver(camera.model), scan)
    assert distance(result.compressed.matrix, solved.compressed.matrix) < 1e-12


def test_each_time_point_is_a_scan(core, pipeline, solved):
    twice = serpentine(time_plan={"interval": 0, "loops": 2})
    for result in acquire(core, pipeline, twice, "twice", scans=2):
        assert distance(result.compressed.matrix, solved.compressed.matrix) < 1e-12


def test_each_frame_has_its_exposure_and_positions_may_be_given(core, pipeline, camera, tmp_path):
    events = [event.replace(exposure=1 + number) for number, event in enumerate(serpentine())]
    acquire(core, pipeline, events, "exposed", record=tmp_path, positions=PLACES[::-1])
    scan = read_scan_for(camera.model.compression, tmp_path, None)
    assert np.array_equal(scan.readings, as_matrices(STACKS[:, ::-1])[0])
    visits = np.array([3, 2, 1, 0, 4, 5, 6, 7, 11, 10, 9, 8])
    assert scan.excitation_exposure_ms.tolist() == (2 * visits + 1).tolist()
    assert scan.exposure_ms.tolist() == (2 * visits + 2).tolist()


def test_a_cancelled_run_is_aborted(core, pipeline):
    def cancel(_, event):
        if event.index["g"] == 5:
            core.mda.cancel()

    core.mda.events.frameReady.connect(cancel)
    (result,) = acquire(core, pipeline, serpentine(), "cancelled")
    core.mda.events.frameReady.disconnect(cancel)
    assert result.scan.status == "aborted"
    assert np.flatnonzero(result.compressed.seen).tolist() == [7, 8, 9, 10, 11]


MISTAKES = {
    "no channel 'Cy5'": lambda: serpentine([EXCITATION, "Photo"]),
    "not laid out like the 12 sources": lambda: serpentine(grid_plan=GRID | {"rows": 2}),
    "take no z stack": lambda: serpentine(order="pgcz", z_plan={"range": 1, "step": 1}),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_run_that_does_not_suit_is_refused(pipeline, words):
    with pytest.raises(FluostreamError, match=words), Publisher(12, 216, port=pipeline.port) as to:
        MicroManagerOutput(to, EMISSION, EXCITATION).sequenceStarted(MISTAKES[words]())


def test_an_error_in_the_thread_aborts_the_scan_and_is_raised(core, pipeline, monkeypatch, caplog):
    send = Publisher.send

    def failing(self, source, *frames, **exposures):
        send(self, source, *frames, **exposures)
        raise MemoryError("none left")

    monkeypatch.setattr(Publisher, "send", failing)
    with pytest.raises(FluostreamError, match="none left"):
        acquire(core, pipeline, serpentine(), "failed")
    assert "none left" in caplog.text
    assert results_of(pipeline, "failed")[0].scan.status == "aborted"


def test_without_a_compressor_the_run_is_recorded_as_a_rising_grid(core, camera, tmp_path, caplog):
    publisher = Publisher(12, 216, port=free_port(), timeout=0.1, record=tmp_path)
    core.mda.run(serpentine(), output=MicroManagerOutput(publisher, EMISSION, EXCITATION))
    publisher.close()
    scan = read_scan_for(camera.model.compression, tmp_path, None)
    assert np.array_equal([scan.readings, scan.excitation], as_matrices(STACKS))
    assert "No compressor has told where the sources lie" in caplog.text
