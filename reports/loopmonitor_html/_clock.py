"""Times as the plant's clock shows them."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo


@dataclass(frozen=True)
class Clock:
    timezone: str | None
    """None for a record with elapsed time only."""

    def day(self, moment: datetime) -> str:
        local = moment.astimezone(ZoneInfo(self.timezone or "UTC"))
        return f"{local.day} {local:%b %Y}"

    def minute(self, moment: datetime) -> str:
        return f"{self.day(moment)}, {moment.astimezone(ZoneInfo(self.timezone or 'UTC')):%H:%M}"

    def axis(self, first_s: float, last_s: float) -> dict[str, object]:
        """How the chart script is to show the seconds from `first_s` to `last_s`."""
        if self.timezone is None:
            length_s = last_s - first_s
            unit, size = ("h", 3600) if length_s > 21600 else ("min", 60) if length_s > 1200 else ("s", 1)
            return {"kind": "elapsed", "size": size, "label": f"Elapsed time ({unit})"}
        # One offset for the whole axis: otherwise the trend would fold back when the clocks do.
        epoch, zone = datetime(1970, 1, 1, tzinfo=UTC), ZoneInfo(self.timezone)
        first, last = ((epoch + timedelta(seconds=t)).astimezone(zone) for t in (first_s, last_s))
        label = self.timezone if first.utcoffset() == last.utcoffset() else f"UTC{last:%z} throughout"
        return {
            "kind": "date",
            "offset": (last.utcoffset() or timedelta()).total_seconds(),
            "label": f"Time ({label})",
        }
