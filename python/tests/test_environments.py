"""The Gymnasium environments, against Gymnasium's checks and against `lab run`."""

import copy
import csv
import json
import multiprocessing
import pickle
import shlex
import subprocess
import sys
import threading
from pathlib import Path

import gymnasium
import linklab
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode

VIDEO, CALL = "linklab/Video-v0", "linklab/Call-v0"
TWO = ["builtin:3g:seed=1", "builtin:3g:seed=2"]
EACH = {
    "fluid": (VIDEO, {"engine": "fluid", "observation": "pensieve"}),
    "sim": (VIDEO, {"loss": "1%"}),
    "virtual": (VIDEO, {"engine": "virtual", "chunks": 5}),
    "call": (CALL, {"duration": "2s"}),
}
each = pytest.mark.parametrize("which", EACH)


def make(which, **more):
    name, arguments = EACH[which]
    return gymnasium.make(name, traces=TWO, **arguments | more)


def finish(env, policy=None):
    """The rest of an episode's steps, by default with seeded random actions."""
    env.action_space.seed(0)
    steps = []
    while not steps or not (steps[-1][2] or steps[-1][3]):
        steps.append(env.step(policy() if policy else env.action_space.sample()))
    return steps


def added(numbers):
    """In order, as `sum` did before Python 3.12."""
    return float(np.cumsum(numbers)[-1])


def lab_run(command):
    """The rows of a `lab run` command."""
    words = [sys.executable, "-m", "linklab", *shlex.split(command)[1:], "--out", "out", "--fresh"]
    subprocess.run(words, check=True, capture_output=True)
    return [json.loads(line) for line in Path("out/results.jsonl").read_text().splitlines()]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [VIDEO, CALL])
def test_every_argument_has_a_default(name):
    check_env(gymnasium.make(name).unwrapped)
    envs = gymnasium.make_vec(name, num_envs=2)
    assert envs.reset()[0] in envs.observation_space
    assert envs.step(envs.action_space.sample())[0] in envs.observation_space


@pytest.mark.filterwarnings("error")
@each
def test_an_episode_is_the_run_of_its_command(which):
    env = make(which)
    check_env(env.unwrapped)
    assert env.reset(seed=4)[1]["offset_s"] > 0
    steps = finish(env)
    assert all(step[0] in env.observation_space for step in steps)
    rewards, info = [step[1] for step in steps], steps[-1][4]
    (row,) = lab_run(info["command"])
    assert info["row"].items() <= row.items()
    if which == "call":
        assert (added(rewards), len(steps)) == (row["reward"], 20)
        return
    assert added(rewards) / len(rewards) == row["qoe"]
    with Path("out", row["series"]).open() as series:
        chunks = list(csv.DictReader(series))[1:]
    assert rewards == [float(chunk["reward"]) for chunk in chunks]
    for name in ("bitrate_kbps", "bytes", "download_s", "stall_s", "buffer_s"):
        assert [step[4][name] for step in steps] == [float(chunk[name]) for chunk in chunks]


def test_a_scenario_in_another_folder_with_a_rival_flow():
    Path("study/traces").mkdir(parents=True)
    Path("study/traces/a.txt").write_text("0 2\n7 1\n15 3\n20 2\n")
    Path("study/traces/b.txt").write_text("0 1\n9 3\n14 1.5\n")
    Path("study/mine.toml").write_text("""
        duration = "14s"
        repeats = 2
        link = { down = "traces", delay = "10ms" }
        flow.rival = { kind = "udp", rate = "500kbit", start = "4s" }
        flow.film = { kind = "video", abr = "bba" }
        matrix."flow.film.cca" = ["reno", "cubic"]
    """)
    with pytest.raises(ValueError, match="virtual"):
        gymnasium.make(VIDEO, scenario="study/mine.toml")
    env = gymnasium.make(VIDEO, scenario="study/mine.toml", engine="virtual", start_level=0)
    assert env.reset(seed=1, options={"trace": "b.txt"})[1]["trace"] == "traces/b.txt"
    steps = finish(env, lambda: 1)
    assert steps[-1][2:4] == (False, True)
    _, film = lab_run(steps[-1][4]["command"])
    assert film["share"] < 0.9
    total = film["qoe"] * (film["chunks"] - 1)
    assert added([step[1] for step in steps]) == pytest.approx(total, abs=1e-12)


