"""The flags of `loopmonitor gain-schedule`. This module is imported for `--help`, so it stays light."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from loopmonitor.cli import emit_json, json_option, rule_option, say, show_document, system_options, warn

if TYPE_CHECKING:
    from loopmonitor import Plugins


@click.command("gain-schedule")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.argument("more", nargs=-1, metavar="")
@click.option(
    "--at", multiple=True, metavar="NAME=VALUE...", help="The operating point: a pair for each variable."
)
@click.option(
    "--blend",
    type=click.Choice(["model", "settings"]),
    default="model",
    show_default=True,
    help="Blend the models and then tune, or tune each and blend the settings.",
)
@click.option("--ms", type=float, default=1.6, show_default=True, help="Limit on Ms, from 1.1 to 3.")
@rule_option
@click.option(
    "--kc", type=float, help="Today's fixed gain, to judge: with its sign, or as --system takes it."
)
@click.option("--ti", type=float, help="Today's integral time in seconds, or as --system takes it; 0 is off.")
@click.option("--td", type=float, help="Today's derivative time, likewise.")
@system_options
@click.option("--decimal", type=click.Choice([".", ","]), help="The file's decimal mark, if it is unclear.")
@click.option("--sheet", help="The sheet of a workbook.")
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), help="Write a page and the table as CSV here."
)
@json_option
@click.pass_obj
def gain_schedule(
    plugins: Plugins,
    /,
    file: Path,
    at: tuple[str, ...],
    more: tuple[str, ...],
    out: Path | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Blend local models into a model and settings for one operating point.

    FILE has a row for each local model: gain, lag_s (empty for an integrator), dead_time_s, and a column
    for each scheduling variable.
    """
    from loopmonitor_fuzzy._query import answer

    result = answer(file, [*at, *more], flags)
    if as_json:
        emit_json(result.to_json())
    else:
        show_document(result.document(charts=False))
    for warning in result.warnings:
        warn(warning)
    if out:
        for path in result.write(out, plugins):
            say(f"Wrote {path}")
