"""A run folder as DataFrames."""

from __future__ import annotations

import json
import operator
import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, SupportsIndex

import pandas as pd

from linklab import _native

# Earlier versions may read a number's last bit wrongly unless told, and later ones warn if told.
_IS_OLD_PANDAS = [int(part) for part in pd.__version__.split(".")[:2]] < [3, 1]
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _IS_OLD_PANDAS else {}


class Run:
    """A run folder, whether `lab run` or `linklab.run` wrote it. `linklab.load` opens one."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = _native.Folder(folder)

    @property
    def path(self) -> Path:
        return self._folder.path()

    @property
    def manifest(self) -> dict[str, Any]:
        """What `run.json` holds: the scenario as it ran, the version, and its files' hashes."""
        return dict(json.loads(self._folder.manifest()))

    @cached_property
    def rows(self) -> pd.DataFrame:
        """A row for each flow of each cell: the fields of `results.jsonl`, and the matrix keys."""
        records = [json.loads(line) for line in self._folder.rows()]
        rows = pd.DataFrame.from_records([{**row, **row["cell"]} for row in records])
        for name, column in rows.items():
            # A figure that no cell could measure is still a column of numbers.
            if column.isna().all():
                rows[name] = column.astype(float)
        rows.attrs["folder"] = str(self.path)
        return rows

    def series(
        self,
        row: SupportsIndex | pd.Series[Any] | Mapping[str, Any] | pd.DataFrame | None = None,
        field: str = "series",
    ) -> pd.DataFrame:
        """The series of one row, given as itself or by its number.

        For several rows, or by default for all, their series are stacked, with `cell_index`,
        `flow`, `agent`, `repeat` and the matrix keys in front. `field` names the file: `series`,
        `link_series`, `traffic_series`, `decision_series`, or `links.NAME.series`.
        """
        if row is None or isinstance(row, pd.DataFrame):
            return self._stacked(self.rows if row is None else row, field)
        chosen = row if isinstance(row, pd.Series | Mapping) else self._numbered(row)
        path = _path_in(chosen, field)
        if path is None:
            why = chosen.get("error")
            advice = f"its cell failed: {why}" if isinstance(why, str) else self._fields()
            raise ValueError(f"this row has no {field}; {advice}")
        return _read(path)

    def summary(self) -> str:
        """The tables and cautions that `lab run` ends with."""
        return _native.printable("\n\n".join(self._folder.summary()))

    def report(self) -> Path:
        """Writes `report.html` from what the folder holds now, and returns its path."""
        return self._folder.write_report()

    def __repr__(self) -> str:
        return f"linklab.load({str(self.path)!r})"

    def __reduce__(self) -> tuple[type[Run], tuple[Path]]:
        return Run, (self.path,)

    def _numbered(self, number: SupportsIndex) -> pd.Series[Any]:
        return self.rows.iloc[operator.index(number)]

    def _stacked(self, rows: pd.DataFrame, field: str) -> pd.DataFrame:
        parts = []
        for _, row in rows.iterrows():
            if path := _path_in(row, field):
                own = {
                    key: row[key] for key in ("cell_index", "flow", "agent", "repeat") if key in row
                }
                series, labels = _read(path), {**own, **row.get("cell", {})}
                front = {key: [it] * len(series) for key, it in labels.items() if key not in series}
                parts.append(pd.concat([pd.DataFrame(front), series], axis="columns"))
        if not parts:
            raise ValueError(f"none of these rows has a {field}; {self._fields()}")
        return pd.concat([it for it in parts if len(it)] or parts, ignore_index=True)

    def _fields(self) -> str:
        names = [name for name in self.rows.columns if name.endswith("series")]
        return f"the run has {', '.join(names) or 'none'}"


def load(folder: str | os.PathLike[str] | pd.DataFrame) -> Run:
    """Opens a run folder, or the one that rows from `linklab.run` came from.

    It may have been moved or killed, or still be running. Raises ValueError if it is no run folder.
    """
    if not isinstance(folder, pd.DataFrame):
        return Run(folder)
    if "folder" not in folder.attrs:
        raise ValueError("these rows do not say which run they are from; give its folder")
    return Run(folder.attrs["folder"])


def _path_in(row: pd.Series[Any] | Mapping[str, Any], field: str) -> Path | None:
    text = row.get(field)
    if field.startswith("links.") and isinstance(links := row.get("links"), dict):
        link, _, last = field.removeprefix("links.").rpartition(".")
        text = links.get(link, {}).get(last)
    return _native.path_of(text) if isinstance(text, str) else None


def _read(path: Path) -> pd.DataFrame:
    try:
        return pd.DataFrame(pd.read_csv(path, keep_default_na=False, na_values="", **_EXACT_FLOATS))
    except pd.errors.EmptyDataError:
        return pd.DataFrame()
