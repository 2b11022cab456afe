"""Agents, controllers and QoEs that are Python objects in the caller's process."""

import functools
import subprocess
import sys
import threading
import time
import traceback
from pathlib import Path

import linklab
import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore:.*flagged:linklab.LabWarning")

MOVIE = {"link": {"down": "20Mbit"}, "flow": {"movie": {"kind": "video", "chunks": 5}}}
CALL = {"link": {"down": "5Mbit"}, "flow": {"call": {"kind": "rtc", "duration": "3s"}}}


def play(agent: object, engine: str = "sim", **options: object):
    settings = {"flow.movie.abr": "mine", **options.pop("set", {})}
    return linklab.run(MOVIE, engine, set=settings, agents={"mine": agent}, reruns=0, **options)


def levels(rows) -> list[list[int]]:
    run = linklab.load(rows)
    return [run.series(row).level[1:].tolist() for row in range(len(rows))]


class Climber:
    def __init__(self) -> None:
        self.past: list[int] = []
        self.parts = {"lock": threading.Lock(), "module": np, "more": [], "self": self}

    def decide(self, request: dict) -> int:
        self.past.append(request["chunk"])
        self.parts["more"].append(1)
        assert len(self.past) == len(self.parts["more"])
        return len(self.past) - 1


@pytest.mark.parametrize("engine", ["fluid", "sim", "virtual", "kernel"])
def test_a_closure_decides_on_every_engine(engine: str, capsys: pytest.CaptureFixture) -> None:
    threads = set()

    def decide(request: dict) -> dict:
        print("chunk", request["chunk"])
        threads.add(threading.get_ident())
        return {"level": np.int64(request["chunk"] % 2), "guess": np.float32(request["chunk"] / 2)}

    rows = play(decide, engine)
    assert (rows.agent[0], rows.engine[0], levels(rows)) == ("mine", engine, [[1, 0, 1, 0]])
    assert linklab.load(rows).series(0).guess[1:].tolist() == [0.5, 1, 1.5, 2]
    assert capsys.readouterr().out == "chunk 1\nchunk 2\nchunk 3\nchunk 4\n"
    assert threads == {threading.get_ident()}


@pytest.mark.parametrize("engine", ["virtual", "kernel"])
def test_a_lambda_controls_a_call(engine: str) -> None:
    rows = linklab.run(CALL, engine, set={"flow.call.controller": lambda _: 700}, reruns=0)
    assert set(linklab.load(rows).series(0).target_kbps[1:].round()) == {700}


@pytest.mark.parametrize("form", ["object", "class", "method", "partial"])
def test_no_cell_sees_anothers_state(form: str) -> None:
    own = Climber()
    forms = {"object": own, "class": Climber, "method": own.decide}
    agent = forms.get(form, functools.partial(Climber.decide, own))
    assert levels(play(agent, set={"seed": range(12)}, jobs=4)) == [[0, 1, 2, 3]] * 12
    assert own.past == []


def test_cells_take_turns_at_a_function() -> None:
    seen = []
    play(lambda request: seen.append(request["chunk"]) or 0, set={"seed": range(20)})
    assert seen == [1, 2, 3, 4] * 20


def test_state_that_cannot_be_copied_is_refused() -> None:
    agent = Climber()
    agent.plan = (level for level in range(4))
    with pytest.raises(TypeError, match="mine cannot be copied.*generator"):
        play(agent)


def test_callables_among_the_values_get_names_that_hide_nothing() -> None:
    def bba(_: dict) -> int:
        return 2

    rows = linklab.run(MOVIE, "sim", set={"flow.movie.abr": [bba, "bba", lambda _: 0, lambda _: 1]})
    assert rows.agent.tolist() == ["bba-2", "bba", "lambda", "lambda-2"]
    assert [it[0] for it in levels(rows)] == [2, 0, 0, 1]


def test_an_exception_is_raised_as_it_is_or_kept_in_the_row() -> None:
    def broken(request: dict) -> int:
        return request["no such field"]

    with pytest.raises(KeyError, match="no such field") as raised:
        play(broken, set={"seed": range(1000)}, out="run")
    assert traceback.extract_tb(raised.tb)[-1].name == "broken"
    assert len(linklab.load("run").rows) < 1000
    with pytest.warns(linklab.LabWarning, match="failed"):
        rows = play(broken, set={"flow.movie.abr": ["mine", "bba"]}, check=False)
    assert "in broken" in rows.error[0] and rows.qoe[1] > 0


