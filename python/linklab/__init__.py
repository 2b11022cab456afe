"""LinkLab: a packet-level network emulator and lab for adaptive video and real-time media.

`run` plays a scenario, with Python agents if you like, and returns its rows. `load` opens a run
folder, and `Trace` and `Video` open inputs. Gymnasium knows `linklab/Video-v0` and
`linklab/Call-v0` once this package is imported.

    rows = linklab.run("3g", engine="sim", set={"flow.movie.abr": ["bba", lambda request: 0]})
"""

# The `lab` command starts here too, and must have one thread to enter a user namespace. NumPy
# starts more, so whatever imports it is loaded on first use.

from __future__ import annotations

import importlib

from linklab._errors import LabWarning, RunError
from linklab._hook import after_import
from linklab._native import __version__

TYPE_CHECKING = False
if TYPE_CHECKING:
    from linklab._folder import Run, load
    from linklab._inputs import Steps, Trace, Video
    from linklab._run import run

__all__ = ["LabWarning", "Run", "RunError", "Steps", "Trace", "Video", "__version__", "load", "run"]

_MODULE_OF = {
    "Run": "_folder",
    "Steps": "_inputs",
    "Trace": "_inputs",
    "Video": "_inputs",
    "load": "_folder",
    "run": "_run",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'linklab' has no attribute {name!r}")
        return getattr(importlib.import_module(f"linklab.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__


after_import("gymnasium", lambda: importlib.import_module("linklab._registry").register())
