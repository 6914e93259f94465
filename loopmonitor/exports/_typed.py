"""Tables whose columns have types already: Parquet files and DataFrames."""

from __future__ import annotations

from typing import IO, Any, Literal

import pyarrow as pa
import pyarrow.compute as pc

from loopmonitor.exports._grid import Array, Column, Grid
from loopmonitor.exports._reading import MAX_CELLS, MAX_COLUMNS, Reading
from loopmonitor.exports._words import clean

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def parquet_grid(stream: IO[bytes], reading: Reading) -> Grid:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(stream)
        reading.limit(file.metadata.num_columns, MAX_COLUMNS, "columns")
        reading.limit(file.metadata.num_rows * file.metadata.num_columns, MAX_CELLS, "cells")
        table = file.read(use_threads=False)
        table.validate(full=True)
        names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
        return _grid(list(zip(names, table.columns, strict=True)), table.num_rows, reading)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise reading.error(f"the Parquet file is damaged ({str(error)[:200].strip()!r})") from None


def frame_grid(frame: Any, reading: Reading) -> Grid:
    """An index that holds times or has a name counts as a column."""
    if getattr(frame, "ndim", None) != 2 or not hasattr(frame, "index"):
        raise reading.error(f"a pandas DataFrame is needed, not a {type(frame).__name__}")
    columns = []
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if hasattr(values, "to_timestamp"):  # periods
            values = values.to_timestamp()
        if name is not None or values.dtype.kind not in "iu":
            columns.append((str(name or ("time" if values.dtype.kind in "Mmf" else "")), _arrow(values)))
    for key, values in frame.items():
        name = ".".join(str(part) for part in key if part != "") if isinstance(key, tuple) else str(key)
        columns.append((name, _arrow(values)))
    return _grid(columns, len(frame), reading)


def _arrow(values: Any) -> Array:
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # numbers and text in one column
        blank = values.isna().tolist()
        array = pa.array([None if gone else str(value) for value, gone in zip(values, blank, strict=True)])
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def _grid(columns: list[tuple[str, Array]], rows: int, reading: Reading) -> Grid:
    if not rows or not columns:
        raise reading.error("the table has no rows of data")
    reading.note(f"{rows:,} rows of {len(columns):,} columns.")
    typed = [_column(clean(name), array) for name, array in columns if not pa.types.is_nested(array.type)]
    return Grid(typed, rows, decimal=reading.options.decimal)


def _column(name: str, array: Array) -> Column:
    if pa.types.is_dictionary(array.type):
        array = array.cast(array.type.value_type)
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("ms"))
    kind = array.type
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        clock: Literal["utc", "wall", "elapsed"]
        clock = "elapsed" if pa.types.is_duration(kind) else "utc" if kind.tz else "wall"
        ticks = array.cast(pa.int64()).cast(pa.float64(), safe=False)
        return Column(name, pc.round(pc.divide(ticks, _PER_SECOND[kind.unit]), 6).chunks, clock=clock)
    numeric = (
        pa.types.is_floating,
        pa.types.is_integer,
        pa.types.is_boolean,
        pa.types.is_decimal,
        pa.types.is_null,
    )
    if any(test(kind) for test in numeric):
        return Column(name, array.cast(pa.float64(), safe=False).chunks)
    try:
        return Column(name, pc.dictionary_encode(array.cast(pa.string())).chunks)
    except pa.ArrowException:
        return Column(name, [pa.nulls(len(array), pa.float64())])
