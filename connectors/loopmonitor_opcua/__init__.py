"""The `opcua` connector, and its commands for certificates and for recording."""

from __future__ import annotations

from typing import TYPE_CHECKING

from loopmonitor import hookimpl

if TYPE_CHECKING:
    import click

    from loopmonitor import Connector, LiveLoop

__all__ = ["register_commands", "register_connectors", "register_live_loops"]


@hookimpl
def register_connectors() -> list[type[Connector]]:
    from loopmonitor_opcua._connector import OpcUaConnector

    return [OpcUaConnector]


@hookimpl
def register_live_loops() -> list[type[LiveLoop]]:
    from loopmonitor_opcua._live import OpcUaLoop

    return [OpcUaLoop]


@hookimpl
def register_commands() -> list[click.Command]:
    from loopmonitor_opcua._commands import opcua

    return [opcua]