@pytest.mark.parametrize("answer", [99, -1, None, "high", 0.5, {"lvl": 1}, float("nan")])
def test_a_bad_answer_fails_its_cell(answer: object) -> None:
    with pytest.raises(linklab.RunError, match="`mine` .* level"):
        play(lambda _: answer)


def test_the_debugger_stops_in_an_agent() -> None:
    code = f"""
import linklab
def decide(request):
    if request["chunk"] == 3:
        breakpoint()
    return 0
print(linklab.run({MOVIE}, "sim", set={{"flow.movie.abr": decide}}).chunks[0], "chunks")"""
    typed = "p request['chunk'] * 111\ncontinue\n"
    shown = subprocess.check_output([sys.executable, "-c", code], input=typed, text=True)
    assert "333" in shown and "5 chunks" in shown


def test_a_folder_keeps_a_callables_cells_only_when_told() -> None:
    options = {"set": {"flow.movie.abr": ["mine", "bba"]}, "out": "run"}
    assert levels(play(lambda _: 1, **options))[0] == [1] * 4
    assert levels(play(lambda _: 2, **options))[0] == [2] * 4
    assert levels(play(lambda _: 3, **options, resume=True))[0] == [2] * 4


def test_agents_that_nothing_names_are_pointed_out() -> None:
    with pytest.warns(linklab.LabWarning, match="no flow uses"):
        linklab.run(MOVIE, "sim", agents={"mine": len})


def linear(chunk: dict) -> float:
    now, before = chunk["bitrate_kbps"] / 1000, chunk["previous"]["bitrate_kbps"] / 1000
    return now - 4.3 * chunk["stall_s"] - abs(now - before)


@pytest.mark.filterwarnings("ignore:.*too little:linklab.LabWarning")
@pytest.mark.parametrize("engine", ["fluid", "sim", "virtual"])
@pytest.mark.parametrize("more", [{}, {"warmup": "9s"}, {"duration": "31s"}, {"duration": "3s"}])
def test_a_function_scores_as_the_built_in_qoe_that_it_spells(engine: str, more: dict) -> None:
    settings = {"link.down": "1Mbit", "flow.movie.qoe": ["linear", linear], **more}
    rows = play(lambda request: 3 + request["chunk"] % 2, engine, set=settings)
    assert rows["flow.movie.qoe"].tolist() == ["linear", "function:linear"]
    assert rows.qoe[1] == pytest.approx(rows.qoe[0], nan_ok=True)
    run = linklab.load(rows)
    assert run.series(1).reward.tolist() == pytest.approx(run.series(0).reward.tolist())
    if more.get("duration") == "31s":
        assert rows.stall_s[1] > run.series(1).stall_s[1:].sum() + 0.1, "it must end in a stall"


def test_a_function_scores_real_packets() -> None:
    rows = play(lambda _: 1, "kernel", qoe=lambda chunk: chunk["chunk"] ** 2)
    assert rows.qoe[0] == (1 + 4 + 9 + 16) / 4
    assert rows.qoe_quality.isna().all()


def test_a_score_must_be_a_number() -> None:
    with pytest.raises(linklab.RunError, match="finite number"):
        linklab.run(MOVIE, "sim", qoe=lambda _: float("nan"))


def test_cells_that_wait_for_each_others_decisions_are_pointed_out() -> None:
    def slow(_: dict) -> int:
        time.sleep(0.2)
        return 0

    with pytest.warns(linklab.LabWarning, match="decisions waited for those of others"):
        play(slow, "kernel", set={"seed": [1, 2, 3]}, jobs=3)


def test_a_scenario_names_a_function_in_a_file_and_what_to_plan_for(lab: str) -> None:
    Path("score.py").write_text("def qoe(chunk):\n    return chunk['level'] + 10\n")
    settings = ["qoe=python:score.py", "planned_qoe=linear:quality=0", "abr=mpc", "start_level=0"]
    options = [f"--set=flow.movie.{setting}" for setting in settings]
    subprocess.run([lab, "run", "3g", "--engine=sim", "--out=run", *options], check=True)
    assert linklab.load("run").rows.qoe.tolist() == [10]
