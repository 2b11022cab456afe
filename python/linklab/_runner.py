"""The child process that plays a study, seen from its caller. `caller.rs` is the other end."""

from __future__ import annotations

import json
import marshal
import os
import socket
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from linklab import _native

# With -S it loads nothing of the user's, which might start a thread.
_PROGRAM = """\
import marshal, sys
sys.path[:] = [sys.argv[1]]
import _native
_native.serve(int(sys.argv[2]), marshal.load(sys.stdin.buffer))
"""


class Runner:
    def __init__(self, job: Mapping[str, Any]) -> None:
        content = marshal.dumps(dict(job))
        self._socket, theirs = socket.socketpair()
        self._socket.settimeout(None)
        theirs.settimeout(None)
        folder = os.path.dirname(_native.__file__)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-S", "-c", _PROGRAM, folder, str(theirs.fileno())],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env={"LAB_PYTHON": sys.executable, **os.environ},
                # Ctrl-C is for the caller, who may only be leaving a line of the debugger.
                start_new_session=True,
            )
        self._lines = self._socket.makefile("rb")
        self._has_started = False
        self._agents: list[str] = job["agents"]
        assert self._process.stdin
        with suppress(BrokenPipeError), self._process.stdin as stdin:
            stdin.write(content)

    def close(self) -> None:
        """Stops the study, and waits until the results so far are kept."""
        try:
            if self._has_started:
                self._socket.shutdown(socket.SHUT_WR)
                while self._socket.recv(1 << 16):
                    pass
        except ConnectionError:
            pass
        finally:
            # A second Ctrl-C comes here at once. A run folder outlives being killed.
            self._process.kill()
            self._process.wait()
            self._lines.close()
            self._socket.close()

    def messages(self) -> Iterator[dict[str, Any]]:
        """Ends with the one that says how the study finished, or raises why it did not."""
        with suppress(ConnectionError):
            for line in self._lines:
                if not line.endswith(b"\n"):
                    break
                message = json.loads(line)
                if message["type"] == "failed":
                    raise self._error(message["text"], message["is_bad_input"])
                self._has_started |= message["type"] == "started"
                yield message
                if message["type"] == "finished":
                    return
        status = self._process.wait()
        how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        raise RuntimeError(f"the process that ran the study {how}; the results so far are kept")

    def reply(self, channel: int, **fields: object) -> None:
        # If it has died, `messages` says so.
        with suppress(ConnectionError):
            self._socket.sendall(f"{channel} {json.dumps(fields)}\n".encode(), socket.MSG_NOSIGNAL)

    def _error(self, text: str, is_bad_input: bool) -> Exception:
        if self._agents and ("unknown agent " in text or "unknown controller " in text):
            text += f"\nYour own are called {', '.join(self._agents)}."
        text = _native.printable(text)
        return ValueError(text) if is_bad_input else RuntimeError(text)
