"""How a column spells time: bounds for a query, and the way back to UTC.

A "stored" time is what the column says, as seconds since 1970. It is UTC unless the clock has a `zone`.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from statistics import median
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from loopmonitor import InputError
from loopmonitor_sql._settings import SqlSettings, TimeFormat

Floats = NDArray[np.float64]

_EPOCH = datetime(1970, 1, 1)
_HOUR, _DAY = 3600, 86400
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T])\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?( ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?))? *")
# A count's ticks in a second, and the seconds from its origin to 1970.
_COUNTS: dict[TimeFormat, tuple[float, int]] = {
    "epoch_s": (1, 0),
    "epoch_ms": (10**3, 0),
    "epoch_us": (10**6, 0),
    "epoch_ns": (10**9, 0),
    "filetime": (10**7, 11_644_473_600),
    "excel": (1 / _DAY, 25_569 * _DAY),
    "julian": (1 / _DAY, 210_866_760_000),
}
# From 1990 to 2100 the counts do not overlap, so a number's size tells which it is.
_PLAUSIBLE_S = (6.3e8, 4.1e9)


class MixedSpelling(Exception):
    """The column spells its times in more than one way, so bounds in the first way may have missed rows."""


@dataclass(frozen=True)
class Clock:
    format: TimeFormat
    zone: str | None = None
    aware: bool = False
    """The column's timestamps carry a zone."""
    spelling: tuple[str, str] | None = None
    """Of text: the mark between date and time, and the offset. None if it varies, or is not known."""

    def __str__(self) -> str:
        return f"{self.format}, {self.zone or ('with its own zone' if self.aware else 'UTC')}"

    def loosened(self) -> Clock:
        return replace(self, spelling=None)

    def stored(self, start_s: float, end_s: float) -> tuple[float, float]:
        """Stored times that enclose a UTC range. Near a clock change they take in both its hours."""
        low, high = self._offsets(start_s), self._offsets(end_s)
        start_s += min(low) - 2 * (max(low) - min(low))
        end_s += max(high) + 2 * (max(high) - min(high))
        if self.format == "iso" and self.spelling is None:  # whole days, which every spelling sorts alike
            reach = 14 * _HOUR if self.aware else 0
            return (start_s - reach) // _DAY * _DAY, ((end_s + reach) // _DAY + 1) * _DAY
        if (
            self.spelling and self.spelling[1][-1:].isdigit()
        ):  # text sorts by its wall clock, summer or winter
            shift = datetime.fromisoformat(f"2000-01-01T00:00{self.spelling[1].strip()}").utcoffset()
            assert shift is not None
            return start_s + shift.total_seconds() - _HOUR, end_s + shift.total_seconds() + _HOUR
        return start_s, end_s

    def _offsets(self, utc_s: float) -> set[float]:
        if self.zone is None:
            return {0.0}
        near = (_moment(utc_s + hours * _HOUR).replace(tzinfo=UTC) for hours in (-3, 3))
        return {
            (at.astimezone(ZoneInfo(self.zone)).utcoffset() or timedelta()).total_seconds() for at in near
        }

    def utc(self, stored_s: float) -> float:
        """One stored time in UTC; the later instant, where it could be two."""
        if self.zone is None:
            return stored_s
        return _moment(stored_s).replace(tzinfo=ZoneInfo(self.zone), fold=1).timestamp()

    def repeats(self, start_s: float, end_s: float) -> bool:
        """Whether the clocks may go back in this range of stored times."""
        if self.zone is None:
            return False
        days = np.append(np.arange(start_s - _DAY, end_s + _DAY, 7 * _DAY), end_s + _DAY)
        return bool((np.diff([max(self._offsets(day)) for day in days]) < 0).any())

    def bound(self, stored_s: float) -> Any:
        """A stored time, cut to a whole second, as the parameter of a query."""
        seconds = math.floor(stored_s)
        if self.format == "timestamp":
            return _moment(seconds).replace(tzinfo=UTC if self.aware else None)
        if self.format == "iso":
            if self.spelling is None:
                return _moment(seconds).date().isoformat()
            # Without its zero seconds, a bound also sorts rightly against times that have none.
            return _moment(seconds).isoformat(self.spelling[0]).removesuffix(":00")
        ticks, origin = _COUNTS[self.format]
        return min((seconds + origin) * ticks, 2**63 - 1)

    def decode(self, values: Sequence[Any]) -> Floats:
        """The stored times of what a query returned."""
        try:
            if self.format == "iso" and isinstance(values[0], str):
                return self._decode_text(values)
            if isinstance(values[0], datetime):
                epoch = _EPOCH.replace(tzinfo=values[0].tzinfo and UTC)
                return np.fromiter(((value - epoch).total_seconds() for value in values), float, len(values))
            if self.format == "timestamp":  # the server has turned it into seconds
                return np.fromiter(values, float, len(values))
            ticks, origin = _COUNTS[self.format]
            seconds = np.fromiter(values, float, len(values)) / ticks - origin
            # A count of days, or from 1601, has lost its last digits in floating point.
            return seconds.round(3 if ticks < 1 else 5) if origin else seconds
        except (ValueError, TypeError, KeyError, OverflowError, AttributeError):
            for value in values if len(values) > 1 else ():
                self.decode([value])  # the first that is at fault speaks for itself
            raise InputError(f"the time {str(values[0])[:40]!r} cannot be read as {self.format}") from None

    def _decode_text(self, values: Sequence[str]) -> Floats:
        import pyarrow as pa

        if self.spelling and {_spelling(values[0]), _spelling(values[-1])} - {self.spelling, None}:
            raise MixedSpelling
        try:
            times = pa.array(values, pa.string()).cast(pa.timestamp("us", "UTC" if self.aware else None))
            if not times.null_count:
                return np.frombuffer(times.buffers()[1], np.int64, len(times)) / 1e6
        except pa.ArrowInvalid:
            pass
        return np.array([self._parse(value) for value in values])

    def _parse(self, text: str) -> float:
        """The slow way, for seven decimals, padding, a comma or `UTC`."""
        moment = datetime.fromisoformat(re.sub(r" ?(Z|UTC)$", "Z", text.rstrip()))
        if bool(moment.tzinfo) != self.aware:
            raise InputError(f"some times name a zone and some do not, such as {text!r}")
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _moment(seconds: float) -> datetime:
    return _EPOCH + timedelta(seconds=min(max(seconds, -2e9), 3e10))


