"""The worker's side of its talk with the lab, which the user's code cannot disturb.

An answer is a JSON object. A list is the worker's own word: `["failed", why]`, `["quit"]`, or
`["breakpoint"]`, to which the lab replies with the path of a terminal, or null.
"""

import bdb
import json
import os
import pdb  # noqa: T100
import sys
import traceback
from types import FrameType
from typing import Any, NoReturn

from .agents import UsageError


class Pipe:
    def __init__(self, requests: int, answers: int) -> None:
        self.requests, self.answers = requests, answers
        self._unread = b""

    def receive(self) -> Any:
        """The next line's JSON; EOFError once the lab has closed the pipe."""
        while b"\n" not in self._unread:
            if not (more := os.read(self.requests, 1 << 16)):
                raise EOFError
            self._unread += more
        line, self._unread = self._unread.split(b"\n", 1)
        return json.loads(line)

    def send(self, message: object) -> None:
        line = json.dumps(message).encode() + b"\n"
        while line:
            line = line[os.write(self.answers, line) :]

    def report(self, error: BaseException) -> None:
        """Tells the lab why there is no answer, after the user's part of the traceback."""
        if isinstance(error, bdb.BdbQuit):
            self.send(["quit"])
        elif isinstance(error, UsageError):
            self.send(["failed", str(error)])
        else:
            frames = error.__traceback__
            while frames and frames.tb_frame.f_globals.get("__package__") == __package__:
                frames = frames.tb_next
            traceback.print_exception(type(error), error, frames, file=sys.__stderr__)
            summary = f"{type(error).__name__}: {error}".removesuffix(": ").splitlines()[0]
            self.send(["failed", f"raised {summary[:300]}"])


class _Debugger(pdb.Pdb):
    """Borrows the lab's terminal each time that it stops."""

    pipe: Pipe

    def interaction(self, frame: FrameType | None, traceback: Any) -> None:
        if frame and frame.f_globals.get("__package__") == __package__:
            self.set_continue()  # It has stepped out of the user's code.
            return
        self.pipe.send(["breakpoint"])
        path = self.pipe.receive()
        if path is None:
            raise UsageError(
                "reached a breakpoint, but lab has no terminal; PYTHONBREAKPOINT=0 skips them"
            )
        terminal = os.open(path, os.O_RDWR | os.O_NOCTTY)
        with open(terminal) as self.stdin, open(os.dup(terminal), "w", 1) as self.stdout:
            super().interaction(frame, traceback)
        self.stdout = sys.stderr

    def do_quit(self, arg: str) -> NoReturn:
        raise bdb.BdbQuit

    do_q = do_exit = do_EOF = do_quit


def debug_through(pipe: Pipe) -> None:
    """Makes `breakpoint()` and `pdb.set_trace()` use the lab's terminal."""

    def set_trace(**_: object) -> None:
        debugger = _Debugger(stdout=sys.stderr, nosigint=True)
        debugger.pipe = pipe
        debugger.set_trace(sys._getframe(1))

    pdb.set_trace = set_trace
