"""Makes a user's function, class or object answer the protocol's requests."""

import functools
import inspect
import math
import os
import site
import sys
from collections.abc import Callable, Mapping
from importlib import machinery, util
from types import CodeType, ModuleType
from typing import Any

from .alphartc import AlphaRtcController, is_estimator

Message = dict[str, Any]
Responder = Callable[[Message], Message]

# For each kind of request, the field that a bare number stands for and the names looked for.
_MAIN_FIELD = {"video": "level", "rtc": "target_kbps", "qoe": "reward"}
_USUAL_NAMES = {"video": ["decide", "Agent"], "rtc": ["decide", "Controller", "Estimator"]}


class UsageError(TypeError):
    """A mistake whose message says all, so that no traceback is shown."""


def adapt(agent: Any, kind: str, settings: Mapping[str, Any] | None = None) -> Responder:
    """What answers one flow's requests. `settings` are keywords for a function or a class."""
    settings = dict(settings or {})
    if is_estimator(agent):
        if kind != "rtc":
            raise UsageError("is an AlphaRTC estimator, which only a call's controller can be")
        return AlphaRtcController(agent, settings)
    if inspect.isclass(agent):
        agent, settings = agent(**settings), {}
    method = getattr(agent, "decide", agent)
    if not callable(method):
        raise UsageError(f"is a {type(agent).__name__}, which has no decide(request) method")
    decide = functools.partial(method, **settings)
    wants = plain(getattr(agent, "wants", None))

    def respond(request: Message) -> Message:
        if request.get("kind") == "progress":
            return _fields(getattr(agent, "progress", decide)(request), "abandon")
        fields = _fields(decide(request), _MAIN_FIELD.get(kind, kind))
        return {"wants": wants, **fields} if wants else fields

    return respond


def _fields(answer: Any, main_field: str) -> Message:
    answer = plain(answer)
    while isinstance(answer, list) and len(answer) == 1:
        answer = answer[0]
    return answer if isinstance(answer, dict) else {main_field: answer}


def plain(value: Any) -> Any:
    """`value` as JSON has it, with NumPy's and PyTorch's numbers and arrays unwrapped."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, (int, str)):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple, set, frozenset)):
        return [plain(item) for item in value]
    if hasattr(value, "tolist") and type(unwrapped := value.tolist()) is not type(value):
        return plain(unwrapped)
    return plain(float(value)) if hasattr(value, "__float__") else str(value)


class _UncachedLoader(machinery.SourceFileLoader):
    """Cached bytecode would miss an edit made within a second of the last."""

    def get_code(self, fullname: str) -> CodeType:
        return compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)


def import_file(path: str) -> ModuleType:
    """Runs the file as a module that can import its neighbours."""
    folder, file = os.path.split(path)

    def own_finder(place: str) -> machinery.FileFinder:
        if not (place + os.sep).startswith(folder + os.sep) or place.startswith(installed()):
            raise ImportError
        compiled = (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES)
        return machinery.FileFinder(place, compiled, (_UncachedLoader, [".py"]))

    sys.path.insert(0, folder)
    sys.path_hooks.insert(0, own_finder)
    name = os.path.splitext(file)[0]
    # It must not take the place of a module that is in use, such as `random`.
    while name in sys.modules:
        name += "_"
    loader = _UncachedLoader(name, path)
    module = sys.modules[name] = util.module_from_spec(machinery.ModuleSpec(name, loader))
    module.__file__ = path
    loader.exec_module(module)
    return module


def installed() -> tuple[str, ...]:
    """The folders of the modules that are not the user's own."""
    return (*site.getsitepackages(), site.getusersitepackages(), os.path.dirname(os.__file__))


def find(module: ModuleType, kind: str, name: str | None) -> Any:
    """What `name` names; or else what has a usual name, or is all that the file offers."""
    members = vars(module)
    usual = _USUAL_NAMES.get(kind, [kind])
    for wanted in [name] if name else usual:
        if wanted in members and (name or _can_answer(members[wanted])):
            return members[wanted]
    own = [
        key
        for key, member in members.items()
        if not key.startswith("_")
        and getattr(member, "__module__", None) == module.__name__
        and _can_answer(member)
    ]
    if not name and len(own) == 1:
        return members[own[0]]
    offer = f"it has {', '.join(own)}" if own else "it has no function or class that could answer"
    if name:
        raise UsageError(f"has nothing called {name!r}; {offer}")
    example = f", or name one, as in python:FILE:{own[-1]}" if own else ""
    raise UsageError(f"has nothing called {' or '.join(usual)}; {offer}. Define one{example}")


def check_arguments(agent: Any, settings: Mapping[str, Any]) -> None:
    """Fails if `adapt` could not pass these settings, or a request, to `agent`."""
    settings = dict(settings)
    if is_estimator(agent):
        settings.pop("interval_ms", None)
    if inspect.isclass(agent):
        called, requests = agent, []
    elif is_estimator(agent):
        return
    else:
        called, requests = getattr(agent, "decide", agent), [None]
    try:
        inspect.signature(called).bind(*requests, **settings)
    except ValueError:
        pass  # Compiled code may have no signature.
    except TypeError as error:
        takes = "one request" if requests else "no request"
        raise UsageError(
            f"cannot be called: {error}. {getattr(agent, '__name__', 'It')} is given {takes}, and "
            "the settings that follow the file, as in python:FILE:key=value,key=value"
        ) from None


def _can_answer(member: object) -> bool:
    if inspect.isclass(member):
        return is_estimator(member) or any(name in dir(member) for name in ("decide", "__call__"))
    return callable(member) or hasattr(member, "decide")
