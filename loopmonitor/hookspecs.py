"""The hooks that a plugin may implement. Each returns a list; docs/plugins.md describes them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    import click

    from loopmonitor import Connector, Courier, LiveLoop, LoopAnalysis, PlantAnalysis, Reporter, Section
    from loopmonitor.control import TuningRule

__all__ = ["hookimpl"]

_hookspec = pluggy.HookspecMarker("loopmonitor")
hookimpl = pluggy.HookimplMarker("loopmonitor")


@_hookspec
def register_connectors() -> list[type[Connector]]:
    """Kinds of source that tags can be read from."""


@_hookspec
def register_loop_analyses() -> list[LoopAnalysis]:
    """Analyses that look at one loop at a time."""


@_hookspec
def register_plant_analyses() -> list[PlantAnalysis]:
    """Analyses that look across the results of all loops."""


@_hookspec
def register_reporters() -> list[Reporter]:
    """Writers of report files."""


@_hookspec
def register_commands() -> list[click.Command]:
    """Subcommands of `loopmonitor`. This hook runs for `--help`, so it must import little."""


@_hookspec
def register_sections() -> list[type[Section]]:
    """Tables of plant.toml."""


@_hookspec
def register_tuning_rules() -> list[TuningRule]:
    """Rules that `tune` and the reports list beside the recommendation."""


@_hookspec
def register_couriers() -> list[type[Courier]]:
    """Ways to deliver a scheduled report, such as mail."""


@_hookspec
def register_live_loops() -> list[type[LiveLoop]]:
    """Ways for `autotune` to read and move a running loop."""
