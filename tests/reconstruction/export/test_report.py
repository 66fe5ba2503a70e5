"""The report is opened in Chromium, where a script plays the reader."""

import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from reconstruction import Solver, export_result
from reconstruction.analysis.targets import find_targets
from reconstruction.export.report import IndexRow, write_index, write_report
from reconstruction.online.solver import without_image

HOSTILE = '</title></script><img src=x onerror="window.hacked=1">{{ 7 * 7 }}'
PLACES = [([6, 14, 4], 1.0), ([18, 6, 8], 0.6)]
READER = """<script>addEventListener("load", () => {
  const figure = document.querySelector("#slices figure"), slider = figure.querySelector("input");
  function look() {
    const canvas = figure.querySelector("canvas"), {width, height} = canvas;
    const pixels = canvas.getContext("2d").getImageData(0, 0, width, height).data, hot = [];
    for (let at = 0; at < width * height; at++)
      if (pixels[4 * at] > 200 && pixels[4 * at + 2] < 100) hot.push(at);
    const mean = of => hot.reduce((sum, at) => sum + of(at), 0) / hot.length;
    const place = [mean(at => at % width / width), 1 - mean(at => at / width / height)];
    return {caption: figure.querySelector("figcaption").textContent, place};
  }
  const before = look();
  slider.value = Math.round(slider.max * 0.65);
  slider.dispatchEvent(new Event("input"));
  const found = {before, after: look(), hacked: "hacked" in window, text: document.body.innerText};
  document.body.textContent = JSON.stringify(found);
});</script>"""


@pytest.fixture(scope="module")
def result(box):
    result = Solver(box.model).solve(box.scan.readings)
    points = result.scene.mesh.points
    image = sum(top * np.exp(-np.square(points - at).sum(axis=1) / 6) for at, top in PLACES)
    scan = replace(result.scan, label=HOSTILE, metadata={HOSTILE: HOSTILE})
    return replace(result, concentration=image, scan=scan, warnings=(f"Mind {HOSTILE}",))


def in_chromium(page):
    names = "chromium", "chromium-browser", "google-chrome"
    if not (browser := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("Chromium is not on the PATH")
    flags = "headless disable-gpu no-first-run disable-background-networking disable-sync dump-dom"
    line = [f"--{flag}" for flag in (*flags.split(), "disable-component-update", "disable-quic")]
    line += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    line += [f"--user-data-dir={page.parent / 'profile'}", page.as_uri()]
    dom = subprocess.run([browser, *line], capture_output=True, timeout=100).stdout.decode()
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.S)[1]))


@pytest.mark.processes
def test_the_slider_moves_from_one_target_to_the_other_and_labels_stay_text(result, tmp_path):
    page = tmp_path / "report.html"
    write_report(page, result, calibration=HOSTILE, recipe={HOSTILE: HOSTILE})
    page.write_bytes(page.read_bytes().replace(b"</body>", READER.encode() + b"</body>"))
    seen = in_chromium(page)
    for view, ((x, y, z), _) in zip(("before", "after"), PLACES, strict=True):
        axis, _, height, unit = seen[view]["caption"].split()
        assert (axis, float(height), unit) == ("z", pytest.approx(z, abs=0.4), "mm")
        assert seen[view]["place"] == pytest.approx([x / 24, y / 20], abs=0.1)
    assert not seen["hacked"]
    assert seen["text"].count(HOSTILE) == 7
    assert seen["text"].index("Mind") < seen["text"].index("Image")


@pytest.mark.slow
def test_the_report_has_each_targets_amount_and_needs_no_other_file(result, tmp_path):
    export_result(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    rows = re.findall(r"data-target=.*?<b>(.*?)</b></td><td>(.*?) to (.*?)<", page, re.S)
    for (_, top), row in zip(PLACES, rows, strict=True):
        amount, low, high = map(float, row)
        assert amount == pytest.approx(top * (6 * np.pi) ** 1.5, rel=0.12)
        assert low < amount < high
    assert set(re.findall(r'(?:src|href)="(\w*:?)', page)) == {"data:"}


def test_targets_are_found_the_brightest_first(result):
    balls = find_targets(result)
    assert np.allclose([ball.centre for ball in balls], [at for at, _ in PLACES], atol=0.3)
    assert not find_targets(replace(result, concentration=-result.concentration))


def test_a_scan_without_an_image_has_a_report_that_says_why(box, result, tmp_path):
    write_report(
        tmp_path / "r.html", without_image(box.model, result.compressed, result.scan, "Dark.")
    )
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "<li>Dark.</li>" in page
    assert "<canvas>" not in page


def test_the_index_links_to_files_and_never_to_scripts(tmp_path):
    rows = [IndexRow(HOSTILE, "complete", "javascript:a #1.html", [HOSTILE], {HOSTILE: HOSTILE})]
    write_index(tmp_path / "index.html", [*rows, IndexRow("b", "failed")])
    page = (tmp_path / "index.html").read_text(encoding="utf-8")
    assert re.findall('<a href="(.*?)"', page) == ["javascript%3Aa%20%231.html"]
    assert "<img" not in page
    assert html.unescape(page).count(HOSTILE) == 4
