"""Fuzzy model scheduling, for loops whose process changes with the operating point."""

from __future__ import annotations

from typing import TYPE_CHECKING

from loopmonitor import hookimpl

if TYPE_CHECKING:
    import click

    from loopmonitor import LoopAnalysis, Section

__all__ = ["register_commands", "register_loop_analyses", "register_sections"]


@hookimpl
def register_commands() -> list[click.Command]:
    from loopmonitor_fuzzy._command import gain_schedule

    return [gain_schedule]


@hookimpl
def register_loop_analyses() -> list[LoopAnalysis]:
    from loopmonitor import LoopAnalysis, Metric
    from loopmonitor_fuzzy._analysis import analyse

    ratio = Metric(
        "gain_ratio", "Change in process gain", "Greatest over least, across the operating points."
    )
    return [LoopAnalysis("fuzzy", analyse, needs=("tuning",), metrics=(ratio,))]


@hookimpl
def register_sections() -> list[type[Section]]:
    from loopmonitor_fuzzy._settings import FuzzySettings

    return [FuzzySettings]
