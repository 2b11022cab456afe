"""Trains PPO on `sim`, exports it to ONNX, and compares it with robust-mpc on real packets.

python examples/train_ppo.py TRAIN_TRACES TEST_TRACES VIDEO
"""

# mypy: disable-error-code="import-not-found"

import sys

import gymnasium
import linklab
import torch
from gymnasium.wrappers.vector import TransformReward
from linklab.sb3 import Adapter
from stable_baselines3 import PPO

if len(sys.argv) != 4:
    sys.exit(__doc__)
train, test, video = sys.argv[1:]
torch.set_num_threads(1)

envs = gymnasium.make_vec(
    "linklab/Video-v0", 512, traces=train, video=video, chunks=48, autoreset_mode="SameStep"
)
# Returns near 1 suit the critic.
envs = TransformReward(envs, lambda rewards: rewards / 10)
model = PPO(
    "MlpPolicy",
    Adapter(envs),
    learning_rate=lambda left: 3e-3 * left,
    n_steps=47,
    batch_size=1504,
    n_epochs=2,
    gamma=0.98,
    gae_lambda=0.8,
    ent_coef=0.01,
    policy_kwargs={"activation_fn": torch.nn.ReLU},
    seed=0,
    device="cpu",
)
model.learn(8_000_000)

# From an observation to a score for each level.
actor = torch.nn.Sequential(model.policy.mlp_extractor.policy_net, model.policy.action_net)
torch.onnx.export(actor.eval(), (torch.tensor(envs.reset()[0][:1]),), "ppo.onnx", dynamo=False)

settings = {
    "link.down": test,
    "flow.movie.video": video,
    "flow.movie.chunks": 48,
    "flow.movie.abr": ["onnx:ppo.onnx", "robust-mpc"],
}
for engine in ("sim", "kernel"):
    rows = linklab.run("gymnasium/video", engine, set=settings, jobs=150, reruns=0)
    print(rows.groupby(["engine", "agent"])[["qoe", "bitrate_kbps", "stall_s"]].mean())
