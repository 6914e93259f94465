"""Relay tests: the `relay` command, tests left in the history, and a shape verdict for each modelled loop."""

from __future__ import annotations

from typing import TYPE_CHECKING

from loopmonitor import hookimpl

if TYPE_CHECKING:
    import click

    from loopmonitor import LoopAnalysis, Section

__all__ = ["register_commands", "register_loop_analyses", "register_sections"]


@hookimpl
def register_commands() -> list[click.Command]:
    from loopmonitor_relay._command import relay

    return [relay]


@hookimpl
def register_loop_analyses() -> list[LoopAnalysis]:
    from loopmonitor import LoopAnalysis
    from loopmonitor_relay._analyses import relay_shape, relay_tests

    return [
        LoopAnalysis("relay_tests", relay_tests, first=True),
        LoopAnalysis("relay_shape", relay_shape, needs=("relay_tests", "tuning")),
    ]


@hookimpl
def register_sections() -> list[type[Section]]:
    from loopmonitor_relay._settings import RelaySettings

    return [RelaySettings]
