"""The package as a whole."""

import subprocess
import sys


def test_importing_it_loads_nothing_that_starts_a_thread() -> None:
    code = "import linklab, sys; print({'numpy', 'pandas', 'gymnasium'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
