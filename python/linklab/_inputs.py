"""Traces and videos as NumPy arrays."""

from __future__ import annotations

import glob
import os
import warnings
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from linklab import _native
from linklab._errors import LabWarning

Floats: TypeAlias = NDArray[np.float64]
LinkKey: TypeAlias = Literal["down", "up", "delay", "up_delay", "loss", "up_loss"]


@dataclass(frozen=True, eq=False)
class Steps:
    """A value that changes in steps and then repeats: `values[i]` holds until `end_s[i]`."""

    end_s: Floats
    values: Floats

    @property
    def start_s(self) -> Floats:
        return np.concatenate([[0.0], self.end_s[:-1]])

    @property
    def duration_s(self) -> Floats:
        return np.diff(self.end_s, prepend=0.0)

    def at(self, time_s: ArrayLike) -> Floats:
        """The value at each of the given times."""
        within = np.mod(np.asarray(time_s, dtype=np.float64), self.end_s[-1])
        values: Floats = self.values[np.searchsorted(self.end_s[:-1], within, side="right")]
        return values


class Trace:
    """A link's capacity over time, from anything that a scenario's `down` takes.

    `Trace("bus.log")`, `Trace("builtin:5g:seed=3")`, `Trace("1Mbit for 40s, 3Mbit for 20s")`.
    `key` names the link's setting to read it for, where a file has several columns. The arrays
    are read-only, since a scenario that is given the trace opens its `source` again.

    Raises ValueError if it cannot be read, and warns where the reading may be wrong.
    """

    source: str
    format: str
    time_s: Floats
    """When each step begins."""
    duration_s: Floats
    rate_kbps: Floats
    """The rate during each step."""
    rtt_ms: Steps | None
    """The round trips, where the recording has them."""
    loss: Steps | None
    opportunities_ms: NDArray[np.int64] | None
    """For a Mahimahi trace, when each 1500-byte packet may leave."""

    def __init__(self, source: str | os.PathLike[str], key: LinkKey | None = None) -> None:
        self.source = spelt(source)
        fields = _warned(_native.open_trace(self.source, key))
        self.format = fields["format"]
        self._rates = rates = _steps(fields["rate_kbps"])
        self.time_s, self.duration_s = _frozen(rates.start_s), _frozen(rates.duration_s)
        self.rate_kbps = rates.values
        self.rtt_ms = fields["rtt_ms"] and _steps(fields["rtt_ms"])
        self.loss = fields["loss"] and _steps(fields["loss"])
        packets = fields["opportunities_ms"]
        self.opportunities_ms = packets and _frozen(np.frombuffer(packets).astype(np.int64))

    @classmethod
    def all(cls, source: str | os.PathLike[str], key: LinkKey | None = None) -> list[Trace]:
        """Every trace of a folder, a glob, a `dataset:` or a file of many, in a stable order."""
        text = spelt(source)
        matches = [] if os.path.exists(source) else sorted(glob.glob(text, recursive=True))
        singles = (one for it in matches or [text] for one in _native.expand_traces(spelt(it)))
        return [cls(single, key) for single in singles]

    @property
    def period_s(self) -> float:
        """The length of one pass. A trace repeats when it ends."""
        return float(self._rates.end_s[-1])

    @property
    def mean_kbps(self) -> float:
        """The mean rate, weighted by time."""
        return float(np.average(self.rate_kbps, weights=self.duration_s))

    def rate_at(self, time_s: ArrayLike) -> Floats:
        """The rate in kbit/s at each of the given times."""
        return self._rates.at(time_s)

    def __str__(self) -> str:
        return self.source

    def __repr__(self) -> str:
        return f"<Trace {self.source!r}: {self.period_s:g} s, mean {self.mean_kbps:.0f} kbit/s>"


class Video:
    """A video's tables, from anything that a scenario's `video` takes.

    `Video("builtin:hd")`, `Video("movie/manifest.mpd")`. The tables are read-only, with a row for
    each chunk and a column for each level, from the lowest.

    Raises ValueError if it cannot be read.
    """

    source: str
    format: str
    chunk_s: float
    """The usual length of a chunk."""
    duration_s: Floats
    """Each chunk's own length."""
    ladder_kbps: Floats
    bytes: NDArray[np.int64]
    vmaf: Floats | None
    ssim_db: Floats | None

    def __init__(self, source: str | os.PathLike[str]) -> None:
        self.source = spelt(source)
        fields = _warned(_native.open_video(self.source))
        self.format, self.chunk_s = fields["format"], fields["chunk_s"]
        self.duration_s = np.frombuffer(fields["duration_s"])
        self.ladder_kbps = np.frombuffer(fields["ladder_kbps"])
        shape = (self.chunks, self.levels)
        self.bytes = _frozen(np.frombuffer(fields["bytes"]).astype(np.int64).reshape(shape))
        self.vmaf = fields["vmaf"] and np.frombuffer(fields["vmaf"]).reshape(shape)
        self.ssim_db = fields["ssim_db"] and np.frombuffer(fields["ssim_db"]).reshape(shape)

    @property
    def chunks(self) -> int:
        return len(self.duration_s)

    @property
    def levels(self) -> int:
        return len(self.ladder_kbps)

    def __str__(self) -> str:
        return self.source

    def __repr__(self) -> str:
        shape = f"{self.chunks} chunks of {self.chunk_s:g} s, {self.levels} levels"
        return f"<Video {self.source!r}: {shape}>"


def spelt(path: str | os.PathLike[str]) -> str:
    """A path as a scenario spells it, with the bytes that are not UTF-8 escaped."""
    return os.fsencode(path).decode(errors="backslashreplace")


def _warned(fields: dict[str, Any]) -> dict[str, Any]:
    for text in fields["warnings"]:
        warnings.warn(_native.printable(text), LabWarning, stacklevel=3)
    return fields


def _steps(arrays: tuple[bytes, bytes]) -> Steps:
    return Steps(np.frombuffer(arrays[0]), np.frombuffer(arrays[1]))


def _frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array
