"""`loopmonitor demo`: a simulated plant with known faults, audited like any other."""

from __future__ import annotations

from typing import TYPE_CHECKING

from loopmonitor import hookimpl

if TYPE_CHECKING:
    import click

__all__ = ["register_commands"]


@hookimpl
def register_commands() -> list[click.Command]:
    from loopmonitor_demo._command import demo
    from loopmonitor_demo._server_command import demo_server

    return [demo, demo_server]