@each
def test_seeds_and_infos_repeat_episodes(which):
    env, other = make(which), make(which)
    openings = [env.reset(seed=7), *(env.reset() for _ in range(7))]
    assert data_equivalence(
        openings, [other.reset(seed=7), *(other.reset() for _ in range(7))], True
    )
    assert {info["trace"] for _, info in openings} == {*TWO}
    assert len({info["offset_s"] for _, info in openings}) == 8
    assert data_equivalence(other.reset(seed=99, options=openings[-1][1]), openings[-1], True)
    assert data_equivalence(finish(env), finish(other), True)
    assert make(which, offsets=False).reset()[1]["offset_s"] == 0
    assert make(which).reset()[1]["seed"] != make(which).reset()[1]["seed"]


@each
@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_by_itself(which, twin_of):
    env = make(which)
    env.reset(seed=2)
    env.step(env.action_space.sample())
    twin, detour = twin_of(env), env.unwrapped.clone()
    finish(detour, lambda: 0)
    assert data_equivalence(finish(twin), finish(env), True)
    assert data_equivalence(twin.reset(), env.reset(), True)


def test_the_engines_agree_on_what_an_observation_is():
    def observations(engine):
        env = gymnasium.make(VIDEO, traces="3Mbit", engine=engine, chunks=4)
        return np.array([env.reset()[0], *(step[0] for step in finish(env, lambda: 2))])

    assert observations("virtual") == pytest.approx(observations("sim"), abs=0.15)


def test_the_observation_is_as_documented():
    env = gymnasium.make(VIDEO, traces="1Mbit", max_buffer="30s")
    env.reset()
    (*_, earlier), (seen, *_, info) = env.step(0), env.step(3)
    sizes = linklab.Video("builtin:hd").bytes[3]
    ladder = np.array([300, 750, 1200, 1850, 2850, 4300])

    def rate(kbps):
        return np.log(kbps / 4300) + 1

    scalars = [info["buffer_s"] / 10, 0.5, 45 / 48, 0.4, rate(1850), 1850 / 4300]
    assert info["stall_s"] > 0
    assert seen[:7] == pytest.approx([*scalars, np.log1p(info["stall_s"])], abs=1e-6)
    assert seen[7:13] == pytest.approx([seen[12]] * 6)
    for slot, chunk in ((13, earlier), (14, info)):
        kbps = chunk["bytes"] * 8e-3 / chunk["download_s"]
        assert seen[[slot, slot + 8]] == pytest.approx(
            [rate(kbps), np.log1p(chunk["download_s"] / 4)], abs=1e-6
        )
    assert seen[23:] == pytest.approx([*rate(sizes * 8e-3 / 4), *ladder / 4300], abs=1e-6)


def test_pensieves_state_is_rolled_as_in_its_code():
    env = make("fluid")
    sizes = linklab.Video("builtin:hd").bytes
    state, _ = env.reset(seed=1)
    assert not state[:4, :7].any() and state[:, 7].tolist().count(0) == 1
    for chunk, (seen, *_, info) in enumerate(finish(env)[:-1], start=2):
        state = np.roll(state, -1, axis=1)
        state[0, -1] = info["bitrate_kbps"] / 4300
        state[1, -1] = info["buffer_s"] / 10
        state[2, -1] = info["bytes"] / info["download_s"] / 1e6
        state[3, -1] = info["download_s"] / 10
        state[4, :6] = sizes[chunk] / 1e6
        state[5, -1] = (48 - chunk) / 48
        assert seen == pytest.approx(state, rel=1e-6)


def test_a_calls_observation_is_as_documented():
    env = gymnasium.make(CALL, traces="500kbit", min_rate="100kbit", max_rate="6.4Mbit")
    env.reset(seed=0)
    steps = [env.step([0.0]) for _ in range(30)]
    seen, reward, *_, info = steps[-1]
    assert (seen[:-1] == steps[-2][0][1:]).all()
    rates = [info[f"{name}_kbps"] for name in ("target", "sending", "receiving")]
    assert rates[0] == 800
    assert seen[-1, :3] == pytest.approx(np.log(np.array(rates) / 800) / np.log(8), abs=1e-6)
    assert seen[-1, 3] == pytest.approx(np.log1p(info["rtt_ms"] / 100))
    assert 40 < info["rtt_ms"] - np.expm1(seen[-1, 4]) * 100 < 65
    assert reward < 0


