"""The `opcua` connector, and its commands for certificates and for recording."""

from __future__ import annotations

from typing import TYPE_CHECKING

from loopmonitor import hookimpl

if TYPE_CHECKING:
    import click

    from loopmonitor import Connector

__all__ = ["register_commands", "register_connectors"]


@hookimpl
def register_connectors() -> list[type[Connector]]:
    from loopmonitor_opcua._connector import OpcUaConnector

    return [OpcUaConnector]


@hookimpl
def register_commands() -> list[click.Command]:
    from loopmonitor_opcua._commands import opcua

    return [opcua]
