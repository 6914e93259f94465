"""The service's one clock, and times as the user reads and writes them."""

from __future__ import annotations

from datetime import datetime, timedelta
from time import time
from zoneinfo import ZoneInfo

from loopmonitor._json import to_datetime
from loopmonitor._window import parse_duration


def now() -> datetime:
    return to_datetime(time())


def clock(moment: datetime, timezone: str) -> str:
    """A time as the plant's clocks show it."""
    return f"{moment.astimezone(ZoneInfo(timezone)):%Y-%m-%d %H:%M}"


def duration(text: str | None) -> timedelta:
    return timedelta(seconds=parse_duration(text) if text else 0)
