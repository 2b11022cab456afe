"""One environment."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from linklab import _native
from linklab._scenario import Scenario
from linklab.environments._setup import Setup, choice_of, seed_of

if TYPE_CHECKING:
    from typing import Self

Observation = NDArray[np.float32]


class _Env(gymnasium.Env[Observation, Any]):
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._native = _native.Environment(setup.arguments)
        setup.learn_from(self._native)
        self.observation_space = setup.observation_space()
        self.action_space = setup.action_space()
        self._is_seeded = False

    @property
    def cells(self) -> int:
        """How many cells episodes are drawn from: one for each trace, unless more is varied."""
        return self._setup.cells

    def reset(
        self, *, seed: int | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Draws an episode.

        `options` may fix its `cell`, `trace`, `offset_s` or `seed`. The info has all four, so
        giving it back as `options` begins the same episode.
        """
        seed, choice = seed_of(seed), choice_of(options)
        super().reset(seed=seed)
        if seed is None and not self._is_seeded:
            seed = int(self.np_random.integers(2**63))
        seen, (cell, offset_s, drawn) = self._native.reset(seed, choice)
        self._is_seeded = True
        trace = self._setup.trace_of(cell, self._native)
        info = {"cell": cell, "trace": trace, "offset_s": offset_s, "seed": drawn}
        return np.ndarray(self._setup.shape, np.float32, seen), info

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Plays on to the next decision.

        The last info also has the flow's figures as `row`, and what plays the episode again:
        `run`, for `linklab.run(**info["run"])`, and `command`, for a shell.
        """
        if not isinstance(action, (int, np.integer)):
            action = _number(action)
        seen, reward, terminated, truncated, figures = self._native.step(action)
        info: dict[str, Any] = dict(zip(self._setup.figures, figures))
        if terminated or truncated:
            info |= self._setup.outcome(self._native.outcome())
        return np.ndarray(self._setup.shape, np.float32, seen), reward, terminated, truncated, info

    def clone(self) -> Self:
        """A copy that goes on by itself from this state, and draws the same later episodes.

        On `virtual` it has to play the episode so far again. `copy.deepcopy` and `pickle` work too.
        """
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__ | {"_native": self._native.copy()}
        return twin

    def close(self) -> None:
        self._native.close()

    def __copy__(self) -> Self:
        return self.clone()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = self.clone()
        for name, value in self.__dict__.items():
            if name not in ("_native", "_setup"):
                twin.__dict__[name] = copy.deepcopy(value, memo)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_native": self._native.position()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_native": _native.Environment(state["_setup"].arguments)}
        self._native.go_to(state["_native"])


class VideoEnv(_Env):
    """`linklab/Video-v0`: an action is the next chunk's level, and the reward is that chunk's QoE.

    Args:
        traces: A trace, a folder, a glob, a data set or a list of those. By default 32 synthetic
            3G traces.
        engine: `sim`, `fluid` or `virtual`. By default the scenario's, or else `sim`.
        observation: `v1`, or `pensieve` for Pensieve's 6 by 8 state.
        offsets: Whether episodes begin anywhere in their trace, or at its start.
        scenario: A name, a file or a dict, whose cells are the episodes. By default
            `gymnasium/video`.
        set: Overrides by dotted key, as for `linklab.run`.
        flow: The flow that the actions steer. By default the first of its kind.
        **keys: Any key of the link or the flow, such as `delay="20ms"`, `video=PATH` or
            `qoe="log"`. A list is several values to draw from.

    Raises:
        ValueError: An argument or a file is wrong, with the message that `lab run` would give.
    """

    def __init__(
        self,
        traces: Any = None,
        engine: str | None = None,
        *,
        observation: str = "v1",
        offsets: bool = True,
        scenario: Scenario | None = None,
        set: Mapping[str, Any] | None = None,
        flow: str | None = None,
        **keys: Any,
    ) -> None:
        keys |= {"traces": traces, "engine": engine, "observation": observation}
        super().__init__(
            Setup("video", offsets=offsets, scenario=scenario, set=set, flow=flow, **keys)
        )

    def ask(self, agent: str) -> int:
        """The level that a built-in agent, such as `optimal` or `mpc:horizon=3`, would pick now.

        The agent sees the whole episode so far, whoever chose its levels, and the episode does not
        change. Only on `sim` and `fluid`.
        """
        return self._native.ask(agent)


class CallEnv(_Env):
    """`linklab/Call-v0`: an action is the rate for the next 100 ms of a call on `virtual`.

    It runs from -1 for `min_rate` to 1 for `max_rate`, in equal ratios. The reward is the Mbit
    reported received, less for the time they queued. The arguments are those of `VideoEnv`, with
    keys such as `duration="30s"` and `max_rate="5Mbit"`, and `gymnasium/call` as the scenario.
    """

    def __init__(
        self,
        traces: Any = None,
        engine: str | None = None,
        *,
        offsets: bool = True,
        scenario: Scenario | None = None,
        set: Mapping[str, Any] | None = None,
        flow: str | None = None,
        **keys: Any,
    ) -> None:
        keys |= {"traces": traces, "engine": engine}
        super().__init__(
            Setup("call", offsets=offsets, scenario=scenario, set=set, flow=flow, **keys)
        )


def _number(action: Any) -> float:
    array = np.asarray(action)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"an action is a number, not {action!r:.80}")
    if array.size != 1:
        raise ValueError(f"an action is one number, not an array of shape {array.shape}")
    return float(array.item())
