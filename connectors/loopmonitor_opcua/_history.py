"""Raw history reads (OPC UA Part 11), paged so that a short answer never passes for the whole.

`Node.read_raw_history` is not used: it stops without a word when a server repeats its continuation point, as
node-opcua does, or cuts a page without giving one, as asyncua's own server does.
"""

from __future__ import annotations

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from asyncua import Client, ua

from loopmonitor import Samples, SourceError, Window
from loopmonitor_opcua._session import FAILURES, may_pass, status_name
from loopmonitor_opcua._settings import OpcUaSettings

Value = float | str | None
Point = tuple[datetime, Value]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TICK = timedelta(microseconds=1)
# A server may send an empty page while it searches. One that sends this many in a row is stuck.
_IDLE_PAGES = 25
_NO_HISTORY = (
    "BadHistoryOperationUnsupported", "BadHistoryOperationInvalid", "BadNodeIdUnknown", "BadNotImplemented",
    "BadNotReadable", "BadNotSupported", "BadServiceUnsupported", "BadUserAccessDenied",
)  # fmt: skip
_TOO_LARGE = ("BadResponseTooLarge", "BadEncodingLimitsExceeded", "BadTcpMessageTooLarge")
_OTHER_STAMP = ("BadTimestampNotSupported", "BadTimestampsToReturnInvalid")


class NoHistory(SourceError):
    """The server will give no history of this node. The message is its status."""


def plain_value(item: Any) -> Value:
    """A DataValue as a number or text; None if its status is not good or it is no scalar."""
    if item.Value is None or (item.StatusCode is not None and item.StatusCode.value & 0xC000_0000):
        return None
    value = item.Value.Value
    if isinstance(value, (int, float)):
        return float(value) if value == value else None
    value = getattr(value, "Text", value)
    return value if isinstance(value, str) else None


def moment(seconds: float) -> datetime:
    return _EPOCH + timedelta(seconds=seconds)


