"""An example plugin: finds loops that settle away from their setpoint.

This module loads with every command, `--help` too, so the hooks import the real work only when asked.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from loopmonitor import hookimpl

if TYPE_CHECKING:
    from loopmonitor import LoopAnalysis, Section


@hookimpl
def register_loop_analyses() -> list[LoopAnalysis]:
    from loopmonitor_offset._analysis import ANALYSIS

    return [ANALYSIS]


@hookimpl
def register_sections() -> list[type[Section]]:
    from loopmonitor_offset._analysis import OffsetSettings

    return [OffsetSettings]
