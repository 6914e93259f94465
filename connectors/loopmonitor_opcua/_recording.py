"""The recorder's file: an SQLite database of two tables, which the `sql` connector reads too.

A row with neither value nor text is a bad sample or the start of a gap. While the recorder runs, every tag
ends in such a row, which each write moves forward. So however the recorder ends, even by a power cut, the
file already says where its knowledge stops.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from loopmonitor import InputError, LoopMonitorError, Samples, ServiceError, SourceError, TagInfo, Window

Row = tuple[str, float, float | str | None]
"""A tag, UTC seconds since 1970, and a value."""

_SCHEMA = """
CREATE TABLE IF NOT EXISTS recorded_tags (
    id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, path TEXT, description TEXT, units TEXT
);
CREATE TABLE IF NOT EXISTS recorded_samples (
    tag_id INTEGER NOT NULL REFERENCES recorded_tags, time REAL NOT NULL, value REAL, text TEXT,
    PRIMARY KEY (tag_id, time)
) WITHOUT ROWID;
"""
_ENDS = "SELECT name, (SELECT max(time) FROM recorded_samples WHERE tag_id = id) AS time FROM recorded_tags"
TICK_S = 0.001
"""How far after a row the next one is put, where it has no time of its own."""


@contextmanager
def _explained(kind: type[LoopMonitorError], place: str) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise kind(f"{place}: {error}") from None


class RecordingWriter:
    def __init__(self, path: Path) -> None:
        self._place = f"{path}: cannot be written"
        self._ids: dict[str, int] = {}
        self._newest: dict[int, float] = {}
        self._open_ends: dict[int, float] = {}
        with _explained(ServiceError, self._place):
            self._db = sqlite3.connect(path, timeout=30)
            tables = {name for (name,) in self._db.execute("SELECT name FROM sqlite_master")}
            if tables and "recorded_tags" not in tables:
                self._db.close()
                raise InputError(
                    f"{path} is a database, but no recording; give the recorder a file of its own"
                )
            self._db.execute("PRAGMA journal_mode = WAL")  # audits read while the recorder writes
            self._db.execute("PRAGMA synchronous = NORMAL")
            self._db.executescript(_SCHEMA)

    def begin(self, tags: Sequence[TagInfo]) -> dict[str, float]:
        """Start on a new connection, and return where each tag's record ends. Those ends mark the outage."""
        self._newest, self._open_ends = {}, {}
        with _explained(ServiceError, self._place), self._db:
            self._db.executemany(
                "INSERT INTO recorded_tags (name, path, description, units) VALUES (?, ?, ?, ?) ON CONFLICT "
                "(name) DO UPDATE SET path = excluded.path, description = excluded.description, "
                "units = excluded.units WHERE excluded.path != ''",
                [(tag.name, tag.path, tag.description, tag.units) for tag in tags],
            )
            self._ids = dict(self._db.execute("SELECT name, id FROM recorded_tags"))
            return {name: time for name, time in self._db.execute(_ENDS) if time is not None}

    def write(self, rows: Sequence[Row], heard_s: float) -> None:
        """Add samples, and note that every tag was known to hold its last value until `heard_s`."""
        samples = []
        for tag, time, value in rows:
            key = self._ids[tag]
            self._newest[key] = max(time, self._newest.get(key, time))
            samples.append((key, time, None, value) if isinstance(value, str) else (key, time, value, None))
        ends = {key: max(time, heard_s) + TICK_S for key, time in self._newest.items()}
        with _explained(ServiceError, self._place), self._db:
            self._db.executemany(
                "DELETE FROM recorded_samples "
                "WHERE tag_id = ? AND time = ? AND coalesce(value, text) IS NULL",
                self._open_ends.items(),
            )
            self._db.executemany("INSERT OR REPLACE INTO recorded_samples VALUES (?, ?, ?, ?)", samples)
            self._db.executemany(
                "INSERT OR IGNORE INTO recorded_samples VALUES (?, ?, NULL, NULL)", ends.items()
            )
        self._open_ends = ends

    def prune(self, before_s: float) -> None:
        """Delete what is older, but for each tag's last sample, which says how the kept time began."""
        with _explained(ServiceError, self._place), self._db:
            self._db.executemany(
                "DELETE FROM recorded_samples WHERE tag_id = :key AND time < "
                "(SELECT max(time) FROM recorded_samples WHERE tag_id = :key AND time <= :before)",
                [{"key": key, "before": before_s} for key in self._ids.values()],
            )

    def close(self) -> None:
        self._db.close()


class RecordingReader:
    def __init__(self, source: str, path: Path) -> None:
        self._place = f"Source {source} ({path})"
        if not path.is_file():
            raise SourceError(f"{self._place}: nothing is recorded yet; run `loopmonitor opcua record`")
        with _explained(SourceError, self._place):
            self._db = sqlite3.connect(path, timeout=30, check_same_thread=False)
            self._db.execute("PRAGMA query_only = ON")

    def tags(self) -> list[TagInfo]:
        with _explained(SourceError, self._place):
            rows = self._db.execute("SELECT name, description, units, path FROM recorded_tags ORDER BY id")
            return [TagInfo(name, description, units, path=path) for name, description, units, path in rows]

    def read(self, tags: Sequence[str], window: Window) -> Mapping[str, Samples]:
        bounds = {
            "start": window.start_s or 0.0,
            "end": float("inf") if window.end_s is None else window.end_s,
        }
        found = {}
        with _explained(SourceError, self._place):
            ids = dict(self._db.execute("SELECT name, id FROM recorded_tags"))
            for tag in filter(ids.__contains__, tags):
                rows = self._db.execute(
                    "SELECT time, coalesce(value, text) FROM recorded_samples WHERE tag_id = :key "
                    "AND time < :end AND time >= (SELECT coalesce(max(time), :start) FROM recorded_samples "
                    "WHERE tag_id = :key AND time <= :start)",
                    {"key": ids[tag], **bounds},
                ).fetchall()
                found[tag] = Samples.from_values(
                    [row[0] for row in rows], (row[1] for row in rows), stepped=True
                )
        return found

    def latest(self) -> float | None:
        with _explained(SourceError, self._place):
            return self._db.execute(f"SELECT max(time) FROM ({_ENDS})").fetchone()[0]

    def close(self) -> None:
        self._db.close()
