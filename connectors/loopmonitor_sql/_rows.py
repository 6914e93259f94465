"""From the rows of a query to each tag's `Samples`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from loopmonitor import InputError, Samples
from loopmonitor.exports import QualityScheme, good_quality, local_to_utc
from loopmonitor_sql._clock import Clock, Floats

Codes = NDArray[np.int32]

_FLAGS = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class Block:
    """Some rows as arrays. `tag` indexes the tags that were asked for, and `time` is stored time."""

    tag: Codes
    time: Floats
    value: Floats
    state: Codes | None
    order: Floats | None

    def take(self, index: NDArray[Any] | slice) -> Block:
        state = None if self.state is None else self.state[index]
        order = None if self.order is None else self.order[index]
        return Block(self.tag[index], self.time[index], self.value[index], state, order)


def fold(key: object) -> str:
    """A name as a database that ignores case and padding compares it."""
    return str(key).strip().casefold()


class TagCodes(dict[Any, int]):
    """The index of each tag by its key in the table. -1 for a row that nobody asked for."""

    def __init__(self, keys: Mapping[Any, int]) -> None:
        super().__init__(keys)
        self._folded = {fold(key): code for key, code in keys.items()}

    def __missing__(self, key: object) -> int:
        self[key] = self._folded.get(fold(key), -1)
        return self[key]

    def of(self, keys: Sequence[Any]) -> Codes:
        if keys[0] == keys[-1] and keys.count(keys[0]) == len(keys):  # as rows come from an index
            return np.full(len(keys), self[keys[0]], np.int32)
        return np.fromiter(map(self.__getitem__, keys), np.int32, len(keys))


class Collector:
    """The rows of one read."""

    def __init__(self, tags: Sequence[str]) -> None:
        self.tags = tags
        self.rows = 0
        self.misplaced = 0
        """Rows whose local time could not be turned into UTC."""
        self.unknown_codes: set[Any] = set()
        """Qualities that no scheme explains."""
        self._parts: dict[int, list[Block]] = defaultdict(list)
        self._states: dict[str, int] = {}

    def block(
        self, tag: Codes, columns: Mapping[str, Sequence[Any]], time: Floats, scheme: QualityScheme | None
    ) -> Block:
        """Decode columns, given by role. The block counts only once it is added."""
        value, state = self._decode(columns["value"])
        for role in ("integer", "text"):
            if role in columns and len(empty := np.flatnonzero(_is_empty(value, state))):
                value[empty], other = self._decode([columns[role][i] for i in empty.tolist()])
                if other is not None:
                    state = np.full(len(value), -1, np.int32) if state is None else state
                    state[empty] = other
        if "quality" in columns and (bad := bad_rows(columns["quality"], scheme)) is not None:
            value[bad] = np.nan
            if state is not None:
                state[bad] = -1
        self.unknown_codes.update(columns.get("code", ()))
        if "milliseconds" in columns:
            time = time + np.nan_to_num(np.array(columns["milliseconds"], dtype=float)) / 1000
        order = np.array(columns["order"], dtype=float) if "order" in columns else None
        return Block(tag, time, value, state, order)

    def _decode(self, items: Sequence[Any]) -> tuple[Floats, Codes | None]:
        try:
            if not isinstance(items[0], (bytes, list)):
                value = np.fromiter(items, float, len(items))
                value[np.isinf(value)] = np.nan
                return value, None
        except (ValueError, TypeError):
            pass
        try:
            distinct = {item: i for i, item in enumerate(dict.fromkeys(items))}
        except TypeError:  # an array, or JSON
            return self._decode([None if item is None else str(item)[:40] for item in items])
        index = np.fromiter(map(distinct.__getitem__, items), np.intp, len(items))
        numbers, states = zip(*map(self._decode_one, distinct), strict=True)
        return np.array(numbers)[index], np.array(states, np.int32)[index]

    def _decode_one(self, item: Any) -> tuple[float, int]:
        if isinstance(item, bytes):  # BIT(1), or text in a binary column
            item = item[0] if item in (b"\0", b"\1") else item.decode("utf-8", "replace")
        text = "" if item is None else str(float(item) if isinstance(item, (int, Decimal)) else item).strip()
        try:
            number = float(text or "nan")
        except ValueError:
            if text.lower() in _FLAGS:
                return _FLAGS[text.lower()], -1
            return np.nan, self._states.setdefault(text, len(self._states))
        return (number if np.isfinite(number) else np.nan), -1

    def add(self, blocks: Sequence[Block]) -> None:
        """Take in the whole answer to a query."""
        if not blocks:
            return
        block = _joined(blocks)
        self.rows += len(block.tag)
        if (block.tag[1:] < block.tag[:-1]).any():
            small = block.tag.astype(np.int16) if len(self.tags) < 2**15 else block.tag  # sorts by radix
            block = block.take(np.argsort(small, kind="stable"))
        edges = np.searchsorted(block.tag, np.arange(len(self.tags) + 1))
        for code in np.flatnonzero(np.diff(edges)).tolist():
            self._parts[code].append(block.take(slice(edges[code], edges[code + 1])))

    def has(self, code: int) -> bool:
        return code in self._parts

    def samples(self, code: int, clock: Clock, *, stepped: bool) -> Samples:
        """One tag's rows in UTC, oldest first."""
        if not self.has(code):
            return Samples(np.empty(0), np.empty(0), stepped=stepped)
        parts = [self._in_utc(part, clock.zone) for part in self._parts[code]] if clock.zone else None
        block = _joined(parts or self._parts[code])
        if (block.time[1:] < block.time[:-1]).any():
            block = block.take(np.argsort(block.time, kind="stable"))
        if block.state is None or not (used := np.unique(block.state[block.state >= 0])).size:
            return Samples(block.time, block.value, stepped=stepped)
        state = np.where(block.state < 0, -1, np.searchsorted(used, block.state)).astype(np.int32)
        names = list(self._states)
        return Samples(block.time, block.value, state, tuple(names[i] for i in used), stepped=stepped)

    def _in_utc(self, block: Block, zone: str) -> Block:
        if block.order is not None:
            block = block.take(np.argsort(block.order, kind="stable"))
        time = local_to_utc(block.time, zone)
        lost = np.isnan(time)
        kept = Block(block.tag, time, block.value, block.state, None).take(~lost)
        if not lost.any():
            return kept
        self.misplaced += int(lost.sum())
        # A gap from the first of them, so that no value is held across what was left out.
        first = local_to_utc([block.time[lost].min()], zone)
        first = first[np.isfinite(first)]
        return _joined([kept, Block(block.tag[: len(first)], first, first * np.nan, None, None)])


def _is_empty(value: Floats, state: Codes | None) -> NDArray[np.bool_]:
    return np.isnan(value) if state is None else np.isnan(value) & (state < 0)


def bad_rows(qualities: Sequence[Any], scheme: QualityScheme | None) -> NDArray[np.bool_] | None:
    distinct = list(set(qualities))
    try:
        good = dict(zip(distinct, good_quality(np.array(distinct, dtype=object), scheme), strict=True))
    except ValueError as error:
        raise InputError(f'{error}; set `quality`, such as quality = "opc_da", or "ignore"') from None
    return (
        None if all(good.values()) else ~np.fromiter(map(good.__getitem__, qualities), bool, len(qualities))
    )


def _joined(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    state = order = None
    if any(block.state is not None for block in blocks):
        state = np.concatenate(
            [np.full(len(b.tag), -1, np.int32) if b.state is None else b.state for b in blocks]
        )
    if len(orders := [block.order for block in blocks if block.order is not None]) == len(blocks):
        order = np.concatenate(orders)
    tag = np.concatenate([block.tag for block in blocks])
    time, value = np.concatenate([b.time for b in blocks]), np.concatenate([b.value for b in blocks])
    return Block(tag, time, value, state, order)
