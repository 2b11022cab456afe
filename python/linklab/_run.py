"""`linklab.run`."""

from __future__ import annotations

import operator
import os
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from linklab import _native
from linklab._answers import Answers
from linklab._copies import is_shared
from linklab._errors import LabWarning, RunError
from linklab._folder import load
from linklab._progress import Progress
from linklab._runner import Runner
from linklab._scenario import Scenario, describe

_MAX_RERUNS = 20


def run(
    scenario: Scenario,
    engine: Literal["kernel", "virtual", "sim", "fluid"] | None = None,
    *,
    set: Mapping[str, Any] | None = None,
    agents: Mapping[str, object] | None = None,
    qoe: str | Callable[[dict[str, Any]], float] | None = None,
    out: str | os.PathLike[str] | None = None,
    fresh: bool = False,
    resume: bool = False,
    jobs: int | None = None,
    reruns: int | None = None,
    precise: bool = False,
    pcap: bool = False,
    drop_log: bool = False,
    report: bool = True,
    progress: bool | Callable[[float, int], object] = True,
    check: bool = True,
) -> pd.DataFrame:
    """Runs a scenario as `lab run` does, and returns a row for each flow of each cell.

    Args:
        scenario: A built-in scenario's name, a file, or a dict shaped like one.
        engine: By default the scenario's, or else `kernel`.
        set: Overrides by dotted key, as `--set` takes them. A list is several values to try. A
            value may be a path, a `Trace` or a `Video`, and `abr`, `controller` and `qoe` may be
            callables.
        agents: Bitrate agents and controllers, by the names that the scenario calls them. Each
            takes the `exec:` protocol's request as a dict, and returns a level, a rate in kbit/s
            or that protocol's answer. Each flow gets a copy of an object or an instance of a
            class; a function is shared. All are called on the calling thread.
        qoe: Every video's QoE: a name, or a function from a chunk's row of the series, with the
            one before it under "previous", to its reward.
        out: The run folder; by default a new one in `runs/`. It keeps the cells that still hold.
        fresh: Sets the folder's results aside, and runs every cell.
        resume: Says that the callables are as they were, so that `out` keeps their cells too.
        jobs: How many cells run at once.
        reruns: How often a flagged cell runs again.
        precise: On `kernel`, spins before each departure: better timing for more CPU.
        pcap: Captures each cell's packets into the run folder.
        drop_log: Logs each drop and its cause there.
        report: Writes `report.html`.
        progress: Shows progress on standard error. A function is given the cells done and due.
        check: If false, a cell that fails or whose agent raises only gets an `error` in its rows.

    Returns:
        The fields of `results.jsonl`, and a column for each matrix key. `attrs` has the run's
        `folder`, and `passed`: whether its `[expect]` was met.

    Raises:
        ValueError: The scenario, a file or an argument is wrong. Nothing has run.
        RunError: Some cells failed. It has the `rows`.
        RuntimeError: The engine cannot start, or the folder cannot be written.

    An agent's own exception and Ctrl-C stop the run and are raised as they are. The results so
    far are kept.
    """
    if qoe is not None and isinstance(set, Mapping | None):
        set = {**(set or {}), "flow.*.qoe": qoe}
    description = describe(scenario, set, agents)
    if not isinstance(engine, str | None):
        raise TypeError(f'engine is one name; to try several, write set={{"engine": {engine!r}}}')
    flags = {"fresh": fresh, "resume": resume, "precise": precise, "report": report}
    job = {
        "scenario": description.argument,
        "engine": None if engine is None else str(engine),
        "agents": [str(name) for name in description.agents],
        "shares_an_agent": any(map(is_shared, description.agents.values())),
        "terminal": os.ttyname(0) if os.isatty(0) else None,
        "out": None if out is None else os.fsdecode(out),
        "jobs": _whole("jobs", jobs, 1, 1 << 16),
        "reruns": _whole("reruns", reruns, 0, _MAX_RERUNS),
        **{name: bool(flag) for name, flag in flags.items()},
        **{name: _flag(name, flag) for name, flag in {"pcap": pcap, "drop_log": drop_log}.items()},
    }
    answers, bar = Answers(description.agents, raises=check), Progress()
    show = progress if callable(progress) else bar if progress else lambda *_: None
    folder, ending = _follow(job, answers, show, bar)

    rows = load(folder).rows
    rows.attrs["passed"] = ending["unmet"] is None
    if check and "error" in rows:
        raise _failure(rows)
    named = [] if "agent" not in rows else [str(name) for name in rows["agent"].unique()]
    unused = _unused(agents or {}, named)
    for text in [*ending["cautions"], ending["unmet"], answers.warning(), unused]:
        if text:
            warnings.warn(_native.printable(text), LabWarning, stacklevel=2)
    return rows


def _follow(
    job: Mapping[str, Any], answers: Answers, show: Callable[[float, int], object], bar: Progress
) -> tuple[Path, dict[str, Any]]:
    """Plays `job`, and returns its folder and the message that ended it."""
    folder, cells = None, 0
    try:
        with closing(Runner(job)) as runner:
            for message in runner.messages():
                match message["type"]:
                    case "warning":
                        bar.erase()
                        warnings.warn(_native.printable(message["text"]), LabWarning, stacklevel=3)
                    case "started":
                        folder, cells = _native.path_of(message["folder"]), message["cells"]
                    case "progress":
                        show(message["done"] + message["partly"], cells)
                    case "finished":
                        show(cells, cells)
                    case _:
                        with bar.giving_way():
                            answers.take(message, runner)
    except BaseException as error:
        if folder and sys.version_info >= (3, 11):
            error.add_note(f"The results so far are in {folder}")
        raise
    finally:
        bar.erase()
    assert folder
    return folder, message


def _whole(name: str, value: int | None, least: int, most: int) -> int | None:
    if value is None:
        return None
    if not least <= operator.index(value) <= most:
        raise ValueError(f"{name} is {value}; give a whole number from {least} to {most}")
    return operator.index(value)


def _flag(name: str, value: object) -> bool:
    if isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} is True or False; the files go to the run folder, which out names")
    return bool(value)


def _failure(rows: pd.DataFrame) -> RunError:
    failed = rows[rows["error"].notna()].drop_duplicates("cell_index")
    first, cells = failed.iloc[0], rows["cell_index"].nunique()
    values = ", ".join(f"{key}={value}" for key, value in first["cell"].items())
    cell = f"cell {first['cell_index']} ({values})".removesuffix(" ()")
    error = RunError(
        _native.printable(f"{cell} failed: {first['error']}\n")
        + f"{len(failed)} of {cells} cells failed; check=False returns the rows all the same"
    )
    error.rows = rows
    return error


def _unused(agents: Mapping[str, object], named: list[str]) -> str | None:
    if not agents or any(name in agents for name in named):
        return None
    first = next(iter(agents))
    return f'no flow uses any of agents=; name one, as in set={{"flow.*.abr": "{first}"}}'
