"""Policies of the environments: as `onnx:FILE` in a run, and in Stable-Baselines3."""

import gymnasium
import linklab
import numpy as np
import onnx
import onnxruntime
import pytest

# A sum in which the last bit of any input moves the answer.
CHECKSUM = """
<ir_version: 8, opset_import: ["" : 17]>
policy (float[1, {shape}] seen) => ({output}) {{
    scale = Constant <value = double {{1e13}}> ()
    six = Constant <value = int64 {{6}}> ()
    wide = Cast <to = 11> (seen)
    scaled = Mul (wide, scale)
    whole = Cast <to = 7> (scaled)
    wrapped = Mod (whole, six)
    total = ReduceSum <keepdims = 0> (wrapped)
    level = Mod (total, six)
    {last}
}}
"""
OUTPUTS = {
    "level": ("int64 action", "action = Identity (level)"),
    "scores": (
        "float[6] action",
        """levels = Constant <value = int64[6] {0, 1, 2, 3, 4, 5}> ()
        chosen = Equal (levels, level)
        action = Cast <to = 1> (chosen)""",
    ),
    "rate": (
        "float action",
        "angle = Cast <to = 1> (level)\naction = Sin (angle)",
    ),
}


@pytest.mark.parametrize(
    ("name", "arguments", "answer"),
    [
        ("Video", {"engine": "sim"}, "level"),
        ("Video", {"engine": "fluid", "observation": "pensieve"}, "scores"),
        ("Video", {"engine": "virtual", "chunks": 8}, "scores"),
        ("Call", {"duration": "3s"}, "rate"),
    ],
)
def test_a_run_shows_a_model_the_same_bits(name, arguments, answer):
    env = gymnasium.make(f"linklab/{name}-v0", traces="builtin:3g", **arguments)
    shape, (output, last) = ", ".join(map(str, env.observation_space.shape)), OUTPUTS[answer]
    text = CHECKSUM.format(shape=shape, output=output, last=last)
    onnx.save(onnx.parser.parse_model(text), "policy.onnx")
    session = onnxruntime.InferenceSession("policy.onnx")

    seen, _ = env.reset(seed=1)
    actions, info = [], {}
    while "row" not in info:
        (action,) = session.run(None, {"seen": seen[None]})
        actions.append(action.argmax() if answer == "scores" else action.item())
        seen, *_, info = env.step(actions[-1])
    assert len({*actions}) > 2

    key = "flow.movie.abr" if name == "Video" else "flow.call.controller"
    figures = {field: value for field, value in info["row"].items() if value is not None}
    for agent in ({}, {key: "onnx:policy.onnx"}):
        settings = info["run"]["set"] | agent
        rows = linklab.run(info["run"]["scenario"], set=settings, report=False, progress=False)
        assert rows.iloc[0][[*figures]].to_dict() == figures


def test_stable_baselines_sees_what_its_own_vector_would():
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    from linklab.sb3 import Adapter

    name, arguments = "linklab/Video-v0", {"chunks": [3, 4], "duration": ["9s", "99s"]}
    with pytest.raises(ValueError, match="SameStep"):
        Adapter(gymnasium.make_vec(name, 8, **arguments))
    ours = Adapter(gymnasium.make_vec(name, 8, autoreset_mode="SameStep", **arguments))
    theirs = vec_env.DummyVecEnv([lambda: gymnasium.make(name, **arguments)] * 8)
    for envs in (ours, theirs):
        envs.seed(3)
    np.testing.assert_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).integers(6, size=(9, 8)):
        (*arrays, infos), (*expected, their_infos) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(arrays, expected)
        for info, their_info, ended in zip(infos, their_infos, arrays[2], strict=True):
            keys = ("terminal_observation", "TimeLimit.truncated") if ended else ()
            np.testing.assert_equal(info, {key: their_info[key] for key in keys})
