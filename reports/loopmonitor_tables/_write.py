"""The three files."""

from __future__ import annotations

import io
import json
import math
from pathlib import Path
from typing import Any

from loopmonitor import Audit, History, Table, atomic_write
from loopmonitor_tables._tables import findings_table, groups_table, loops_table, problems_table

_WIDTHS = {
    "name": 22,
    "description": 28,
    "area": 18,
    "diagnosis": 20,
    "code": 20,
    "summary": 70,
    "action": 70,
    "problem": 140,
}


def write_json(audit: Audit, out: Path, history: History | None) -> list[Path]:
    return [atomic_write(out / "audit.json", json.dumps(audit.to_json(), allow_nan=False) + "\n")]


def write_csv(audit: Audit, out: Path, history: History | None) -> list[Path]:
    return [atomic_write(out / "loops.csv", loops_table(audit).to_csv())]


def write_xlsx(audit: Audit, out: Path, history: History | None) -> list[Path]:
    import xlsxwriter

    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        for table in (loops_table(audit), findings_table(audit), groups_table(audit), problems_table(audit)):
            _add_sheet(book, table)
    return [atomic_write(out / "loops.xlsx", content.getvalue())]


def _add_sheet(book: Any, table: Table) -> None:
    sheet = book.add_worksheet(table.title)
    heading = book.add_format({"bold": True, "bottom": 1, "bg_color": "#EEF1F5"})
    percent = book.add_format({"num_format": "0%"})
    for column, name in enumerate(table.columns):
        share = name == "confidence" or name.endswith("_fraction")
        sheet.set_column(
            column, column, _WIDTHS.get(name, max(len(name) + 4, 12)), percent if share else None
        )
        sheet.write_string(0, column, name, heading)
    for row, cells in enumerate(table.rows, 1):
        for column, cell in enumerate(cells):
            # Never the general `write`, which would turn a tag's name into a formula or a link.
            if isinstance(cell, str):
                sheet.write_string(row, column, cell)
            elif cell is not None and math.isfinite(cell):
                sheet.write_number(row, column, float(f"{cell:.5g}"))
    sheet.freeze_panes(1, list(table.columns).index("name") + 1 if table.title == "Loops" else 0)
    sheet.autofilter(0, 0, len(table.rows), len(table.columns) - 1)
    if "score" in table.columns:
        column = list(table.columns).index("score")
        scale = {
            "type": "3_color_scale",
            "min_color": "#F2A49B",
            "mid_color": "#FBE3A2",
            "max_color": "#B5DFC6",
        }
        for stop, value in (("min", 30), ("mid", 70), ("max", 100)):
            scale |= {f"{stop}_type": "num", f"{stop}_value": str(value)}
        sheet.conditional_format(1, column, len(table.rows), column, scale)
