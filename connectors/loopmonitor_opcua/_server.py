"""Tags and their history, from a live server."""

from __future__ import annotations

import time
from collections.abc import Sequence
from functools import partial
from typing import Any

from asyncua import Client

from loopmonitor import Samples, Source, SourceError, TagInfo, Window
from loopmonitor_opcua import _nodes
from loopmonitor_opcua._history import HistoryReader, NoHistory, moment
from loopmonitor_opcua._session import Session, explain, settings_of

# Looking for the newest sample costs a request a tag, which is cheap only on a small server.
_SMALL_SERVER = 3000
_FRESH_S = 60.0
_RECORD = "Set `recording` and run `loopmonitor opcua record`, or turn history on in the server."


class ServerReader:
    """One session and one request at a time, so that a controller is never crowded."""

    def __init__(self, source: Source, warnings: list[str]) -> None:
        self._source, self._settings, self._warnings = source, settings_of(source), warnings
        self._session = Session(source)
        self._history = HistoryReader(self._settings)
        self._keeps_history = False
        self._doubt = f"No tag of source {source.name} claims to have a history. {_RECORD}"
        # What is known of the nodes holds for one connection only.
        self._client: Client | None = None
        self._variables: list[_nodes.Variable] | None = None
        self._nodes: dict[str, Any] = {}

    def _attach(self, client: Client) -> None:
        if client is not self._client:
            self._client, self._variables, self._nodes = client, None, {}

    async def _browse(self, client: Client, limit: int) -> list[_nodes.Variable]:
        self._attach(client)
        if self._variables is None:
            self._variables = await _nodes.browse(client, self._settings, limit)
        return self._variables

    def tags(self) -> list[TagInfo]:
        async def work(client: Client) -> list[TagInfo]:
            variables = await self._browse(client, self._settings.max_nodes)
            self._keeps_history |= bool(await _nodes.historised(client, [v.node for v in variables]))
            return await _nodes.describe(client, variables)

        tags = self._session.run(work)
        if tags and not self._keeps_history:
            self._warnings.append(self._doubt)
        return tags

    def read(self, tags: Sequence[str], window: Window) -> dict[str, Samples]:
        found: dict[str, Samples] = {}
        refused: dict[str, str] = {}

        async def read_one(tag: str, client: Client) -> None:
            self._attach(client)
            if tag not in self._nodes:
                self._nodes |= dict.fromkeys(tags) | await _nodes.resolve(client, tags)
            if (node := self._nodes[tag]) is None:
                return
            try:
                found[tag] = await self._history.read(client, node, window)
                # asyncua's server answers "good, no values" for a node that it never historised.
                if (
                    len(found[tag])
                    or await _nodes.historised(client, [node])
                    or await self._newest(client, node)
                ):
                    self._keeps_history = True
                else:
                    refused[tag] = "not historised"
            except NoHistory as refusal:
                found[tag], refused[tag] = Samples.from_values([], []), str(refusal)

        for tag in dict.fromkeys(tags):
            self._session.run(partial(read_one, tag))
        if self._keeps_history and self._doubt in self._warnings:
            self._warnings.remove(self._doubt)  # the server has one, whatever its nodes claim
        if refused:
            named = ", ".join(f"{tag} ({why})" for tag, why in list(refused.items())[:3])
            named += f" and {len(refused) - 3:,} more" if len(refused) > 3 else ""
            if not self._keeps_history:
                raise explain(self._source, SourceError(f"the server gives no history of {named}. {_RECORD}"))
            self._warnings.append(f"Source {self._source.name} gives no history of {named}.")
        return found

    async def _newest(self, client: Client, node: Any) -> float | None:
        try:
            points = await self._history.last_before(client, node, moment(time.time() + 86400))
        except NoHistory:
            return None
        return points[0][0].timestamp() if points else None

    def latest(self) -> float | None:
        async def work(client: Client) -> float | None:
            try:
                nodes = [variable.node for variable in await self._browse(client, _SMALL_SERVER)]
            except _nodes.TooManyNodes:
                return None
            nodes = await _nodes.historised(client, nodes) or nodes
            times = []
            for node in nodes if len(nodes) <= _SMALL_SERVER else ():
                if (newest := await self._newest(client, node)) is not None:
                    self._keeps_history = True
                    times.append(newest)
                    if abs(newest - time.time()) < _FRESH_S:
                        break
            return max(times, default=None)

        return self._session.run(work)

    def close(self) -> None:
        self._session.close()