def test_every_built_in_agent_can_be_asked():
    listing = subprocess.check_output(
        [sys.executable, "-m", "linklab", "list", "agents"], text=True
    )
    agents = [line.split()[0] for line in listing.splitlines() if line.startswith(" ")]
    agents = [agent for agent in agents if ":" not in agent]
    assert {"optimal", "linklab", "fugu", "bba"} <= {*agents}
    env = make("sim", chunks=8)
    env.reset(seed=1)
    env.step(2)
    before = env.unwrapped.clone()
    assert all(env.unwrapped.ask(agent) in env.action_space for agent in agents)
    assert data_equivalence(finish(env), finish(before), True)


def test_optimal_replans_from_where_the_caller_went():
    def rest(env, agent):
        return added([step[1] for step in finish(env, lambda: env.ask(agent))])

    env = make("sim", chunks=7).unwrapped
    env.reset(seed=3)
    env.step((env.ask("optimal") + 3) % 6)
    env.step((env.ask("optimal") + 3) % 6)

    def best(env):
        totals = []
        for level in range(6):
            twin = env.clone()
            _, reward, is_over, *_ = twin.step(level)
            totals.append(reward + (0 if is_over else best(twin)))
        return max(totals)

    assert rest(env.clone(), "optimal") == pytest.approx(best(env))


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("which", ["fluid", "virtual", "call"])
def test_the_vector_form_is_gymnasiums_own(which, mode):
    name, arguments = EACH[which]
    # Episodes of different lengths, so that they end apart.
    lengths = {"duration": ["0.3s", "0.5s"]} if which == "call" else {"chunks": [3, 4]}
    arguments = arguments | lengths | {"traces": TWO}
    ours = gymnasium.make_vec(name, 4, autoreset_mode=mode, **arguments)
    theirs = gymnasium.make_vec(name, 4, "sync", {"autoreset_mode": mode}, **arguments)
    assert ours.observation_space == theirs.observation_space
    assert ours.action_space == theirs.action_space
    assert data_equivalence(ours.reset(seed=5), theirs.reset(seed=5), True)
    ours.action_space.seed(1)
    ends = set()
    for _ in range(9):
        actions = ours.action_space.sample()
        step, expected = ours.step(actions), theirs.step(actions)
        ended, infos = step[2] | step[3], expected[4].get("final_info", expected[4])
        for index in np.flatnonzero(ended):
            assert ours.outcome(index)["command"] == infos["command"][index]
        for key in ("row", "run", "command", "_row", "_run", "_command"):
            infos.pop(key, None)
        assert data_equivalence(step, expected, True)
        ends.add(ended.sum())
        if mode == AutoresetMode.DISABLED and ended.any():
            with pytest.raises(RuntimeError, match="call reset"):
                ours.step(actions)
            resets = (envs.reset(options={"reset_mask": ended}) for envs in (ours, theirs))
            assert data_equivalence(*resets, True)
    assert ends - {0, 4}


def test_a_vector_asks_each_and_moves_only_if_every_action_is_valid():
    envs, env = gymnasium.make_vec(VIDEO, 3), gymnasium.make(VIDEO)
    envs.reset(seed=10)
    env.reset(seed=12)
    with pytest.raises(ValueError, match="environment 2: the action is 6"):
        envs.step([0, 0, 6])
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        envs.step([0, 0])
    for _ in range(5):
        levels = envs.ask("robust-mpc")
        assert levels[2] == env.unwrapped.ask("robust-mpc")
        assert envs.step(levels)[1][2] == env.step(levels[2])[1]


def test_episodes_leave_no_threads_and_work_on_any():
    def threads():
        names = Path("/proc/self/task").glob("*/comm")
        return sum(name.read_text() == "episode\n" for name in names)

    envs = gymnasium.make_vec(CALL, 3, traces="1Mbit")
    before = threads()
    for _ in range(3):
        caller = threading.Thread(target=envs.reset)
        caller.start()
        caller.join()
    envs.step(np.zeros(3))
    assert threads() == before + 3
    envs.close()
    assert threads() == before


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_fork_is_told_to_reset():
    def child():
        with pytest.raises(RuntimeError, match="fork"):
            env.step(0)
        env.reset()
        finish(env)

    env = make("call")
    env.reset()
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(60)
    assert process.exitcode == 0
    assert len(finish(env)) == 20


