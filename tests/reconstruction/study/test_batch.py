import re
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack
from functools import partial
from itertools import islice
from pathlib import Path

import h5py
import numpy as np
import pandas
import pytest

from fluostream.commands.batch import batch
from reconstruction import FluostreamError, Method, Solver, load_result
from reconstruction.analysis.regions import Ball
from reconstruction.study.batch import run_batch
from reconstruction.study.cluster import run_on_cluster
from reconstruction.study.jobs import Choices
from reconstruction.study.run import run
from tests import cases
from tests.dense import distance

CHOICES = Choices(Method())
pytestmark = pytest.mark.filterwarnings("ignore:These images have different")


@pytest.fixture
def study(fibres, tmp_path):
    """Makes a table of these rows. a.toml and b.toml mean one model, and c.toml another."""
    folder = tmp_path / "study"
    folder.mkdir()
    (folder / "a.toml").write_text(cases.FIBRES)
    (folder / "b.toml").write_text(cases.FIBRES + "noise = { relative = 0.02 }\n")
    (folder / "c.toml").write_text(cases.FIBRES.replace("mua = 0.008", 'mua = "mua.txt"'))
    np.savetxt(folder / "mua.txt", np.full(len(fibres.model.scene.mesh.points), 0.009))
    for number in (1, 2, 3):
        np.save(folder / f"{number}.npy", number * fibres.scan.readings)
    np.save(folder / "dim.npy", fibres.scan.excitation)
    np.save(folder / "light.npy", 2 * fibres.scan.excitation)

    def table(*rows, headings="name,config,readings,excitation,blank,group,Blank excitation"):
        (folder / "study.csv").write_text("\n".join([headings, *rows]), "utf-8")
        return folder / "study.csv"

    return table


def solved(table, out, choices=CHOICES):
    """The names of the rows that a run solves, and the number of models that it builds."""
    reports = list(run_batch(table, out, choices))
    assert not any(report.outcome.failed for report in reports)
    names = {report.row.name for report in reports if report.outcome.fresh}
    return names, sum(report.outcome.built for report in reports)


def test_a_batch_gives_the_images_of_solve_and_one_summary(fibres, study, tmp_path):
    table = study(
        "=1+1,a.toml,1.npy,,,007",
        "m2,b.toml,3.npy,light.npy,,@b",
        "../M2,a.toml,3.npy,light.npy,1.npy,,dim.npy",
    )
    out = tmp_path / "out"
    batch(table, out, alpha=str(fibres.alpha), balls=["0,0,5"])
    assert len(list((out / "models").iterdir())) == 1
    summary = pandas.read_csv(out / "summary.csv", dtype={"group": str}, keep_default_na=False)
    whole = summary[summary.region == "all"]
    assert whole.name.tolist() == ["'=1+1", "m2", "../M2"]
    assert whole.group.tolist() == ["007", "'@b", ""]
    assert (summary.amount_sd > 0).all()
    expected = Solver(fibres.model, Method(alpha=fibres.alpha)).solve(fibres.scan.readings)
    amount = expected.scene.mesh.lumped_mass @ expected.concentration
    assert whole.amount.tolist() == pytest.approx([amount, 1.5 * amount, 0.5 * amount], rel=2e-3)
    first = load_result(out / whole.file[0])
    assert first.scan.label == "=1+1"
    assert distance(first.concentration, expected.concentration) < 1e-5
    assert sorted(whole.file) == sorted(path.name for path in out.glob("*.h5"))


def test_bad_rows_are_named_and_the_others_done(study, tmp_path):
    table = study(
        "absent,a.toml,nowhere.npy",
        "misfit,a.toml,mua.txt",
        "good,a.toml,1.npy",
        "good,a.toml,2.npy",
        "unset,,1.npy",
        "broken,mua.txt,1.npy",
    )
    named = r"absent \(line 2\), misfit \(line 3\), good \(line 5\), unset .*, broken \(line 7\)"
    with pytest.raises(FluostreamError, match=named):
        batch(table, tmp_path / "out")
    summary = pandas.read_csv(tmp_path / "out/summary.csv")
    assert summary.status.tolist() == ["failed", "failed", "complete", "failed", "failed", "failed"]
    assert "nowhere.npy does not exist" in summary.message[0]
    assert [path.name for path in (tmp_path / "out").glob("*.h5")] == ["good.h5"]


@pytest.mark.slow
def test_a_rerun_does_only_what_is_missing_or_changed(study, tmp_path):
    table = study("p,a.toml,1.npy", "q,a.toml,2.npy", "r,a.toml,3.npy", "s,c.toml,1.npy")
    folder, out = table.parent, tmp_path / "out"
    interrupted = run_batch(table, out, CHOICES)
    assert [report.row.name for report in islice(interrupted, 2)] == ["p", "q"]
    interrupted.close()
    assert solved(table, out) == ({"r", "s"}, 1)
    summary = (out / "summary.csv").read_bytes()
    (folder / "1.npy").touch()
    assert solved(table, out) == (set(), 0)
    assert (out / "summary.csv").read_bytes() == summary

    np.save(folder / "2.npy", 5 * np.load(folder / "2.npy"))
    (out / "r.h5").write_bytes((out / "r.h5").read_bytes()[:9000])
    assert solved(table, out) == ({"q", "r"}, 0)
    np.savetxt(folder / "mua.txt", 2 * np.loadtxt(folder / "mua.txt"))
    assert solved(table, out) == ({"s"}, 1)
    assert solved(table, out, Choices(Method(alpha="gcv"))) == ({"p", "q", "r", "s"}, 0)


