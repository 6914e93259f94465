"""Writes an audit as audit.json, loops.csv and loops.xlsx."""

from __future__ import annotations

from typing import TYPE_CHECKING

from loopmonitor import hookimpl

if TYPE_CHECKING:
    from loopmonitor import Reporter

__all__ = ["register_reporters"]


@hookimpl
def register_reporters() -> list[Reporter]:
    from loopmonitor import Reporter
    from loopmonitor_tables._write import write_csv, write_json, write_xlsx

    # Three reporters, so that a workbook left open in Excel does not cost the other files.
    return [
        Reporter("json", write_json, attachable=True),
        Reporter("csv", write_csv, attachable=True),
        Reporter("xlsx", write_xlsx, attachable=True),
    ]
