"""Oscillations in each loop, and the loops across the plant that share one."""

from __future__ import annotations

from typing import TYPE_CHECKING

from loopmonitor import hookimpl

if TYPE_CHECKING:
    from loopmonitor import LoopAnalysis, PlantAnalysis, Section

__all__ = ["register_loop_analyses", "register_plant_analyses", "register_sections"]


@hookimpl
def register_loop_analyses() -> list[LoopAnalysis]:
    from loopmonitor_oscillation._analysis import ANALYSIS

    return [ANALYSIS]


@hookimpl
def register_plant_analyses() -> list[PlantAnalysis]:
    from loopmonitor_oscillation._plant import ANALYSIS

    return [ANALYSIS]


@hookimpl
def register_sections() -> list[type[Section]]:
    from loopmonitor_oscillation._settings import OscillationSettings

    return [OscillationSettings]