class HistoryReader:
    """Reads one node at a time, and remembers what the server has shown that it needs."""

    def __init__(self, settings: OpcUaSettings) -> None:
        self._limit = settings.max_values
        self._page_size = settings.page_size
        self._stamps = ua.TimestampsToReturn.Source

    async def read(self, client: Client, node: Any, window: Window) -> Samples:
        """The node's samples in `window` and the last one before it. Raises `NoHistory`."""
        start = moment(window.start_s or 0.0)
        end = datetime.now(UTC) + timedelta(days=1) if window.end_s is None else moment(window.end_s)
        points = await self._between(client, node, start, end) if start < end else []
        if not any(time == start for time, _ in points):
            points = await self.last_before(client, node, start) + points
        times, values = [time.timestamp() for time, _ in points], [value for _, value in points]
        return Samples.from_values(times, values).within(window)

    async def last_before(self, client: Client, node: Any, time: datetime) -> list[Point]:
        """The newest point up to `time`, if any. Servers ignore ReturnBounds, but all read backwards."""
        details, token = _details(time, _EPOCH, 1), None
        if time <= _EPOCH:
            return []
        for _ in range(_IDLE_PAGES):
            points, token = await self._page(client, node, details, token)
            if points or not token:
                break
        await self._release(client, node, details, token)
        if token and not points:
            raise _cut_short(node, f"{_IDLE_PAGES} pages in a row were empty")
        return sorted((point for point in points if point[0] <= time), key=lambda point: point[0])[-1:]

    async def _between(self, client: Client, node: Any, start: datetime, end: datetime) -> list[Point]:
        held: dict[Point, None] = {}  # an ordered set, since pages may overlap
        details, token = _details(start, end, self._page_size), None
        newest, idle = start, 0
        try:
            while True:
                try:
                    points, token = await self._page(client, node, details, token)
                except ua.UaStatusCodeError as error:
                    if status_name(error) in _TOO_LARGE and self._page_size >= 4:
                        self._page_size //= 2
                    elif status_name(error) != "BadContinuationPointInvalid" or idle >= _IDLE_PAGES:
                        raise
                    details, token, idle = _details(newest, end, self._page_size), None, idle + 1
                    continue
                before = len(held)
                inside = [point for point in points if start <= point[0] < end]
                held.update(dict.fromkeys(inside))
                newest = max([newest, *(time for time, _ in inside)])
                idle = 0 if len(held) > before else idle + 1
                if len(held) > self._limit:
                    raise _cut_short(node, f"it has more than max_values = {self._limit:,} in the window")
                if token and idle >= _IDLE_PAGES:
                    raise _cut_short(node, f"{_IDLE_PAGES} pages in a row brought nothing new")
                if token:
                    continue
                # No continuation point does not prove the end: ask on from the newest value until
                # that brings nothing.
                if idle and len(points) >= details.NumValuesPerNode and points[-1][0] < end:
                    raise _cut_short(
                        node, f"a full page brought nothing after {newest:%Y-%m-%d %H:%M:%S} UTC"
                    )
                if newest + _TICK >= end or (idle and (newest == details.StartTime or not held)):
                    return list(held)
                details = _details(newest, end, self._page_size)
        except FAILURES as error:
            if not may_pass(error):
                await self._release(client, node, details, token)
            if isinstance(error, NoHistory) and held:
                raise _cut_short(node, f"the server broke off with {error}") from None
            raise

    async def _page(
        self, client: Client, node: Any, details: Any, token: bytes | None
    ) -> tuple[list[Point], Any]:
        try:
            (result,) = await client.uaclient.history_read(self._request(node, details, token))
            if result.StatusCode.name != "BadNoData":
                result.StatusCode.check()  # an uncertain answer is not a whole one either
            items = [
                item
                for item in getattr(result.HistoryData, "DataValues", None) or ()
                if item.StatusCode is None or item.StatusCode.value != ua.StatusCodes.BadBoundNotFound
            ]
            points = [(item.SourceTimestamp or item.ServerTimestamp, plain_value(item)) for item in items]
            if any(time is None for time, _ in points):
                await self._release(client, node, details, result.ContinuationPoint)
                raise ua.UaStatusCodeError(ua.StatusCodes.BadTimestampNotSupported)
        except ua.UaStatusCodeError as error:
            if status_name(error) in _NO_HISTORY:
                raise NoHistory(status_name(error)) from None
            if status_name(error) not in _OTHER_STAMP or self._stamps == ua.TimestampsToReturn.Server:
                raise
            both = self._stamps == ua.TimestampsToReturn.Source
            self._stamps = ua.TimestampsToReturn.Both if both else ua.TimestampsToReturn.Server
            return await self._page(client, node, details, None)
        return points, result.ContinuationPoint

    async def _release(self, client: Client, node: Any, details: Any, token: bytes | None) -> None:
        """A session has few continuation points, so one that is not followed is given back."""
        if token:
            with suppress(ua.UaStatusCodeError):
                await client.uaclient.history_read(self._request(node, details, token, release=True))

    def _request(self, node: Any, details: Any, token: bytes | None, *, release: bool = False) -> Any:
        return ua.HistoryReadParameters(
            HistoryReadDetails=details,
            TimestampsToReturn=self._stamps,
            ReleaseContinuationPoints=release,
            NodesToRead=[ua.HistoryReadValueId(NodeId=node, ContinuationPoint=token)],
        )


def _details(start: datetime, end: datetime, count: int) -> Any:
    # The count is never 0, "no limit", which some servers answer with empty pages for ever.
    return ua.ReadRawModifiedDetails(
        IsReadModified=False, StartTime=start, EndTime=end, NumValuesPerNode=count, ReturnBounds=False
    )


def _cut_short(node: Any, cause: str) -> SourceError:
    return SourceError(f"the history of {node.to_string()} was cut short: {cause}")
