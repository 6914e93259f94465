"""Read a file or a DataFrame."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from loopmonitor._data import Samples, TagInfo
from loopmonitor._errors import InputError
from loopmonitor.exports._export import Export
from loopmonitor.exports._options import ReadOptions


def _frame(path: str | Path) -> Any:
    import pandas as pd

    try:
        return pd.read_csv(path)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None


def read_table(path: str | Path, options: ReadOptions | None = None) -> dict[str, list[float | str | None]]:
    """A plain table by column: a number, a text, or None for an empty cell."""
    return {str(k).strip(): [None if x != x else x for x in v.tolist()] for k, v in _frame(path).items()}


def read_export(path: str | Path, options: ReadOptions | None = None) -> Export:
    """Read a file."""
    return read_frame(_frame(path), options, Path(path).stem)


def read_frame(frame: Any, options: ReadOptions | None = None, name: str = "loop") -> Export:
    """Read a DataFrame."""
    import pandas as pd

    options = options or ReadOptions()
    if isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.reset_index()
    clock = frame[options.time or frame.columns[0]]
    elapsed = clock.dtype.kind in "if"
    if not elapsed:
        clock = (pd.to_datetime(clock, utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    time = np.array(clock, dtype=float)
    roles = {getattr(options, r, None) or r: r for r in ("pv", "sp", "op", "mode", "relay", "position")}
    samples = {}
    for key, column in frame.drop(columns=clock.name).items():
        tag = f"{name}.{roles[key].upper()}" if key in roles else str(key)
        if column.dtype.kind in "if":
            samples[tag] = Samples(time, np.array(column, dtype=float), elapsed=elapsed)
        else:
            samples[tag] = Samples.from_values(time, column)
    return Export(samples, [TagInfo(tag) for tag in samples])
