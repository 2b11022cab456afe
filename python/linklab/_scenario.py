"""From Python's values to a scenario's text and its overrides."""

from __future__ import annotations

import datetime
import json
import numbers
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from linklab import _native
from linklab._inputs import Trace, Video, spelt

Scenario: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

_AGENT_KEYS = ("abr", "controller")
_QOE_PREFIX = "function:"


@dataclass
class Description:
    """A scenario as the native module takes it, and the Python objects that it names."""

    argument: dict[str, Any] = field(default_factory=dict)
    agents: dict[str, object] = field(default_factory=dict)

    def name_of(self, agent: object, prefix: str) -> str:
        """The name that stands for `agent`. A new one hides no other, built in or not."""
        for name, known in self.agents.items():
            if known is agent and name.startswith(_QOE_PREFIX) == bool(prefix):
                return name
        inner = getattr(agent, "func", agent)
        own = getattr(inner, "__name__", type(inner).__name__)
        stem = prefix + (re.sub(r"[^\w-]", "", str(own)) or "agent")
        taken = {_normal(name) for name in [*self.agents, *_native.built_in_agents(), "exec"]}
        names = (stem, *(f"{stem}-{copy}" for copy in range(2, len(taken) + 3)))
        name = next(name for name in names if _normal(name) not in taken)
        self.agents[name] = agent
        return name

    def plain(self, key: str, value: Any) -> Any:
        """`value` as text, numbers, flags and lists of those."""
        leaves = {part.strip().rpartition(".")[2] for part in key.split(",")}
        if isinstance(value, str | bool):
            return value
        if isinstance(value, Trace | Video):
            return value.source
        if isinstance(value, os.PathLike):
            return spelt(value)
        if isinstance(value, numbers.Integral):
            return int(value)
        if isinstance(value, numbers.Real):
            # Going through its text keeps a 32-bit 0.1 from becoming 0.10000000149.
            return float(str(value)) if hasattr(value, "dtype") else float(value)
        if isinstance(value, datetime.timedelta):
            return f"{value.total_seconds():f}s"
        if is_agent(value) and leaves & {*_AGENT_KEYS, "qoe"}:
            return self.name_of(value, "" if leaves & {*_AGENT_KEYS} else _QOE_PREFIX)
        if hasattr(value, "tolist"):
            return self.plain(key, value.tolist())
        if isinstance(value, set | frozenset):
            return sorted((self.plain(key, item) for item in value), key=str)
        if isinstance(value, Iterable) and not isinstance(value, Mapping | bytes):
            return [self.plain(key, item) for item in value]
        raise TypeError(
            f"{key}: {value!r:.80} is not a value; give text, a number, a path or a list of those,"
            " or a callable for abr, controller or qoe"
        )


def describe(
    scenario: Scenario,
    set: Mapping[str, Any] | None = None,
    agents: Mapping[str, object] | None = None,
) -> Description:
    """Callables among the values get names, and lists in `set` go to the matrix."""
    description = Description(agents=_checked(agents))
    if isinstance(scenario, Mapping):
        lines = (
            f"{'.'.join(map(_toml_key, path))} = {_toml(description.plain(path[-1], value))}\n"
            if not isinstance(value, Mapping)
            else f"{'.'.join(map(_toml_key, path))} = {{}}\n"
            for path, value in _leaves(scenario)
        )
        name, text = "scenario", "".join(lines)
    elif isinstance(scenario, str | os.PathLike):
        name, text = str(os.fsdecode(scenario)), None
    else:
        raise TypeError(f"a scenario is a name, a path or a dict, not {scenario!r:.80}")
    if not isinstance(set, Mapping | None):
        raise TypeError(f'set is a dict, as in {{"link.delay": "40ms"}}, not {set!r:.80}')
    overrides = [
        _assignment(".".join(path), description.plain(".".join(path), value))
        for path, value in _leaves(set or {})
    ]
    description.argument = {"name": name, "text": text, "overrides": overrides}
    return description


def is_agent(value: object) -> bool:
    return callable(value) or any(hasattr(value, name) for name in ("decide", "report_states"))


def _checked(agents: Mapping[str, object] | None) -> dict[str, object]:
    if not isinstance(agents, Mapping | None):
        raise TypeError(f'agents is a dict, as in {{"mine": decide}}, not {agents!r:.80}')
    for name, agent in (agents or {}).items():
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w.=+ -]*(?<! )", name):
            raise ValueError(f"agents: {name!r} is no name; use letters, digits and _ - . = +")
        if not is_agent(agent):
            raise TypeError(
                f"agents[{name!r}] is {agent!r:.80}; give a callable, or an object with decide()"
            )
    return dict(agents or {})


def _normal(name: str) -> str:
    """Names that differ only in case, or in `-` for `_`, are one to the registries."""
    return name.strip().lower().replace("_", "-")


def _leaves(
    table: Mapping[str, Any], above: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, value in table.items():
        if not isinstance(key, str):
            raise TypeError(f"a key is text, not {key!r:.80}")
        if isinstance(value, Mapping) and value:
            yield from _leaves(value, (*above, key))
        else:
            yield (*above, key), value


def _assignment(key: str, value: Any) -> str:
    if isinstance(value, list) and not key.startswith(("matrix.", "expect.")):
        has_lists = any(isinstance(item, list) for item in value)
        if has_lists or not _native.takes_a_list(key):
            key = f"matrix.{key}"
    return f"{key}={value if isinstance(value, str) else _toml(value)}"


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml(key)


def _toml(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, float):
        return repr(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
