"""Answering a running study for the agents that live in this process."""

from __future__ import annotations

import bdb
import time
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from linklab._copies import Original
from linklab._runner import Runner
from linklab._worker.agents import adapt

# The mean wait that begins to tell. A call stands still meanwhile, and a video only asks later.
_NOTABLE_WAIT_S = {"rtc": 0.005, "video": 0.05}


@dataclass
class _Flow:
    name: str
    kind: str
    decide: Callable[[dict[str, Any]], object]
    decisions: int = 0
    waited_s: float = 0.0


class Answers:
    """With `raises`, an agent's exception is raised here, and not only recorded in its cell."""

    def __init__(self, agents: Mapping[str, object], raises: bool) -> None:
        self._originals = {name: Original(name, agent) for name, agent in agents.items()}
        self._raises = raises
        self._flows: dict[int, _Flow] = {}
        self._is_real_time = False
        self._busy_until = 0.0
        self._notable_waits_s: list[float] = []

    def take(self, message: dict[str, Any], runner: Runner) -> None:
        if message["type"] == "real_time":
            self._is_real_time = True
        elif message["type"] == "close":
            self._close(message["channel"])
        else:
            self._answer(message, runner)

    def warning(self) -> str | None:
        if not self._notable_waits_s:
            return None
        return (
            f"in {len(self._notable_waits_s)} of the flows, decisions waited for those of others, up to"
            f" {max(self._notable_waits_s) * 1e3:.0f} ms on average, while the clock ran; pass"
            " jobs=1, or name the agent as python:FILE"
        )

    def _answer(self, message: dict[str, Any], runner: Runner) -> None:
        channel, answer = message["channel"], None
        try:
            if message["type"] == "open":
                name, kind = message["name"], message["kind"]
                self._flows[channel] = _Flow(name, kind, adapt(self._originals[name].copy(), kind))
            else:
                flow = self._flows[channel]
                name, flow.decisions = flow.name, flow.decisions + 1
                flow.waited_s += max(0.0, self._busy_until - message["asked_s"])
                answer = flow.decide(message["request"])
            self._busy_until = time.time()
            runner.reply(channel, answer=answer)
        except Exception as error:
            told = "".join(traceback.format_exception(error)).rstrip()
            runner.reply(channel, error=f"{name} raised an exception:\n{told}")
            if self._raises or isinstance(error, bdb.BdbQuit):
                raise

    def _close(self, channel: int) -> None:
        flow = self._flows.pop(channel, None)
        if flow and flow.decisions and self._is_real_time and flow.kind in _NOTABLE_WAIT_S:
            wait_s = flow.waited_s / flow.decisions
            if wait_s > _NOTABLE_WAIT_S[flow.kind]:
                self._notable_waits_s.append(wait_s)
