"""Steps a second of the environments, beside Gymnasium's CartPole.

python python/benches/steps.py [TRACES]
"""

import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import gymnasium
import linklab  # noqa: F401  (it registers the environments)
import numpy as np

ROUNDS = 7
ROUND_S = 0.3
NUM_ENVS = 256

# Takes some steps, resets included, and returns how many of them took an action.
Stepper = Callable[[], int]


def single(name: str, steps: int, **arguments: Any) -> Stepper:
    env = gymnasium.make(name, **arguments)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]

    def run() -> int:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps

    return run


def vector(name: str, **arguments: Any) -> Stepper:
    envs = gymnasium.make_vec(name, NUM_ENVS, **arguments)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    batches = [envs.action_space.sample() for _ in range(48)]

    def run() -> int:
        # The step after an episode's last only resets it.
        resets = 0
        for actions in batches:
            _, _, terminated, truncated, _ = envs.step(actions)
            resets += int(np.count_nonzero(terminated | truncated))
        return len(batches) * NUM_ENVS - resets

    return run


def rate(stepper: Stepper) -> float:
    began, steps = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - began) < ROUND_S:
        steps += stepper()
    return steps / elapsed


def main() -> None:
    video, traces = "linklab/Video-v0", sys.argv[1] if len(sys.argv) > 1 else None
    steppers = {
        "CartPole-v1": single("CartPole-v1", 2000),
        f"CartPole-v1, vector of {NUM_ENVS}": vector("CartPole-v1"),
        "sim": single(video, 2000, traces=traces),
        f"sim, vector of {NUM_ENVS}": vector(video, traces=traces),
        f"fluid, vector of {NUM_ENVS}": vector(video, traces=traces, engine="fluid"),
        "virtual": single(video, 47, traces=traces, engine="virtual"),
        "call": single("linklab/Call-v0", 600, traces=traces),
    }
    # In turns, so that each ratio is of figures from the same moment.
    rounds = [[rate(stepper) for stepper in steppers.values()] for _ in range(ROUNDS)]
    print(f"{'':28}{'steps/s':>12}   times CartPole: median (least to greatest)")
    for column, name in enumerate(steppers):
        speed = statistics.median(rates[column] for rates in rounds)
        ratios = [rates[column] / rates[0] for rates in rounds]
        spread = f"{statistics.median(ratios):.3g} ({min(ratios):.3g} to {max(ratios):.3g})"
        print(f"{name:28}{speed:12,.0f}   {spread}")


if __name__ == "__main__":
    main()
