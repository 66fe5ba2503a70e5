import io
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from rich.cells import cell_len
from rich.console import Console
from scipy import ndimage

from acquisition.compressor.daemon import Reporter
from acquisition.dashboard.board import Alarm, Board
from acquisition.dashboard.charts import curves_lines
from acquisition.dashboard.messages import Curves
from acquisition.dashboard.monitor import run_monitor
from acquisition.dashboard.picture import PictureView
from acquisition.dashboard.screen import Screen
from acquisition.protocol import wire
from acquisition.protocol.announcement import Announcer
from acquisition.protocol.network import Remote
from reconstruction import FluostreamError, Solver
from reconstruction.model.result import ScanInfo
from tests.acquisition.bench import Bench, frames, new_id
from tests.pipeline import free_port

LABEL = "[red]\x1b[2J鼠\udcff"


ALARMS = {
    "saturation": "10% of the readings are saturated, and are left out. Shorten the exposure.",
    "poor fit": "The data fit the model badly: 40% of the signal is unexplained. Check the optics.",
    "backlog": "120 scans still lack their non-negative image.",
    "lost frames": "The scan is incomplete: 3 of 120 sources are missing.",
    "disk": "Results are not being saved: No space left on device. Scans wait in the compressor.",
}
CURVES = {"times": [0, 10, 100], "amounts": {"ball 1": [0, 1, 10], "18": [5, 4.5, 0.25]}}


def board_of(case, **fields):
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
        wire.encode(
            wire.Kind.STATUS, status | fields | {"model": facts | {"dimension": mesh.dimension}}
        ),
        0,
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
@pytest.mark.slow
def test_fits_any_window_and_labels_stay_text(name, size, request):
    text = plain(drawn(Screen(board_of(request.getfixturevalue(name))), *size))
    assert len(text.splitlines()) == size[1]
    assert max(map(cell_len, text.splitlines())) <= size[0]
    assert "\x1b" not in text
    if size[0] >= 80:
        for words in ("[red]\\x1b[2J鼠", "9/", "rejected 1", "rank 7", "residual", "3.0 ms", "▀"):
            assert words in text
        assert (" z↑" in text) == (name == "box")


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


def test_the_outline_of_a_dark_body_is_visible(fibres):
    picture = board_of(fibres).picture
    dark = replace(picture, slices={"xy": 0 * picture.slices["xy"]})
    for line in drawn(PictureView(dark), 100, 32).splitlines()[:30]:
        red, green, blue = map(int, re.search(r"38;2;(\d+);(\d+);(\d+)", line).groups())
        assert min(red, green, blue) > 80


def test_a_target_off_the_slices_through_the_peak_is_shown(box):
    result = Solver(box.model).solve(box.scan.readings)
    mesh, board = result.scene.mesh, Board()
    near = [np.linalg.norm(mesh.points - place, axis=1) < 3 for place in ([6, 4, 2], [18, 16, 10])]
    image = near[0] + 0.9 * near[1]
    board.receive(Announcer(mesh).message(replace(result, concentration=image)), 0)
    lines = plain(drawn(PictureView(board.picture), 100, 30, no_color=True)).splitlines()[:-1]
    cells = np.array([list(line.ljust(100)) for line in lines])
    assert ndimage.label(cells == "█")[1] == 6


@pytest.mark.parametrize("size", [(80, 24), (160, 50)])
@pytest.mark.parametrize("count", [1, 5])
def test_alarms_and_curves_can_be_read(box, size, count):
    alarms = dict(list(ALARMS.items())[:count])
    board = board_of(box, alarms=alarms, curves=CURVES)
    text = plain(drawn(Screen(board), *size))
    assert len(text.splitlines()) == size[1]
    for kind, sentence in alarms.items():
        assert f" {kind.upper()}  {sentence[:55]}" in text
    assert count > 1 or "exposure." in text
    for words in ("Amounts over 100 s", "ball 1", " 10", "region 18", " 0.25", "▀"):
        assert words in text


def test_views_a_standards_unit_and_many_bad_animals_fit_a_small_window(box):
    board = board_of(box, curves=CURVES | {"unit": "pmol"})
    board.compressor.scan.views = 5
    board.activity = "m9: Building\x1b[2J"
    board.own_alarms = [Alarm(process=f"m{n}", kind="bad animal", text=f"m{n}") for n in range(9)]
    board.tick(0)
    text = plain(drawn(Screen(board), 80, 24))
    assert "\x1b" not in text
    for words in ("view 3/5", "m9: Building", "BAD ANIMAL  m0", "and 4 more", "Amounts in pmol"):
        assert words in text


def test_a_curve_is_drawn_against_time_and_from_zero():
    rising, falling = (line.plain for line in curves_lines(Curves(**CURVES), 30, 2))
    assert rising == "ball 1    ▁▁▁▂▃▄▄▅▆▆▇ 10"
    assert falling == "region 18 ▇▆▆▅▄▄▃▂▂▁▁ 0.25"


def test_an_alarm_is_news_when_it_begins_and_when_it_ends(fibres):
    board = board_of(fibres, alarms={"disk": "Full.\x1b[2J"})
    status = board.reconstructor.model_dump()
    for alarms in ({"disk": "Still full."}, {}):
        board.receive(wire.encode(wire.Kind.STATUS, status | {"alarms": alarms}), 0)
        board.tick(0)
        assert ("DISK" in plain(drawn(Screen(board), 80, 24))) == bool(alarms)
    told = [(n.text, n.active) for n in board.news if isinstance(n, Alarm) and n.kind == "disk"]
    assert told == [("Full.\\x1b[2J", True), ("Still full.", False)]


def test_a_key_alone_is_refused(tmp_path):
    place = Remote("127.0.0.1", free_port(), key=tmp_path / "own.key_secret")
    with pytest.raises(FluostreamError, match="alone encrypts nothing"):
        run_monitor(place, place, "plain", lambda _: True)


def test_a_daemon_that_falls_silent_is_shown(fibres):
    board = board_of(fibres)
    board.receive(wire.encode(wire.Kind.STATUS, {"process": "compressor", "state": 1}), 5)
    board.tick(5)
    assert "compressor no answer" in plain(drawn(Screen(board), 80, 24))


def test_json_lines_tell_a_script_each_thing_once(fibres, pipeline):
    pipeline.both("--ball", "0,0,20")
    monitor = pipeline.start("monitor", "--json")
    pipeline.wait_for_log(monitor, '"reconstructor", "state": "running"')
    pipeline.start("simulate", fibres.config_path, "--rate", 20)
    pipeline.wait_for_log(monitor, '"scanner", "state": "idle"')
    monitor.terminate()
    assert monitor.wait(10) == 0
    lines = [json.loads(line) for line in pipeline.log(monitor).splitlines()]
    assert {line["type"] for line in lines} == {"health", "progress", "image", "saved", "event"}
    (final,) = [line for line in lines if line["type"] == "image" and not line["preview"]]
    (result,) = pipeline.results(1)
    assert final["peak"] == result.peak.tolist()
    (saved,) = [line for line in lines if line["type"] == "saved"]
    amount = pytest.approx(result.scene.mesh.lumped_mass @ result.concentration, rel=1e-3)
    assert saved["amounts"] == {"all": amount, "ball 1": amount}
    assert [region["amount"] for region in final["regions"]] == [amount] * 2