def _spelling(text: str) -> tuple[str, str] | None:
    match = _ISO.fullmatch(text)
    return (match[1], match[2] or "") if match else None


def clock_for(
    sample: Sequence[Any], settings: SqlSettings, plant_zone: str, *, in_utc: bool = False
) -> Clock:
    """The clock of a column, from some of its values. `in_utc`: the server converts it to UTC for us."""
    sample = [value for value in sample if value is not None]
    form = settings.time_format or _recognise(sample)
    if sample and isinstance(sample[0], str):
        if form in _COUNTS or not (spellings := {_spelling(str(text)) for text in sample} - {None}):
            raise InputError(
                f"times such as {sample[0][:40]!r} are text that does not sort by time, so no query can be "
                "bounded by them. Convert them in a view, or in a query of your own"
            )
        form, aware = "iso", any(spelling and spelling[1] for spelling in spellings)
        spelling = spellings.pop() if len(spellings) == 1 else None
    else:
        if sample and isinstance(sample[0], datetime) != (form == "timestamp"):
            raise InputError(f"time_format is {form}, but the times look like {str(sample[0])[:40]}")
        aware, spelling = bool(sample and getattr(sample[0], "tzinfo", None)), None
    is_count = form in _COUNTS and form != "excel"
    zone = settings.timezone or plant_zone
    in_utc |= aware or zone == "UTC" or (is_count and not settings.local_epoch)
    return Clock(form, None if in_utc else zone, aware, spelling)


def _recognise(sample: Sequence[Any]) -> TimeFormat:
    if not sample or isinstance(sample[0], datetime):
        return "timestamp"
    if isinstance(sample[0], str):
        return "iso"
    numbers = [float(value) for value in sample if isinstance(value, (int, float, Decimal))]
    middle = median(numbers) if numbers else math.nan
    for form, (ticks, origin) in _COUNTS.items():
        if form != "excel" and _PLAUSIBLE_S[0] < middle / ticks - origin < _PLAUSIBLE_S[1]:
            return form
    if 0 <= middle < 30_000:  # seconds from the start of a run
        return "epoch_s"
    raise InputError(f"cannot tell what a time such as {str(sample[0])[:40]} counts; set `time_format`")


def looks_like_time(value: object) -> bool:
    return isinstance(value, datetime) or (isinstance(value, str) and _spelling(value) is not None)
