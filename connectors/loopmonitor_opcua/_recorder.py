"""Keeping the history that a server does not: subscribe, write to a file, and connect again when cut off."""

from __future__ import annotations

import asyncio
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from asyncua import Client, ua

from loopmonitor import InputError, ServiceError, Source, SourceError, TagInfo
from loopmonitor_opcua import _nodes
from loopmonitor_opcua._history import plain_value
from loopmonitor_opcua._recording import TICK_S, RecordingWriter, Row
from loopmonitor_opcua._session import FAILURES, connect, disconnect, explain, may_pass, settings_of

# Recording a whole controller unasked would load it.
_MAX_UNLISTED = 2000
_TIDY_EVERY_S = 3600.0
# Some servers update the time that they show only every second or so.
_CLOCK_SLACK_S = 5.0
_LONGEST_PAUSE_S = 30.0
# A change is published within seconds. One stamped longer ago comes from a device whose clock is wrong.
_LATE_S = 60.0
_OVERFLOW = 0x480


class Stamper:
    """Turns one subscription's notifications into rows, each tag's in order of time.

    A message's own PublishTime is not used, since servers cannot be relied on to fill it in.
    """

    def __init__(self, tags: Sequence[str], ends: Mapping[str, float], interval_s: float) -> None:
        self._tags, self._ends, self._interval_s = tags, ends, interval_s
        self._last: dict[str, float] = {}
        self._sequence: int | None = None
        self.ahead_s = 0.0
        """How far the server's clock is ahead of ours."""
        self.heard_s = 0.0
        """When the server last spoke."""

    def rows(self, message: Any, arrived_s: float) -> list[Row]:
        """Raises ConnectionError if the subscription has ended or lost a message."""
        notifications = message.NotificationData or ()
        if any(isinstance(notification, ua.StatusChangeNotification) for notification in notifications):
            raise ConnectionError("the subscription was lost")
        if notifications:
            # The count starts again at 1 when it overflows.
            if self._sequence is not None and message.SequenceNumber not in (self._sequence + 1, 1):
                raise ConnectionError("a notification was lost")
            self._sequence = message.SequenceNumber
        rows: list[Row] = []
        changes = []
        for item in (item for notification in notifications for item in notification.MonitoredItems or ()):
            tag, value = self._tags[item.ClientHandle], item.Value
            stamp = value.SourceTimestamp or value.ServerTimestamp
            at = stamp.timestamp() - self.ahead_s if stamp else arrived_s
            if tag not in self._last:
                # The first value is dated by its last change, perhaps days ago. We know it from now.
                if at < (start := arrived_s - self._interval_s) or at <= self._ends.get(tag, 0):
                    at = max(start, self._ends.get(tag, 0) + TICK_S)
            else:
                if value.StatusCode is not None and value.StatusCode.value & _OVERFLOW == _OVERFLOW:
                    rows.append((tag, self._last[tag] + TICK_S / 2, None))
                at = max(arrived_s if at < arrived_s - _LATE_S else at, self._last[tag] + TICK_S)
                changes.append(at)
            self._last[tag] = at
            rows.append((tag, at, plain_value(value)))
        # A simulator's time may run ahead of every clock.
        self.heard_s = max(self.heard_s, arrived_s, statistics.median(changes or [0.0]))
        return rows


