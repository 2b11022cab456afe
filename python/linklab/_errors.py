"""What the package raises and warns with, beside Python's own."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    import pandas


class RunError(RuntimeError):
    """Some cells failed. `rows` has the whole run, with each failure in its `error` column."""

    __module__ = "linklab"
    rows: pandas.DataFrame


class LabWarning(UserWarning):
    """Something that bears on the figures, which `lab` would print as a warning."""

    __module__ = "linklab"
