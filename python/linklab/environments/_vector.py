"""Many environments, stepped in one native call."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from linklab import _native
from linklab.environments._setup import Setup, choice_of, seed_of

Array = NDArray[Any]


class _VectorEnv(VectorEnv[Array, Array, Array]):
    def __init__(self, setup: Setup, num_envs: int, autoreset_mode: AutoresetMode | str) -> None:
        if not 1 <= operator.index(num_envs) < 2**63:
            raise ValueError(f"num_envs is {num_envs}; give a whole number from 1")
        if autoreset_mode not in [*AutoresetMode, *(mode.value for mode in AutoresetMode)]:
            modes = ", ".join(mode.value for mode in AutoresetMode)
            raise ValueError(f"autoreset_mode is {autoreset_mode!r}; the choices are {modes}")
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {"render_modes": [], "autoreset_mode": self.autoreset_mode}
        self.num_envs = operator.index(num_envs)
        self._setup = setup
        self._native = _native.Vector(setup.arguments, self.num_envs, self.autoreset_mode.value)
        setup.learn_from(self._native)
        self.single_observation_space = setup.observation_space()
        self.single_action_space = setup.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._unseeded = set(range(self.num_envs))

    @property
    def cells(self) -> int:
        """How many cells episodes are drawn from."""
        return self._setup.cells

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Resets every environment, or those of `options["reset_mask"]`.

        Environment i gets `seed + i`, and then does what a single one would with that seed.
        """
        seeds = self._seeds(seed)
        chosen: Sequence[int] = range(self.num_envs)
        if isinstance(options, Mapping) and "reset_mask" in options:
            options = dict(options)
            mask = np.asarray(options.pop("reset_mask"))
            if mask.dtype != np.bool_ or mask.shape != (self.num_envs,):
                raise ValueError(f"reset_mask must be {self.num_envs} booleans, not {mask!r:.80}")
            chosen = np.flatnonzero(mask).tolist()
        if self._unseeded.difference(chosen):
            raise RuntimeError("the first reset must be of every environment")
        for index in self._unseeded:
            if seeds[index] is None:
                seeds[index] = int(self.np_random.integers(2**63))
        arrays = self._native.reset([(it, seeds[it]) for it in chosen], choice_of(options))
        self._unseeded.clear()
        return self._observations(arrays["observations"]), self._began(arrays["began"])

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Steps every environment. `outcome` has the rest of a single one's last info."""
        given = np.asarray(actions)
        if given.dtype.kind not in "iuf":
            raise TypeError(f"actions are numbers, not {actions!r:.80}")
        if given.shape not in ((self.num_envs,), (self.num_envs, 1)):
            raise ValueError(f"actions has shape {given.shape}, not {self.action_space.shape}")
        arrays = self._native.step(given.astype(np.float64).tobytes())
        terminated = np.frombuffer(arrays["terminated"], np.bool_)
        truncated = np.frombuffer(arrays["truncated"], np.bool_)
        stepped = np.frombuffer(arrays["stepped"], np.bool_)
        figures = np.frombuffer(arrays["figures"]).reshape(self.num_envs, -1).T
        infos = self._began(arrays["began"])
        if arrays["last_observations"]:
            ended = terminated | truncated
            last = np.full(self.num_envs, None, object)
            seen = self._observations(arrays["last_observations"])
            for index, observation in zip(np.flatnonzero(ended), seen, strict=True):
                last[index] = observation
            final = self._masked(self._setup.figures, figures * ended, ended)
            infos |= self._masked(("final_obs", "final_info"), (last, final), ended)
            figures, stepped = figures * ~ended, stepped & ~ended
        infos |= self._masked(self._setup.figures, figures, stepped)
        observations = self._observations(arrays["observations"])
        return observations, np.frombuffer(arrays["rewards"]), terminated, truncated, infos

    def outcome(self, index: int) -> dict[str, Any]:
        """The `row`, `run` and `command` of the last episode to end in one environment."""
        if not 0 <= operator.index(index) < self.num_envs:
            raise IndexError(f"there is no environment {index} among {self.num_envs}")
        return self._setup.outcome(self._native.outcome(index))

    def close_extras(self, **kwargs: Any) -> None:
        self._native.close()

    def _seeds(self, seed: int | Sequence[int | None] | None) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if isinstance(seed, int | np.integer):
            super().reset(seed=seed_of(seed))
            return [seed_of(int(seed) + index) for index in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise ValueError(f"there are {len(seed)} seeds for {self.num_envs} environments")
        return [seed_of(one) for one in seed]

    def _observations(self, data: bytearray) -> Array:
        return np.frombuffer(data, np.float32).reshape(-1, *self._setup.shape)

    def _began(self, data: bytearray) -> dict[str, Any]:
        """The infos of the environments that began an episode."""
        if not data:
            return {}
        rows = np.frombuffer(data, np.int64).reshape(-1, 4)
        which, mask = rows[:, 0], np.zeros(self.num_envs, np.bool_)
        cells, offsets_ms, seeds = draws = np.zeros((3, self.num_envs), np.int64)
        traces = np.full(self.num_envs, None, object)
        mask[which], draws[:, which] = True, rows[:, 1:].T
        traces[which] = [self._setup.trace_of(it, self._native) for it in rows[:, 1].tolist()]
        names = ("cell", "trace", "offset_s", "seed")
        return self._masked(names, (cells, traces, offsets_ms / 1e3, seeds), mask)

    @staticmethod
    def _masked(names: Sequence[str], columns: Any, mask: Array) -> dict[str, Any]:
        """Infos in Gymnasium's form, where `_NAME` says which environments have `NAME`."""
        infos = {}
        if mask.any():
            for name, column in zip(names, columns, strict=True):
                infos[name], infos["_" + name] = column, mask.copy()
        return infos


class VideoVectorEnv(_VectorEnv):
    """`num_envs` of `VideoEnv`, whose arguments it takes. They share the opened traces."""

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **arguments: Any,
    ) -> None:
        super().__init__(Setup("video", **arguments), num_envs, autoreset_mode)

    def ask(self, agent: str) -> NDArray[np.int64]:
        """`VideoEnv.ask` in each environment; 0 in one whose episode has ended."""
        return np.array(self._native.ask(agent), np.int64)


class CallVectorEnv(_VectorEnv):
    """`num_envs` of `CallEnv`, whose arguments it takes. Each has a thread."""

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **arguments: Any,
    ) -> None:
        super().__init__(Setup("call", **arguments), num_envs, autoreset_mode)
