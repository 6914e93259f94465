"""`loopmonitor autotune`: relay tests on one running loop, or on several that interact."""

from __future__ import annotations

from typing import TYPE_CHECKING

from loopmonitor import hookimpl

if TYPE_CHECKING:
    import click

    from loopmonitor import Section

__all__ = ["register_commands", "register_sections"]


@hookimpl
def register_commands() -> list[click.Command]:
    from loopmonitor_autotune._command import autotune

    return [autotune]


@hookimpl
def register_sections() -> list[type[Section]]:
    from loopmonitor_autotune._settings import AutotuneSettings

    return [AutotuneSettings]
