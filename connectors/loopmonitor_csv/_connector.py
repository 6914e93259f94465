"""Read tags from files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, cast

from loopmonitor import Connector, Samples, TagInfo, Window
from loopmonitor.exports import Export, ReadOptions, read_export


class CsvSettings(ReadOptions):
    path: str | list[str]


class CsvConnector(Connector):
    name = "csv"
    Settings = CsvSettings
    bounded = True

    @classmethod
    def settings_for(cls, target: str) -> dict[str, Any] | None:
        return None if "://" in target or target.endswith(".toml") else {"path": target}

    @cached_property
    def _exports(self) -> list[Export]:
        settings = cast(CsvSettings, self.source.settings)
        paths = [
            self.source.folder / p
            for p in ([settings.path] if isinstance(settings.path, str) else settings.path)
        ]
        return [read_export(f, settings) for p in paths for f in (sorted(p.iterdir()) if p.is_dir() else [p])]

    def tags(self) -> Sequence[TagInfo]:
        return [tag for export in self._exports for tag in export.tags]

    def read(self, tags: Sequence[str], window: Window) -> Mapping[str, Samples]:
        return {t: e.samples[t].within(window) for e in self._exports for t in tags if t in e.samples}
