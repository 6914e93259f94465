"""The ways in. Arrow is imported only when something is read."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from loopmonitor.exports._export import Export
from loopmonitor.exports._options import ReadOptions
from loopmonitor.exports._reading import Reading

FilePath = str | PathLike[str]


def read_export(path: FilePath | Sequence[FilePath], options: ReadOptions | None = None) -> Export:
    """Read a file, or several as one export. Raises `InputError` with the cause and the option that helps.

    Among several files, sheets or members of an archive, one that cannot be read is only a warning.
    """
    from loopmonitor.exports._files import Collection

    collection = Collection()
    paths = [path] if isinstance(path, str | PathLike) else path
    collection.add_files([Path(each) for each in paths], options or ReadOptions())
    return collection.export()


def read_frame(frame: Any, options: ReadOptions | None = None, name: str = "loop") -> Export:
    """Read a pandas DataFrame in any layout that a file may have. Bare columns make a loop called `name`."""
    from loopmonitor.exports._files import Collection
    from loopmonitor.exports._typed import frame_grid

    reading = Reading("the DataFrame", name, options or ReadOptions())
    collection = Collection()
    collection.add_grid(frame_grid(frame, reading), reading)
    return collection.export()


def read_table(path: FilePath, options: ReadOptions | None = None) -> dict[str, list[float | str | None]]:
    """Read a small table that has no clock, by column. A cell is a number, a text, or None if it is empty."""
    from loopmonitor.exports._files import plain_table

    return plain_table(Path(path), options or ReadOptions())
