"""`loopmonitor demo`: a simulated plant with known faults, audited like any other."""

import click

from loopmonitor import hookimpl
from loopmonitor_demo._command import demo
from loopmonitor_demo._server_command import demo_server


@hookimpl
def register_commands() -> list[click.Command]:
    return [demo, demo_server]
