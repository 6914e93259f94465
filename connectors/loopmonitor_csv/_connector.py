"""Read tags from exported files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, cast

from pydantic import Field

from loopmonitor import Connector, Samples, Source, TagInfo, Window
from loopmonitor.exports import Export, ReadOptions, read_export
from loopmonitor_csv._paths import find_files

_Entry = Annotated[str, Field(min_length=1)]


class CsvSettings(ReadOptions):
    path: _Entry | Annotated[list[_Entry], Field(min_length=1)] = Field(
        description="A file, a folder or a glob, or a list of them."
    )


class CsvConnector(Connector):
    name = "csv"
    Settings = CsvSettings
    bounded = True

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._export: Export | None = None

    @classmethod
    def settings_for(cls, target: str) -> dict[str, Any] | None:
        other_kind = "://" in target or target.lower().endswith(".toml") or _is_sqlite(Path(target))
        return None if other_kind else {"path": target}

    def _open(self) -> Export:
        if self._export is None:
            settings = cast(CsvSettings, self.source.settings)
            entries = [settings.path] if isinstance(settings.path, str) else settings.path
            options = settings.model_copy(update={"timezone": settings.timezone or self.source.timezone})
            self._export = read_export(find_files(entries, self.source.folder, self.notes), options)
            self.notes += self._export.notes
            self.warnings += self._export.warnings
        return self._export

    def tags(self) -> Sequence[TagInfo]:
        return self._open().tags

    def read(self, tags: Sequence[str], window: Window) -> Mapping[str, Samples]:
        samples = self._open().samples
        return {tag: samples[tag].within(window) for tag in tags if tag in samples}

    def latest(self) -> float | None:
        return self._open().latest_s

    def close(self) -> None:
        self._export = None


def _is_sqlite(path: Path) -> bool:
    try:
        if not path.is_file():  # reading a pipe would use it up
            return False
        with path.open("rb") as file:
            return file.read(16) == b"SQLite format 3\0"
    except (OSError, ValueError):
        return False
