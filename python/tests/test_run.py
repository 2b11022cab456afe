"""`linklab.run` and `linklab.load`."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import linklab
import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore:.*flagged:linklab.LabWarning")

MOVIE = {"link": {"down": "3Mbit"}, "flow": {"movie": {"kind": "video", "chunks": 6}}}
BULK = {"link": {"down": "8Mbit"}, "flow": {"f": {"kind": "bulk", "duration": "1s"}}}


def test_the_rows_are_those_of_the_command(lab: str) -> None:
    printed = subprocess.check_output([lab, "run", "3g", "--engine=sim", "--json"])
    expected = [json.loads(line) for line in printed.splitlines()]
    rows = linklab.run("3g", engine="sim")
    assert list(rows.columns) == [*expected[0], "flow.movie.abr"]
    for field in ["qoe", "agent", "cell", "bytes"]:
        assert rows[field].tolist() == [row[field] for row in expected]
    assert Path(rows.attrs["folder"], "report.html").exists()


def test_a_file_and_a_dict_are_one_scenario() -> None:
    os.mkdir("study")
    Path("study/t.down").write_text("".join(f"{4 * n}\n" for n in range(1, 500)))
    Path("study/s.toml").write_text('link.down = "t.down"\nflow.movie = {kind="video", chunks=6}')
    from_file = linklab.run(Path("study/s.toml"), "sim")
    from_dict = linklab.run({**MOVIE, "link": {"down": linklab.Trace("study/t.down")}}, "sim")
    assert from_file.qoe[0] == from_dict.qoe[0] > 0


def test_lists_are_tried_unless_the_key_takes_one() -> None:
    settings = {
        "seed": np.arange(2),
        "link": {"delay": ("10ms", "90ms")},
        "flow.movie.ladder_kbps": [200, 400],
    }
    rows = linklab.run(MOVIE, "sim", set=settings)
    assert rows["seed"].tolist() == [0, 0, 1, 1]
    assert rows["link.delay"].tolist() == ["10ms", "90ms"] * 2
    assert set(linklab.load(rows).series()["bitrate_kbps"]) <= {200, 400}


def test_text_stays_text() -> None:
    name = 'a "b"\\ \N{SNOWMAN} \N{GRINNING FACE}.c'
    assert linklab.run({**MOVIE, "flow": {name: MOVIE["flow"]["movie"]}}, "sim").flow[0] == name
    with pytest.raises(ValueError) as raised:
        linklab.run("\x1b[2J")
    assert "\x1b" not in str(raised.value)


def test_bad_input_has_the_commands_message(lab: str) -> None:
    command = [lab, "run", "3g", "--engine=sim", "--set", "link.delay=soon"]
    said = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    with pytest.raises(ValueError) as raised:
        linklab.run("3g", "sim", set={"link.delay": "soon"})
    assert said == f"error: {raised.value}\n"
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"scenario": "3gg"}, ValueError, "3g"),
        ({"scenario": 3}, TypeError, "a name, a path or a dict"),
        ({"scenario": {"link": {"dwon": 1}, "flow": MOVIE["flow"]}}, ValueError, "link.dwon = 1"),
        ({"engine": "simm"}, ValueError, "unknown engine"),
        ({"engine": ""}, ValueError, "engine"),
        ({"set": ["seed=1"]}, TypeError, "set is a dict"),
        ({"set": {"seed": None}}, TypeError, "seed: None is not a value"),
        ({"set": {"seed": []}}, ValueError, "empty list"),
        ({"set": {"link.loss": float("nan")}}, ValueError, "link.loss"),
        ({"agents": {"mine": 3}}, TypeError, "give a callable"),
        ({"agents": {"a:b": len}}, ValueError, "no name"),
        ({"set": {"flow.movie.qoe": "function:mine"}}, ValueError, "write python:FILE"),
        ({"agents": {"mine": len}, "set": {"flow.*.abr": "x"}}, ValueError, "own are called mine"),
        ({"jobs": 0}, ValueError, "jobs is 0"),
        ({"pcap": "x.pcap"}, TypeError, "run folder"),
    ],
)
def test_mistakes_say_how_to_mend_them(arguments: dict, error: type, words: str) -> None:
    with pytest.raises(error, match=words):
        linklab.run(**{"scenario": MOVIE, "engine": "sim", **arguments})


def test_warnings_and_expectations_reach_the_caller() -> None:
    with pytest.warns(linklab.LabWarning, match="does not model") as told:
        assert linklab.run(MOVIE, "fluid", set={"link.loss": "1%"}).attrs["passed"]
    assert told[0].filename == __file__
    with pytest.warns(linklab.LabWarning, match="FAILED +movie.qoe"):
        assert not linklab.run(MOVIE, "sim", set={"expect.movie.qoe": "> 99"}).attrs["passed"]


def test_a_failed_cell_raises_and_keeps_the_rows() -> None:
    settings = {"flow.movie.abr": ["bba", "exec:false"]}
    with pytest.raises(linklab.RunError, match=r"cell 1 .* failed: `false` ended") as raised:
        linklab.run(MOVIE, "sim", set=settings)
    assert raised.value.rows.qoe.notna().tolist() == [True, False]
    with pytest.warns(linklab.LabWarning, match="1 of 2 cells failed"):
        rows = linklab.run(MOVIE, "sim", set=settings, check=False)
    with pytest.raises(ValueError, match="its cell failed"):
        linklab.load(rows).series(1)


def test_a_moved_folder_opens_with_its_series() -> None:
    rows = linklab.run(MOVIE, "virtual", set={"flow.movie.abr": ["bba", "rate"]}, out="old")
    shutil.move("old", moved := os.fsdecode(b"new\xff"))
    run = linklab.load(moved)
    assert run.series(1).reward[1:].mean() == pytest.approx(rows.qoe[1])
    assert run.series(run.rows.iloc[1]).equals(run.series(1))
    assert run.series().groupby("flow.movie.abr").size().to_dict() == {"bba": 6, "rate": 6}
    assert run.series(0, "link_series").capacity_kbps[0] == pytest.approx(3000)
    assert run.manifest["cells"] == 2
    assert "bba" in run.summary()
    with pytest.raises(ValueError, match="not a run folder"):
        linklab.load(".")


def test_kernel_runs_from_threads_which_go_on_meanwhile() -> None:
    namespace, shown, ticks = os.readlink("/proc/self/ns/user"), [], 0
    options = {"reruns": 0, "progress": lambda *counts: shown.append(counts)}
    with ThreadPoolExecutor() as pool:
        running = pool.submit(linklab.run, BULK, "kernel", **options)
        while not running.done():
            ticks += 1
            time.sleep(0.01)
    rows = running.result()
    assert rows.engine[0] == "kernel"
    assert 1000 < rows.goodput_kbps[0] < 8100
    assert ticks > 10
    assert shown[-1] == (1, 1) and shown[0][0] < 1
    assert os.readlink("/proc/self/ns/user") == namespace


def test_ctrl_c_stops_a_run_and_keeps_its_results() -> None:
    interrupt = threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT])

    def once_it_runs(done: float, _cells: int) -> None:
        if done > 0 and interrupt.ident is None:
            interrupt.start()

    with pytest.raises(KeyboardInterrupt):
        linklab.run(BULK, set={"flow.f.duration": "200s"}, out="run", progress=once_it_runs)
    rows = linklab.load("run").rows
    assert rows.interrupted[0] and rows.duration_s[0] < 100
    assert Path("run/results.csv").exists()


def test_a_run_ends_when_its_caller_is_killed() -> None:
    code = f"""
import linklab, os
linklab.run({BULK}, set={{"flow.f.duration": "200s"}}, out="run",
            progress=lambda done, _: done and os.kill(os.getpid(), 9))"""
    # The pipe stays open for as long as the child that inherited it lives.
    command = [sys.executable, "-c", code]
    ended = subprocess.run(command, stderr=subprocess.PIPE, timeout=100, check=False)
    assert (ended.returncode, ended.stderr) == (-9, b"")
    assert linklab.load("run").rows.interrupted[0]
