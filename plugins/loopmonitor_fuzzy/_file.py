"""Reading a file of local models, and the operating point to blend them at."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from loopmonitor import InputError
from loopmonitor.control import Model, ModelSchedule
from loopmonitor.exports import ReadOptions, read_table
from loopmonitor_fuzzy._plan import MOST_VARIABLES, Point

Cell = float | str | None

MOST_ROWS = 500
_MODEL_COLUMNS = ("gain", "lag_s", "dead_time_s")


@dataclass(frozen=True, eq=False)
class LocalModels:
    """The rows that apply, and the point asked for; None when `--at` gave no number."""

    variables: Sequence[str]
    schedule: ModelSchedule
    at: Point | None
    warnings: Sequence[str]


def read_local_models(path: Path, pairs: Sequence[str], options: ReadOptions) -> LocalModels:
    """A column of numbers is blended. A column of text, such as a grade, picks rows when `--at` names it."""
    table = read_table(path, options)
    parameters, others = _columns(path, table)
    rows = [
        i for i in range(len(parameters["gain"])) if any(cells[i] is not None for cells in table.values())
    ]
    if not 0 < len(rows) <= MOST_ROWS:
        raise InputError(f"{path}: has {len(rows)} local models; give from 1 to {MOST_ROWS}")
    asked = _asked(path, pairs, others)
    variables = [name for name, cells in others.items() if _is_numeric(cells, asked.get(name))]
    if not 0 < len(variables) <= MOST_VARIABLES:
        raise InputError(
            f"{path}: needs from 1 to {MOST_VARIABLES} scheduling variables, each a column of numbers, "
            f"and has {len(variables)}"
        )
    for name in (name for name in asked if name not in variables):
        rows = _picked(path, rows, name, others[name], asked[name])
    unused = [name for name in others if name not in variables and name not in asked]
    warnings = [
        f"Column {name!r} holds text and was not used; --at {name}=VALUE picks rows by it." for name in unused
    ]

    first_rows: dict[Point, int] = {}
    for row in rows:
        point = tuple(_number(path, row, name, others[name]) for name in variables)
        if first_rows.setdefault(point, row) != row:
            hint = f"; pick between them with --at {unused[0]}=VALUE" if unused else ""
            raise InputError(
                f"{path}: data rows {first_rows[point] + 1} and {row + 1} are at the same point{hint}"
            )
    try:
        schedule = ModelSchedule(list(first_rows), [_model(path, row, parameters) for row in rows])
    except ValueError as error:
        raise InputError(f"{path}: the local models cannot be blended: {error}") from None
    return LocalModels(variables, schedule, _point(variables, asked), warnings)


def _columns(
    path: Path, table: Mapping[str, list[Cell]]
) -> tuple[dict[str, list[Cell]], dict[str, list[Cell]]]:
    """The model's columns by their proper names, and the others that hold anything."""
    # "Dead time (s)" is dead_time_s.
    plain = {name: "_".join(re.findall(r"[^\W_]+", name.lower())) for name in table}
    parameters = {plain[name]: cells for name, cells in table.items() if plain[name] in _MODEL_COLUMNS}
    if missing := [name for name in _MODEL_COLUMNS if name not in parameters]:
        raise InputError(
            f"{path}: has no column {missing[0]!r}; it needs gain, lag_s, dead_time_s and a column for each "
            f"scheduling variable, and has {', '.join(list(table)[:12])}"
        )
    others = {name: cells for name, cells in table.items() if plain[name] not in _MODEL_COLUMNS}
    return parameters, {
        name: cells for name, cells in others.items() if any(cell is not None for cell in cells)
    }


def _asked(path: Path, pairs: Sequence[str], columns: Mapping[str, list[Cell]]) -> dict[str, str]:
    spellings = {name.lower(): name for name in columns} | {name: name for name in columns}
    asked: dict[str, str] = {}
    for pair in (part for text in pairs for part in (text.split(",") if text.count("=") > 1 else [text])):
        given, equals, value = (part.strip() for part in pair.rpartition("="))
        if not (given and equals and value):
            raise InputError(f"--at {pair}: write it as NAME=VALUE")
        name = spellings.get(given) or spellings.get(given.lower())
        if name is None:
            raise InputError(
                f"--at {pair}: {path} has no such variable; it has {', '.join(columns) or 'none'}"
            )
        if name in asked:
            raise InputError(f"--at gives {name} twice")
        asked[name] = value
    return asked


def _is_numeric(cells: Sequence[Cell], asked: str | None) -> bool:
    """One number is enough, so that a mistyped cell is reported and does not turn its column into a label."""
    return asked not in [cell for cell in cells if isinstance(cell, str)] and any(
        isinstance(cell, float | int) for cell in cells
    )


def _picked(path: Path, rows: Sequence[int], name: str, cells: Sequence[Cell], wanted: str) -> list[int]:
    if kept := [row for row in rows if str(cells[row]).lower() == wanted.lower()]:
        return kept
    known = ", ".join(dict.fromkeys(str(cells[row]) for row in rows))
    raise InputError(
        f"--at {name}={wanted}: {path} has no such row; text cannot be blended, so choose from {known}"
    )


def _number(path: Path, row: int, name: str, cells: Sequence[Cell]) -> float:
    cell = cells[row]
    if cell is None or isinstance(cell, str) or not abs(cell) <= 1e12:
        found = "is empty" if cell is None else f"holds {cell!r}" if isinstance(cell, str) else "is over 1e12"
        raise InputError(f"{path}: data row {row + 1}, column {name!r}: needs a number, and {found}")
    return float(cell)


def _model(path: Path, row: int, columns: Mapping[str, list[Cell]]) -> Model:
    integrating = columns["lag_s"][row] is None
    gain, lag_s, dead_time_s = (
        0.0 if integrating and name == "lag_s" else _number(path, row, name, columns[name])
        for name in _MODEL_COLUMNS
    )
    if abs(gain) < 1e-12 or any(time and time < 1e-6 for time in (lag_s, dead_time_s)):
        raise InputError(
            f"{path}: data row {row + 1}: gain must not be zero, and each time must be 0 or at least 1e-6"
        )
    return Model(gain, [lag_s], dead_time_s, integrating=integrating)


def _point(variables: Sequence[str], asked: Mapping[str, str]) -> Point | None:
    if not any(name in asked for name in variables):
        return None
    point = []
    for name in variables:
        if name not in asked:
            raise InputError(f"--at {name}=VALUE is missing; the file is scheduled on {', '.join(variables)}")
        try:
            point.append(float(asked[name]))
        except ValueError:
            point.append(math.nan)
        if not math.isfinite(point[-1]):
            raise InputError(f"--at {name}={asked[name]}: the value must be a finite number")
    return tuple(point)
