"""What the single and the vector form share: the arguments of `make`, and what follows from them."""

from __future__ import annotations

import copy
import json
import operator
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from linklab import _native
from linklab._errors import LabWarning
from linklab._scenario import Scenario, describe


class Setup:
    """The arguments of an environment, which `VideoEnv` describes."""

    def __init__(
        self,
        kind: str,
        /,
        *,
        observation: str = "v1",
        scenario: Scenario | None = None,
        set: Mapping[str, Any] | None = None,
        flow: str | None = None,
        offsets: bool = True,
        render_mode: None = None,
        **keys: Any,
    ) -> None:
        if render_mode is not None:
            # Stable-Baselines3 asks for pictures, and tries again without on a TypeError.
            raise TypeError(f"render_mode is {render_mode!r}, but there is nothing to render")
        if not isinstance(observation, str) or (kind == "call" and observation != "v1"):
            choices = '"v1"' if kind == "call" else '"v1" or "pensieve"'
            raise ValueError(f"observation is {observation!r:.80}; give {choices}")
        if not isinstance(offsets, bool | np.bool_):
            raise TypeError('offsets is True or False; for one, reset(options={"offset_s": 30})')
        if not isinstance(flow, str | None):
            raise TypeError(f"flow is the name of one of the scenario's, not {flow!r:.80}")
        self.scenario = f"gymnasium/{kind}" if scenario is None else scenario
        if isinstance(self.scenario, Mapping):
            self.scenario = copy.deepcopy(self.scenario)
        description = describe(self.scenario, set)
        plain = {key: description.plain(key, it) for key, it in keys.items() if it is not None}
        if description.agents:
            raise TypeError(
                "an environment takes no callables; for a reward of your own, compute it from "
                "info in a wrapper"
            )
        self.arguments = {
            "layout": observation if kind == "video" else None,
            "scenario": description.argument,
            "keys": _json(plain, "the arguments of make"),
            "flow": flow,
            "offsets": bool(offsets),
        }
        self._traces: dict[int, str | None] = {}

    def learn_from(self, native: _native.Environment | _native.Vector) -> None:
        """Takes what only the opened scenario can tell."""
        facts = json.loads(native.description())
        self.shape: tuple[int, ...] = tuple(facts["shape"])
        self.figures: tuple[str, ...] = tuple(facts["figures"])
        self.cells: int = facts["cells"]
        self._levels: int | None = facts["levels"]
        self._bounds: list[float] = facts["bounds"]
        for text in facts["warnings"]:
            warnings.warn(text, LabWarning, stacklevel=4)

    def observation_space(self) -> spaces.Space[Any]:
        return spaces.Box(self._bounds[0], self._bounds[1], self.shape, np.float32)

    def action_space(self) -> spaces.Space[Any]:
        if self._levels is None:
            return spaces.Box(-1.0, 1.0, (1,), np.float32)
        return spaces.Discrete(self._levels)

    def trace_of(self, cell: int, native: _native.Environment | _native.Vector) -> str | None:
        if cell not in self._traces:
            self._traces[cell] = native.trace_of(cell)
        return self._traces[cell]

    def outcome(self, text: str) -> dict[str, Any]:
        """What `info` gains when an episode ends."""
        outcome = json.loads(text)
        overrides = dict(assignment.split("=", 1) for assignment in outcome["overrides"])
        info = {"row": outcome["row"], "run": {"scenario": self.scenario, "set": overrides}}
        if not isinstance(self.scenario, Mapping):
            info["command"] = outcome["command"]
        return info


def choice_of(options: Mapping[str, Any] | None) -> str | None:
    """The options of `reset`, as JSON."""
    if not isinstance(options, Mapping | None):
        raise TypeError(f'options is a dict, as in {{"cell": 0}}, not {options!r:.80}')
    return _json(dict(options), "reset's options") if options else None


def seed_of(seed: int | None) -> int | None:
    if seed is not None and operator.index(seed) < 0:
        raise ValueError(f"the seed is {seed}; give a whole number from 0")
    return None if seed is None else operator.index(seed) % 2**64


def _json(values: Mapping[str, Any], what: str) -> str:
    def plain(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        raise TypeError(f"{what}: {value!r:.80} is neither text nor a number")

    try:
        return json.dumps(values, allow_nan=False, default=plain)
    except ValueError:
        raise ValueError(f"{what}: every number must be finite, in {values!r:.200}") from None