def test_a_folder_of_format_version_2_needs_no_new_solve(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "fixtures/v2/batch", tmp_path / "study")
    before = pandas.read_csv(folder / "out/summary.csv")
    assert solved(folder / "study.csv", folder / "out") == (set(), 0)
    after = pandas.read_csv(folder / "out/summary.csv")
    pandas.testing.assert_frame_equal(after[before.columns], before)
    # A new ball needs the model, which comes out a little different on another host.
    with h5py.File(folder / "out/m1.h5", "r+") as file:
        file.attrs["error_bound"] *= 1.01
    ball = Choices(Method(), (Ball((0, 0), 3),))
    assert solved(folder / "study.csv", folder / "out", ball) == ({"m1"}, 1)
    assert (pandas.read_csv(folder / "out/summary.csv").amount_sd > 0).all()


def test_a_batch_replaces_only_its_own_files(fibres, study):
    table = study("model,a.toml,1.npy")
    (table.parent / "model.h5").write_bytes(fibres.model_path.read_bytes())
    (report,) = run_batch(table, table.parent, CHOICES)
    assert "would replace" in report.outcome.messages[0]
    (table.parent / "model.h5").write_text("a lab's own")
    (report,) = run_batch(table, table.parent, CHOICES)
    assert "would be replaced" in report.outcome.messages[0]
    with pytest.raises(FluostreamError, match="would replace"):
        batch(table.replace(table.with_name("summary.csv")), table.parent)


def test_sorting_the_table_keeps_each_file_and_a_new_ball_gets_its_deviation(study, tmp_path):
    rows, out = ["M1,a.toml,1.npy", "m1,a.toml,2.npy"], tmp_path / "out"
    assert solved(study(*rows), out) == ({"M1", "m1"}, 1)
    assert solved(study(*rows[::-1]), out, Choices(Method(), (Ball((0, 0), 5),))) == (set(), 0)
    assert len(list(out.glob("*.h5"))) == 2
    summary = pandas.read_csv(out / "summary.csv")
    first, second = summary.amount_sd[summary.region == "ball 1"]
    assert first == pytest.approx(2 * second, rel=1e-3)


@pytest.mark.slow
def test_a_calibrated_row_is_what_run_gives_and_its_warnings_stay(study, tmp_path, capsys):
    table, out = study("lit,a.toml,1.npy,light.npy", "unlit,a.toml,1.npy"), tmp_path / "out"
    folder = table.parent
    for _ in range(2):
        capsys.readouterr()
        batch(table, out, calibrate=True, nonnegative=True)
        assert re.search("unlit: .*not calibrated", capsys.readouterr().err)
        lit, unlit = pandas.read_csv(out / "summary.csv").warnings
        assert "not calibrated" in unlit
        assert "not calibrated" not in str(lit)
        assert "different data" in unlit
    alone = run(folder / "a.toml", folder / "1.npy", excitation=folder / "light.npy", out=tmp_path)
    assert distance(load_result(out / "lit.h5").concentration, alone.result.concentration) < 1e-9
    links = re.findall(r'href="([^"]*)"', (out / "index.html").read_text("utf-8"))
    assert [link for link in links if (out / link).is_file()] == [
        "reports/lit.html",
        "reports/unlit.html",
    ]


@pytest.fixture
def address():
    """Of a scheduler on loopback."""
    if sys.platform == "win32" and len({time.time() for _ in range(1000)}) > 200:
        pytest.skip("Dask waits for five equal readings of Windows' clock, and Wine's is too fine")
    from distributed import LocalCluster

    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, host="127.0.0.1", scheduler_kwargs=quiet) as scheduler:
        yield scheduler.scheduler_address


@pytest.fixture
def start_worker(address, tmp_path):
    line = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
    line += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    line += ["--nthreads", "1", "--memory-limit", "2GB", "--local-directory", tmp_path]
    with ExitStack() as stack:

        def start(*more):
            worker = stack.enter_context(
                subprocess.Popen([*line, *more], stderr=subprocess.DEVNULL)
            )
            stack.callback(worker.kill)
            return worker

        yield start


@pytest.mark.processes
def test_a_cluster_that_loses_a_worker_gives_the_images_of_a_local_run(
    study, address, start_worker, tmp_path
):
    from distributed import Client

    workers = start_worker(), start_worker()
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
    table = study(*(f"{c}{n},{c}.toml,{n % 3 + 1}.npy" for c in "ac" for n in range(4)))
    execute = partial(run_on_cluster, address)
    outcomes = []
    for report in run_batch(table, tmp_path / "far", CHOICES, execute=execute):
        outcomes.append(report.outcome)
        # Neither worker has come to the end of its four scans.
        if len(outcomes) == 2:
            workers[0].kill()
    assert len(outcomes) == 8
    assert not any(outcome.failed for outcome in outcomes)
    assert solved(table, tmp_path / "here")[1] == 2
    for path in (tmp_path / "here").glob("*.h5"):
        far = load_result(tmp_path / "far" / path.name)
        assert distance(far.concentration, load_result(path).concentration) < 1e-5


@pytest.mark.processes
def test_a_worker_without_fluostream_is_named(study, address, start_worker, tmp_path):
    (tmp_path / "hide.py").write_text("import sys\nsys.modules['reconstruction'] = None\n")
    start_worker("--preload", tmp_path / "hide.py")
    execute = partial(run_on_cluster, address)
    with pytest.raises(FluostreamError, match="needs fluostream"):
        list(run_batch(study("m,a.toml,1.npy"), tmp_path / "out", CHOICES, execute=execute))
