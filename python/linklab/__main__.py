"""The `lab` command, which is also `python -m linklab`."""

import os
import signal
import sys

from linklab import _native


def main(script: str | None = None) -> int:
    """Runs `lab` on `sys.argv`. `script` is the file that starts it, if that is not the first."""
    # Python's own choices would keep Ctrl-C from `lab`, and pass on to the programs it starts.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    os.environ.setdefault("LAB_PYTHON", sys.executable)
    return _native.main(script or os.path.realpath(sys.argv[0]), sys.argv)


def _installed_script() -> str | None:
    from importlib import metadata

    try:
        files = metadata.files("linklab") or []
    except metadata.PackageNotFoundError:
        return None
    return next((str(file.locate()) for file in files if file.name == "lab"), None)


if __name__ == "__main__":
    sys.argv[0] = "lab"
    sys.exit(main(_installed_script() or __file__))
