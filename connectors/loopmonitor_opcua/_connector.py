"""Read tags from an OPC UA server's history, or from the recorder's file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

from loopmonitor import Connector, Samples, TagInfo, Window
from loopmonitor_opcua._settings import OpcUaSettings

if TYPE_CHECKING:
    from loopmonitor_opcua._recording import RecordingReader
    from loopmonitor_opcua._server import ServerReader


class OpcUaConnector(Connector):
    name = "opcua"
    Settings = OpcUaSettings

    @classmethod
    def settings_for(cls, target: str) -> dict[str, Any] | None:
        return {"url": target} if target.lower().startswith("opc.tcp://") else None

    @cached_property
    def _reader(self) -> ServerReader | RecordingReader:
        # Imported here, since every audit loads this module and few need asyncua.
        if recording := cast(OpcUaSettings, self.source.settings).recording:
            from loopmonitor_opcua._recording import RecordingReader

            self.notes.append(f"Read from the recording {recording}, not from the server.")
            return RecordingReader(self.source.name, self.source.folder / recording)
        from loopmonitor_opcua._server import ServerReader

        return ServerReader(self.source, self.warnings)

    def tags(self) -> Sequence[TagInfo]:
        return self._reader.tags()

    def read(self, tags: Sequence[str], window: Window) -> Mapping[str, Samples]:
        return self._reader.read(tags, window)

    def latest(self) -> float | None:
        return self._reader.latest()

    def close(self) -> None:
        if reader := self.__dict__.pop("_reader", None):
            reader.close()
