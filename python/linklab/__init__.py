"""LinkLab: a packet-level network emulator and lab for adaptive video and real-time media."""

# The `lab` command starts here too, and must have one thread to enter a user namespace. NumPy
# starts more, so nothing that this file imports may import it.

from linklab._native import __version__

__all__ = ["__version__"]
