"""Loads an agent once, and forks a copy of itself for each flow, so that no state is shared.

Standard input is a socket. The server first answers with what it has loaded. Then each byte from
the lab comes with four descriptors: a flow's three standard streams, and a socket for its life.
The copy is killed when the lab shuts that socket, and its wait status is written there.
"""

import atexit
import contextlib
import faulthandler
import fcntl
import functools
import gc
import importlib
import io
import os
import random
import select
import signal
import socket
import sys
import termios
from collections.abc import Callable
from typing import Any, NoReturn

from . import agents, onnx
from .agents import Message, Responder
from .alphartc import is_estimator
from .pipe import Pipe, debug_through

Start = Callable[[], Responder]


def main(job: Message, restart: Callable[[Message], NoReturn]) -> None:
    """`restart` replaces this process with a new server for another job."""
    # Without a controlling terminal, a debugger may use it although lab is in the foreground.
    with contextlib.suppress(OSError), open("/dev/tty", "rb", 0) as terminal:
        fcntl.ioctl(terminal, termios.TIOCNOTTY)
    pipe = Pipe(os.dup(0), os.dup(1))
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    os.dup2(2, 1)
    faulthandler.enable()
    debug_through(pipe)
    folder, before = os.getcwd(), set(sys.modules)

    if "libraries" in job:
        for name in job["libraries"]:
            with contextlib.suppress(Exception):
                importlib.import_module(name)
        libraries: list[str] = []

        def start() -> Responder:
            return _load(job)[0]()

    else:
        try:
            start, description = _load(job)
        except BaseException as error:  # noqa: BLE001
            pipe.report(error)
            return
        libraries, files = _imported_since(before, os.path.dirname(job["path"]))
        pipe.send({**description, "files": files})

    if _has_threads() and job.get("libraries") != []:
        # A fork would lose them. So each flow loads the file itself, with its libraries at hand
        # unless the threads are theirs.
        os.dup2(pipe.requests, 0)
        os.dup2(pipe.answers, 1)
        os.chdir(folder)
        restart({**job, "libraries": libraries})
    _serve(pipe, start)


def _load(job: Message) -> tuple[Start, Message]:
    if job["format"] == "onnx":
        model = onnx.Model(job["path"])
        return model.start, model.describe()
    sys.argv = [job["path"]]
    agent = agents.find(agents.import_file(job["path"]), job["kind"], job["name"])
    agents.check_arguments(agent, job["settings"])
    if is_estimator(agent):
        os.chdir(os.path.dirname(job["path"]))  # Where AlphaRTC runs it, beside its weights.
    if "numpy" in sys.modules:
        importlib.import_module("numpy.random")  # NumPy would put it off until each flow.
    return functools.partial(agents.adapt, agent, job["kind"], job["settings"]), {}


def _imported_since(before: set[str], folder: str) -> tuple[list[str], list[str]]:
    """The names of the installed packages, and the files of the user's modules in `folder`."""
    installed = agents.installed()
    libraries, files = [], []
    for name, module in list(sys.modules.items()):
        file = None if name in before else getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and file.startswith(installed):
            libraries += [name] if "." not in name else []
        elif isinstance(file, str) and file.startswith(folder + os.sep):
            files.append(os.path.relpath(file, folder))
    return libraries, sorted(files)


def _has_threads() -> bool:
    def is_needed(thread: str) -> bool:
        with contextlib.suppress(OSError), open(f"/proc/self/task/{thread}/comm") as name:
            return not name.read().startswith("jemalloc")
        return False

    return sum(map(is_needed, os.listdir("/proc/self/task"))) > 1


def _seed(seed: int) -> None:
    random.seed(seed)
    for module, function in (("numpy.random", "seed"), ("torch", "manual_seed")):
        if module in sys.modules:
            getattr(sys.modules[module], function)(seed)


def _open_files() -> list[Any]:
    """Flushes the files that were opened since the last `gc.freeze`, and returns them."""
    kinds = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom, io.FileIO)
    files = [it for it in gc.get_objects() if type(it) in kinds]
    _flush(files)
    return files


def _flush(files: list[Any]) -> None:
    for file in files:
        with contextlib.suppress(OSError, ValueError):
            file.flush()


def _serve(pipe: Pipe, start: Start) -> None:
    lab = socket.socket(fileno=pipe.requests)
    woken, wake = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    files = _open_files()
    gc.freeze()  # Or each copy's collector would touch, and so copy, every page.
    lives: dict[int, int] = {}
    poll = select.poll()
    poll.register(lab, select.POLLIN)
    poll.register(woken, select.POLLIN)
    while True:
        # One event at a time, since handling it may close or reuse another's descriptor.
        ready = poll.poll()[0][0]
        if ready == woken:
            os.read(woken, 4096)
            for life, child in list(lives.items()):
                if os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                    _kill(lives.pop(life))
                    with contextlib.suppress(OSError):
                        os.write(life, os.waitpid(child, 0)[1].to_bytes(4, "little"))
                    with contextlib.suppress(KeyError):
                        poll.unregister(life)
                    os.close(life)
        elif ready in lives:
            poll.unregister(ready)
            _kill(lives[ready])
        else:
            byte, descriptors, _, _ = socket.recv_fds(lab, 1, 4)
            if not byte:
                return
            requests, answers, errors, life = descriptors
            if child := os.fork():
                lives[life] = child
                poll.register(life, select.POLLIN)
                for descriptor in (requests, answers, errors):
                    os.close(descriptor)
                continue
            try:
                os.setsid()
                signal.set_wakeup_fd(-1)
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                os.dup2(errors, 1)
                os.dup2(errors, 2)
                os.dup2(requests, pipe.requests, inheritable=False)
                os.dup2(answers, pipe.answers, inheritable=False)
                for descriptor in (*descriptors, *lives, woken, wake):
                    os.close(descriptor)
                _play(pipe, start, files)
            finally:
                os._exit(0)


def _kill(child: int) -> None:
    for kill in (os.kill, os.killpg):
        with contextlib.suppress(OSError):
            kill(child, signal.SIGKILL)


def _play(pipe: Pipe, start: Start, files: list[Any]) -> None:
    """Answers one flow's requests, and tidies up as a process that exits would."""
    atexit._clear()  # These are the server's, and may delete what other flows need.
    for file in files:
        if type(file) is io.FileIO and not file.closed and not file.writable():
            _unshare_position(file.fileno())
    try:
        _seed(pipe.receive()["seed"])
        respond = start()
        pipe.send({})
        while True:
            try:
                request = pipe.receive()
            except EOFError:
                break
            pipe.send(respond(request))
        del respond
    except BaseException as error:  # noqa: BLE001
        pipe.report(error)
    atexit._run_exitfuncs()
    _flush(files)
    _open_files()


def _unshare_position(descriptor: int) -> None:
    with contextlib.suppress(OSError):
        position = os.lseek(descriptor, 0, os.SEEK_CUR)
        own = os.open(f"/proc/self/fd/{descriptor}", os.O_RDONLY)
        os.lseek(own, position, os.SEEK_SET)
        os.dup2(own, descriptor)
        os.close(own)
