"""How far a run has come, on standard error."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

_WIDTH = 24
# A short run shows nothing. A log gets fewer lines as the run grows long.
_FIRST_BAR_S = 0.5
_FIRST_LINE_S = 2.0
_LONGEST_GAP_S = 60.0


class Progress:
    """A bar in a terminal or a notebook, and elsewhere a line now and then."""

    def __init__(self) -> None:
        self._stream = sys.stderr
        is_notebook = type(self._stream).__module__.startswith("ipykernel")
        self._redraws = is_notebook or bool(self._stream and self._stream.isatty())
        self._began = time.monotonic()
        self._due_s = _FIRST_BAR_S if self._redraws else _FIRST_LINE_S
        self._drawn = 0

    def __call__(self, done: float, cells: int) -> None:
        elapsed = time.monotonic() - self._began
        if elapsed < self._due_s or done >= cells or not self._stream:
            return
        text = f"{int(done)} of {cells} cells, {_clock(elapsed)}"
        if done >= cells / 100:
            text += f", about {_clock(elapsed * (cells - done) / done)} left"
        if self._redraws:
            text = f"[{'#' * int(_WIDTH * done / cells):{_WIDTH}}] {text}".ljust(self._drawn)
            self._drawn = len(text)
        else:
            self._due_s = elapsed + min(max(elapsed / 2, _FIRST_LINE_S), _LONGEST_GAP_S)
        self._stream.write(f"\r{text}" if self._redraws else f"{text}\n")
        self._stream.flush()

    def erase(self) -> None:
        if self._drawn:
            self._stream.write(f"\r{' ' * self._drawn}\r")
            self._stream.flush()
            self._drawn = 0

    @contextmanager
    def giving_way(self) -> Iterator[None]:
        """Meanwhile, whatever is printed first erases the bar."""
        # The streams are the whole process's, so only one thread may swap them.
        if not self._drawn or threading.current_thread() is not threading.main_thread():
            yield
            return
        streams = sys.stdout, sys.stderr
        sys.stdout, sys.stderr = (_Erasing(stream, self) for stream in streams)
        try:
            yield
        finally:
            sys.stdout, sys.stderr = streams


class _Erasing:
    def __init__(self, stream: TextIO, progress: Progress) -> None:
        self._stream, self._progress = stream, progress

    def write(self, text: str) -> int:
        self._progress.erase()
        return self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _clock(seconds: float) -> str:
    return f"{int(seconds) // 60}:{int(seconds) % 60:02}"
