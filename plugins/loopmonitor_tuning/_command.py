"""The flags of `loopmonitor identify`. This module is imported for `--help`, so it stays light."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from loopmonitor.cli import emit_json, file_options, json_option, say, show_document, system_options, warn

if TYPE_CHECKING:
    from loopmonitor import Plugins


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--loop", metavar="NAME", help="Which loop, when the file holds several.")
@click.option(
    "--test",
    type=click.Choice(["auto", "open-loop", "cycling"]),
    default="auto",
    help="open-loop: OP was moved with no feedback. cycling: the record ends in a continuous-cycling test.",
)
@click.option(
    "--integrating/--self-regulating",
    default=None,
    help="What to assume where the data cannot tell a long lag from an integrator.",
)
@click.option("--kc", type=float, help="Today's gain, as --system takes it; by default it is estimated.")
@click.option("--ti", type=float, help="Today's integral time in seconds, or as --system takes it; 0 is off.")
@click.option("--td", type=float, help="Today's derivative time, likewise.")
@click.option("--ms", type=float, help="Limit on Ms: 1.4 is gentle, 2 tight.  [default: 1.6]")
@click.option("--controller", type=click.Choice(["auto", "pi", "pid"]), help="The terms to suggest.")
@system_options
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), help="Write a page with charts here."
)
@file_options
@json_option
@click.pass_obj
def identify(plugins: Plugins, /, file: Path, as_json: bool, out: Path | None, **flags: Any) -> None:
    """Fit a model to a step test or to closed-loop data, and suggest settings.

    In automatic the record needs changes of SP; in manual, changes of OP.
    """
    from loopmonitor import write_document
    from loopmonitor_tuning._identify import identify_file

    result = identify_file(file, flags, plugins)
    if as_json:
        emit_json(result.to_json())
    else:
        show_document(result.document(plugins, charts=False))
    for warning in result.warnings:
        warn(warning)
    if out:
        for path in write_document(result.document(plugins, charts=True), out):
            say(f"Wrote {path}")
