"""A copy of an agent for each flow, so that no cell sees another's state."""

from __future__ import annotations

import copy
import functools
import gc
import io
import types
from collections.abc import Iterator
from typing import Any


def is_shared(agent: object) -> bool:
    """Whether it is a function, of which Python makes no copies."""
    while isinstance(agent, functools.partial):
        agent = agent.func
    return isinstance(getattr(agent, "__wrapped__", agent), types.FunctionType)


class Original:
    """An agent as it was given, which is itself never asked."""

    def __init__(self, name: str, agent: object) -> None:
        self._agent = agent
        # Such as an ONNX session, a lock or an open file.
        self._shared_parts = {id(part): part for part in _uncopyable(agent, set())}
        for part in self._shared_parts.values():
            if part is agent or (isinstance(part, Iterator) and not isinstance(part, io.IOBase)):
                raise TypeError(
                    f"{name} cannot be copied for each cell, because of {part!r:.80}; give a class"
                    " in its place, which is called with no arguments for each"
                )

    def copy(self) -> Any:
        return copy.deepcopy(self._agent, dict(self._shared_parts))


def _uncopyable(value: object, seen: set[int]) -> Iterator[object]:
    """The smallest parts of `value` that keep it from being copied."""
    if id(value) in seen:
        return
    seen.add(id(value))
    if _can_copy(value, {}):
        return
    inner = [] if isinstance(value, types.ModuleType | Iterator) else gc.get_referents(value)
    if inner and _can_copy(value, {id(part): part for part in inner if part is not value}):
        for part in inner:
            yield from _uncopyable(part, seen)
    else:
        yield value


def _can_copy(value: object, shared: dict[int, Any]) -> bool:
    try:
        copy.deepcopy(value, shared)
    except Exception:  # noqa: BLE001 - each library refuses in its own way
        return False
    return True
