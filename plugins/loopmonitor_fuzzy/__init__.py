"""Fuzzy model scheduling, for loops whose process changes with the operating point."""

from __future__ import annotations

from typing import TYPE_CHECKING

from loopmonitor import hookimpl

if TYPE_CHECKING:
    import click

__all__ = ["register_commands"]


@hookimpl
def register_commands() -> list[click.Command]:
    from loopmonitor_fuzzy._command import gain_schedule

    return [gain_schedule]