@pytest.mark.filterwarnings("ignore::linklab.LabWarning")
def test_a_link_that_dies_fails_as_in_a_run():
    envs = gymnasium.make_vec(VIDEO, 2, traces="5Mbit for 6s, 0Mbit", chunks=8)
    envs.reset()
    with pytest.raises(RuntimeError, match="would never end"):
        for _ in range(7):
            envs.step([5, 0])
    with pytest.raises(RuntimeError, match=r"environment 0: .* call reset"):
        envs.step([0, 0])


def test_an_episode_that_ends_before_its_first_decision_has_one_step():
    env = gymnasium.make(VIDEO, traces="100kbit", leave_after="5s")
    env.reset()
    assert env.step(0)[1:4] == (0, False, True)


def test_what_an_engine_leaves_out_is_warned_of():
    with pytest.warns(linklab.LabWarning, match="does not model the link's packet loss"):
        gymnasium.make(VIDEO, engine="fluid", loss="1%")


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        (VIDEO, {"traces": "nowhere/"}, "nowhere"),
        (VIDEO, {"traces": []}, "empty list"),
        (VIDEO, {"engine": "kernel"}, "does not wait"),
        (VIDEO, {"set": {"engine": "kernel"}}, "does not wait"),
        (VIDEO, {"engine": "simm"}, 'did you mean "sim"'),
        (VIDEO, {"observation": "v2"}, "pensieve"),
        (VIDEO, {"observation": "pensieve", "live": True}, "room for 8 levels"),
        (VIDEO, {"max_bufer": "9s"}, 'did you mean "max_buffer"'),
        (VIDEO, {"trace": "bus.log"}, 'did you mean "traces"'),
        (VIDEO, {"delay": 20}, "20ms"),
        (VIDEO, {"delay": float("nan")}, "finite"),
        (VIDEO, {"chunks": 1}, "2 or more"),
        (VIDEO, {"video": ["builtin:hd", "builtin:live"]}, "6 levels and another 10"),
        (VIDEO, {"abandon": True}, "one whole chunk"),
        (VIDEO, {"seed": 1}, "reset"),
        (VIDEO, {"set": {"flow.*.abr": "bba"}}, "in your place"),
        (VIDEO, {"set": {"warmup": "5s"}}, "warmup"),
        (VIDEO, {"scenario": "call"}, "no flow of kind"),
        (VIDEO, {"flow": "film"}, "movie"),
        (CALL, {"engine": "sim"}, "virtual"),
        (CALL, {"observation": "pensieve"}, "v1"),
    ],
)
def test_bad_arguments(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        gymnasium.make(name, **arguments)
    with pytest.raises(ValueError, match=message):
        gymnasium.make_vec(name, 2, **arguments)


def test_bad_actions_and_options_change_nothing():
    env, call = make("sim").unwrapped, make("call").unwrapped
    with pytest.raises(RuntimeError, match="call reset"):
        env.step(0)
    env.reset(seed=1)
    call.reset()
    before = env.clone()
    for action in (6, -1, 1.5, float("nan"), [1, 2]):
        with pytest.raises(ValueError, match="action"):
            env.step(action)
    for action in (None, "1"):
        with pytest.raises(TypeError, match="an action is a number"):
            env.step(action)
    for action in (800, np.float32("nan")):
        with pytest.raises(ValueError, match="from -1"):
            call.step(action)
    for options in ({"cell": 2}, {"trace": "bus"}, {"offset_s": -1}, {"ofset": 1}, {"cell": "a"}):
        with pytest.raises(ValueError, match=r"cell|trace|offset_s|options"):
            env.reset(options=options)
    with pytest.raises(ValueError, match='did you mean "bola"'):
        env.ask("bolla")
    with pytest.raises(ValueError, match="sim and fluid"):
        virtual = make("virtual")
        virtual.reset()
        virtual.unwrapped.ask("bba")
    assert data_equivalence(finish(env), finish(before), True)
    with pytest.raises(RuntimeError, match="call reset"):
        env.step(0)
