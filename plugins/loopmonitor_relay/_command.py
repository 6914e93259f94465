"""`loopmonitor relay`."""

from __future__ import annotations

import math
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from loopmonitor import InputError
from loopmonitor.cli import emit_json, file_options, json_option, say, show_document, warn

if TYPE_CHECKING:
    from loopmonitor import LoopData, Plugins
    from loopmonitor.control import PID, RelayTest


@click.command()
@click.argument("file")
@click.option("--kc", type=float, metavar="K", help="The controller's gain, in OP units per PV unit.")
@click.option("--ti", type=float, metavar="SECONDS", help="Its integral time.")
@click.option("--loop", metavar="NAME", help="The loop, if the file holds several.")
@click.option("--out", type=click.Path(path_type=Path), metavar="DIR", help="Write a page with charts here.")
@file_options
@json_option
@click.pass_obj
def relay(
    plugins: Plugins,
    /,
    file: str,
    kc: float | None,
    ti: float | None,
    out: Path | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Analyse a recorded relay test.

    FILE has the columns t, pv, op and perhaps sp. With a further column, relay, the relay stood before a PI
    controller, whose settings --kc and --ti give.
    """
    from loopmonitor import read_loop, write_document
    from loopmonitor.control import RelayTestError
    from loopmonitor_relay._pages import document_of

    pid = _settings(kc, ti)
    loop = read_loop(file, plugins=plugins, **flags)
    for note in loop.notes:
        warn(note)
    try:
        test = _analyse(loop, pid)
    except RelayTestError as error:
        raise InputError(f"{file}: {error}") from None
    document = document_of(test, loop.name)
    if as_json:
        emit_json(test.to_json())
        for warning in test.warnings:
            warn(warning)
    else:
        show_document(document)
    if out:
        written = write_document(document, out, plugins=plugins)
        say(f"\nWrote {next((path for path in written if path.name == 'index.html'), out)}")


def _settings(kc: float | None, ti: float | None) -> PID | None:
    from loopmonitor.control import PID

    if kc is None:
        if ti is not None:
            raise InputError("--ti needs --kc as well")
        return None
    if kc == 0 or not math.isfinite(kc):
        raise InputError(f"--kc must be a number other than zero, not {kc:g}")
    if ti is not None and not ti > 0:
        raise InputError(f"--ti must be a positive number of seconds, not {ti:g}")
    return PID(kc, ti)


def _analyse(loop: LoopData, pid: PID | None) -> RelayTest:
    """The whole file is the test, unless the test is only a small part of a longer history."""
    from loopmonitor.control import RelayTestError
    from loopmonitor_relay._analyses import analyse_part
    from loopmonitor_relay._search import find_tests

    stretches = find_tests(loop, most_cycles=len(loop))
    if not stretches:
        return analyse_part(loop, slice(None), pid)
    part = stretches[-1].recording
    if sum(stretch.last - stretch.first for stretch in stretches) > 0.2 * len(loop):
        with suppress(RelayTestError):
            return analyse_part(loop, slice(None), pid)
    begins, ends = (t - loop.start_s for t in loop.span(part))
    warn(f"The last test in the file was analysed, from {begins:g} s to {ends:g} s after its start.")
    return analyse_part(loop, part, pid)