class Recorder:
    """Records `tags`, or every variable under the source's root if there are none. It only reads."""

    def __init__(self, source: Source, tags: Sequence[str], path: Path, tell: Callable[[str], None]) -> None:
        self._source, self._settings, self._path, self._tell = source, settings_of(source), path, tell
        self._tags = [TagInfo(tag) for tag in tags]
        self._interval_s = min(self._settings.sample_time_s, 1.0)
        self.samples = 0
        self.connections = 0
        self.error: BaseException | None = None

    async def run(self) -> None:
        """Record until cancelled. A wrong setting, a refusal at the first contact or a full disk ends it."""
        with closing(RecordingWriter(self._path)) as writer:
            pause_s, told = self._interval_s, ""
            while True:
                connections = self.connections
                try:
                    await self._record(writer)
                except FAILURES as error:
                    if isinstance(error, ServiceError):
                        raise
                    self.error = explain(self._source, error)
                    # A server that is starting may refuse anything, so once it has worked we keep trying.
                    if not self.connections and not may_pass(error):
                        raise self.error from None
                    if self.connections > connections:
                        pause_s, told = self._interval_s, ""
                    if told != (told := str(self.error)):
                        self._tell(f"{told}. Nothing is recorded until it is back.")
                await asyncio.sleep(pause_s)
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    async def _record(self, writer: RecordingWriter) -> None:
        client = await connect(self._source)
        try:
            inbox: asyncio.Queue[Any] = asyncio.Queue()
            names = await self._subscribe(client, inbox)
            stamper = Stamper(
                names, writer.begin([t for t in self._tags if t.name in names]), self._interval_s
            )
            self.connections += 1
            tidy_at = 0.0
            while True:
                if time.monotonic() >= tidy_at:
                    stamper.ahead_s = await self._clock_error(client)
                    writer.prune(time.time() - 86400 * self._settings.retention_days)
                    tidy_at = time.monotonic() + _TIDY_EVERY_S
                rows = stamper.rows(*await self._next(client, inbox))
                # Where the disk is slower than the server, one write takes all that has queued up.
                while not inbox.empty():
                    rows += stamper.rows(*inbox.get_nowait())
                writer.write(rows, stamper.heard_s)
                self.samples += len(rows)
        finally:
            await disconnect(client)

    async def _clock_error(self, client: Client) -> float:
        """Seconds by which the server's clock is ahead. Few controllers are ever set, and some forget."""
        before = time.time()
        clock = ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime)
        [answer] = await client.uaclient.read_attributes([clock], ua.AttributeIds.Value)
        if not isinstance(theirs := answer.Value.Value, datetime):
            return 0.0
        ahead_s = theirs.timestamp() - time.time()
        if abs(ahead_s) < _CLOCK_SLACK_S + time.time() - before:
            return 0.0
        self._tell(f"The clock of {self._source.name} is out by {ahead_s:+,.0f} s, which is corrected.")
        return ahead_s

    async def _next(self, client: Client, inbox: asyncio.Queue[Any]) -> Any:
        """The next message and when it came. With no change to report, the server sends an empty one."""
        async with asyncio.timeout(self._settings.timeout_s + 5 * self._interval_s):
            while True:
                with suppress(TimeoutError):
                    async with asyncio.timeout(self._interval_s):
                        return await inbox.get()
                await client.check_connection()

    async def _subscribe(self, client: Client, inbox: asyncio.Queue[Any]) -> list[str]:
        """Start the subscription, and return the tags by their handles."""
        self._tags = self._tags or await self._everything(client)
        nodes = await _nodes.resolve(client, [tag.name for tag in self._tags])
        if not nodes:
            raise SourceError("the server has none of the tags to record")
        parameters = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=1000 * self._interval_s,
            RequestedLifetimeCount=int(max(60, 3 * self._settings.timeout_s) / self._interval_s),
            RequestedMaxKeepAliveCount=1,
            MaxNotificationsPerPublish=0,
            PublishingEnabled=True,
        )
        subscription = await client.uaclient.create_subscription(
            parameters, lambda result: inbox.put_nowait((result.NotificationMessage, time.time()))
        )
        requests = [
            ua.MonitoredItemCreateRequest(
                ua.ReadValueId(node, ua.AttributeIds.Value),
                ua.MonitoringMode.Reporting,
                ua.MonitoringParameters(
                    handle, 1000 * self._settings.sample_time_s, QueueSize=100, DiscardOldest=True
                ),
            )
            for handle, node in enumerate(nodes.values())
        ]
        results = await _nodes.in_batches(
            lambda batch: client.uaclient.create_monitored_items(
                ua.CreateMonitoredItemsParameters(
                    subscription.SubscriptionId, ua.TimestampsToReturn.Both, batch
                )
            ),
            requests,
        )
        left_out = [f"{tag.name} (not found)" for tag in self._tags if tag.name not in nodes]
        for tag, result in zip(nodes, results, strict=True):
            if not result.StatusCode.is_good():
                left_out.append(f"{tag} ({result.StatusCode.name})")
        if len(left_out) == len(self._tags):
            raise SourceError(f"the server refused to report any tag, such as {left_out[0]}")
        if left_out:
            self._tell(f"{len(left_out):,} tags are not recorded: {', '.join(left_out[:20])}.")
        self._tell(
            f"Recording {len(self._tags) - len(left_out):,} tags of {self._source.name} to {self._path}."
        )
        return list(nodes)

    async def _everything(self, client: Client) -> list[TagInfo]:
        variables = await _nodes.browse(client, self._settings, self._settings.max_nodes)
        if len(variables) > _MAX_UNLISTED:
            raise InputError(
                f"it has {len(variables):,} tags, and at most {_MAX_UNLISTED:,} are recorded unasked; "
                "list the loops in plant.toml, as `loopmonitor init` does, or set `root`"
            )
        return await _nodes.describe(client, variables)
