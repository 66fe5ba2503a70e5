import io
import json
import re

import numpy as np
import pytest
from rich.cells import cell_len
from rich.console import Console

from acquisition.compressor.daemon import Reporter
from acquisition.dashboard.board import Board
from acquisition.dashboard.picture import PictureView
from acquisition.dashboard.screen import Screen
from acquisition.protocol import wire
from acquisition.protocol.announcement import Announcer
from reconstruction import Solver
from reconstruction.model.result import ScanInfo
from tests.acquisition.bench import Bench, frames, new_id

LABEL = "[red]\x1b[2J鼠\udcff"


def board_of(case):
    bench, scan, board = Bench(case.model), new_id(), Board()
    bench.ask(wire.Kind.START, scan, label=LABEL)
    bench.send(*frames(case.scan.readings, scan)[:9], b"junk")
    bench.collect(0.3)
    board.receive(Reporter(bench.compressor, 0).message(0.3, "running"), 0)
    mesh, facts = (
        case.model.scene.mesh,
        {"rank": 7, "operator_norm": 1, "tolerance": 2, "error_bound": 1},
    )
    status = {"process": "reconstructor", "state": "running", "saved": 0, "scans": [], "events": []}
    board.receive(
        wire.encode(wire.Kind.STATUS, status | {"model": facts | {"dimension": mesh.dimension}}), 0
    )
    result = Solver(case.model).solve(case.scan.readings, scan=ScanInfo(label=LABEL))
    board.receive(Announcer(mesh).message(result, latency={"transfer": 1e-3, "solve": 2e-3}), 0)
    board.tick(0)
    return board


def drawn(thing, width, height, **options):
    console = Console(
        file=io.StringIO(),
        width=width,
        height=height,
        force_terminal=True,
        color_system="truecolor",
        **{"no_color": False} | options,
    )
    console.print(thing, height=height)
    return console.file.getvalue()


def plain(text):
    return re.sub(r"\x1b\[[\d;]*m", "", text)


@pytest.mark.parametrize("size", [(80, 24), (160, 50), (200, 24), (60, 70), (20, 6), (3, 2)])
@pytest.mark.parametrize("name", ["fibres", "box"])
def test_fits_any_window_and_labels_stay_text(name, size, request):
    text = plain(drawn(Screen(board_of(request.getfixturevalue(name))), *size))
    assert len(text.splitlines()) == size[1]
    assert max(map(cell_len, text.splitlines())) <= size[0]
    assert "\x1b" not in text
    if size[0] >= 80:
        for words in ("[red]\\x1b[2J鼠", "9/", "rejected 1", "rank 7", "residual", "3.0 ms", "▀"):
            assert words in text
        assert ("y→ z↑" in text) == (name == "box")


def test_without_colour_the_disc_is_round_and_the_peak_in_place(fibres):
    picture = board_of(fibres).picture
    text = drawn(PictureView(picture), 100, 32, no_color=True)
    assert "38;2" not in text
    cells = np.array([list(line.ljust(100)) for line in text.splitlines()[:30]])
    rows, columns = np.nonzero(cells != " ")
    assert np.ptp(columns) + 1 == 2 * (np.ptp(rows) + 1) == 60
    x, y = picture.image.peak
    assert cells[int(15 - y), int(50 + 2 * x)] == "█"
    assert cells[15, 50] != "█"


def test_a_daemon_that_falls_silent_is_shown(fibres):
    board = board_of(fibres)
    board.receive(wire.encode(wire.Kind.STATUS, {"process": "compressor", "state": 1}), 5)
    board.tick(5)
    assert "compressor no answer" in plain(drawn(Screen(board), 80, 24))


def test_json_lines_tell_a_script_each_thing_once(fibres, pipeline):
    pipeline.both()
    monitor = pipeline.start("monitor", "--json")
    pipeline.wait_for_log(monitor, '"reconstructor", "state": "running"')
    pipeline.start("simulate", fibres.config_path, "--rate", 20)
    pipeline.wait_for_log(monitor, '"scanner", "state": "idle"')
    monitor.terminate()
    assert monitor.wait(10) == 0
    lines = [json.loads(line) for line in pipeline.log(monitor).splitlines()]
    assert {line["type"] for line in lines} == {"health", "progress", "image", "saved", "event"}
    (final,) = [line for line in lines if line["type"] == "image" and not line["preview"]]
    assert final["peak"] == pipeline.results(1)[0].peak.tolist()
