"""Find the header among a file's first rows: below titles and notes, above units and descriptions."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

from loopmonitor._discovery import squash
from loopmonitor.exports import _words
from loopmonitor.exports._words import Kind, is_known, kind_of

Row = Sequence[str]

COLUMNS_SEEN = 48
_SURELY_DATA = 10  # rows in a run, more than any preamble has
_TAG_LIKE = re.compile(r"(?=.*\d)(?=.*[^\W\d_])\S{3,}")


@dataclass(frozen=True)
class Header:
    line: int | None
    """The row of names, from 0; None in a file that has none."""
    first_data: int
    names: Row = ()
    groups: Row = ()
    """A row above the names, whose cells each stand over several columns."""
    units: Row = ()
    descriptions: Row = ()


def find_header(rows: Sequence[Row], given: int | None) -> Header | None:
    """The header of cleaned `rows`, with the names in row `given` if that is known. None with no data."""
    kinds = [[kind_of(cell) for cell in row[:COLUMNS_SEEN]] for row in rows]
    start = 0 if given is None else given + 1
    data = [False] * start + _data_rows(rows[start:], kinds[start:])
    if given is not None:
        return (
            _describe(rows, [given, *range(start, data.index(True))], given, data.index(True))
            if any(data)
            else None
        )

    best: tuple[int, list[int], int | None, int] | None = None
    above: list[int] = []
    for is_data, run in groupby((i for i, row in enumerate(rows) if any(row)), key=data.__getitem__):
        lines = list(run)
        if not is_data:
            above = lines
            continue
        scores = {line: _score(rows[line], kinds[line]) for line in above}
        line = max(scores, key=scores.__getitem__, default=None)
        score = 0 if line is None else scores[line]
        if best is None or score > best[0]:
            best = score, above, line, lines[0]
        if len(lines) >= _SURELY_DATA:
            break
    return None if best is None else _describe(rows, *best[1:])


def _data_rows(rows: Sequence[Row], kinds: Sequence[Sequence[Kind]]) -> list[bool]:
    """Rows with a time where the table has its times; failing that, with numbers where it has numbers."""
    count = Counter(place for row in kinds for place in enumerate(row))
    most = {
        kind: max((n for (_, k), n in count.items() if k == kind), default=0) for kind in ("stamp", "number")
    }
    kind = "stamp" if most["stamp"] > 0.5 * most["number"] else "number"
    keys = sorted(column for (column, k), n in count.items() if k == kind and n > 0.3 * most[kind])
    found = []
    for row, row_kinds in zip(rows, kinds, strict=True):
        cells = [row_kinds[column] for column in keys if column < len(row) and row[column]]
        if kind == "stamp":
            found.append("stamp" in cells)
        else:  # `t,101,102` is a header
            named = bool(cells) and squash(_words.split_units(row[0])[0]) in _words.TIME
            found.append(
                bool(cells)
                and not named
                and "number" in cells
                and (cells[0] == "number" or 2 * cells.count("number") > len(cells))
            )
    return found


def _score(row: Row, kinds: Sequence[Kind]) -> int:
    texts = [cell for cell, kind in zip(row, kinds, strict=False) if kind == "text"]
    distinct = set(texts)
    known = sum(map(is_known, texts))
    return (
        len(distinct) + 3 * known + sum(bool(_TAG_LIKE.fullmatch(cell[:80])) for cell in distinct)
        if sum(map(bool, row)) > 1 or known
        else min(len(distinct), 1)
    )


def _describe(rows: Sequence[Row], block: Sequence[int], line: int | None, first_data: int) -> Header:
    if line is None:
        return Header(None, first_data)
    names = [re.sub(r"^[#;%*]+\s*", "", rows[line][0]), *rows[line][1:]] if rows[line] else []
    units: Row = ()
    descriptions: Row = ()
    others = []
    for i in block:
        row = rows[i]
        cells = [cell for cell in row[:COLUMNS_SEEN] if cell]
        if i == line or not cells or (i and rows[i - 1][:1] == ["#TYPES"]):
            continue
        label = squash(row[0])
        unit_like = sum(bool(_words.UNIT.fullmatch(cell.strip("[]() "))) for cell in cells)
        if label in _words.UNITS or (i > line and 2 * unit_like >= len(cells)):
            units = units or [cell.strip("[]() ") for cell in row]
        elif label in _words.DESCRIPTION:
            descriptions = row
        elif i < line:
            others.append(row)
        elif len(row) >= len(names) - 1 and len(cells) > 1 and all(kind_of(cell) == "text" for cell in cells):
            descriptions = descriptions or row
    groups = max(reversed(others), key=_tag_count, default=())
    return Header(line, first_data, names, groups, units, descriptions)


def _tag_count(row: Row) -> int:
    return sum(is_known(cell) + bool(_TAG_LIKE.fullmatch(cell[:80])) for cell in row[:COLUMNS_SEEN])
