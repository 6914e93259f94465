"""The commands that read the store and write notes in it. They work while the service runs."""

from __future__ import annotations

from contextlib import nullcontext, suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from loopmonitor._errors import InputError
from loopmonitor._json import iso, to_datetime
from loopmonitor._plugins import Plugins
from loopmonitor.cli._options import json_option
from loopmonitor.cli._output import emit_json, say, show_document

if TYPE_CHECKING:
    from loopmonitor._config import Config

plant_argument = click.argument("plant", metavar="PLANT.TOML", type=click.Path(path_type=Path))
_finding_option = click.option(
    "--finding", metavar="CODE", help="Such as stiction; by default all that the loop has."
)
_by_option = click.option("--by", metavar="NAME", help="Who says so; by default your login name.")


@click.command()
@plant_argument
@click.argument("loop", required=False)
@click.option("--job", metavar="NAME", help="Only this job.")
@click.option(
    "--last", type=click.IntRange(1, 10_000), default=30, show_default=True, help="Runs of each job."
)
@click.option(
    "--run", "run_id", type=click.IntRange(1, 2**31 - 1), metavar="ID", help="Show that run's whole audit."
)
@json_option
@click.pass_obj
def history(
    plugins: Plugins,
    plant: Path,
    loop: str | None,
    job: str | None,
    last: int,
    run_id: int | None,
    as_json: bool,
) -> None:
    """Show stored results over time, for the plant or for one LOOP."""
    from loopmonitor._config import load_config
    from loopmonitor._service._overview import overview
    from loopmonitor._service._overview_text import describe_overview
    from loopmonitor._store import Store
    from loopmonitor.cli._audit import show_audit

    if run_id and loop:
        raise InputError("give a loop or --run, not both")
    config = load_config(plant, plugins=plugins)
    with Store.existing(config.store.url, config.folder) or nullcontext() as store:
        if run_id is None:
            found = overview(config, store, job, loop, last)
            if as_json:
                emit_json(found)
            else:
                show_document(describe_overview(found))
        elif not (store and (audit := store.audit(run_id))):
            raise InputError(f"--run: the store holds no audit with the id {run_id}")
        elif as_json:
            emit_json(audit.to_json())
        else:
            show_audit(audit)


@click.command()
@plant_argument
@click.argument("loop")
@click.option("--note", "text", metavar="TEXT", help="Why the fault may wait.")
@_finding_option
@_by_option
@click.option("--withdraw", is_flag=True, help="End the acknowledgement or snooze.")
@json_option
@click.pass_obj
def acknowledge(
    plugins: Plugins,
    plant: Path,
    loop: str,
    text: str | None,
    finding: str | None,
    by: str | None,
    withdraw: bool,
    as_json: bool,
) -> None:
    """Mark a loop's faults as known, so that they head no report until they are fixed."""
    from loopmonitor._config import load_config
    from loopmonitor._service import _notes

    if not withdraw and text is None:
        raise InputError("say with --note why the fault may wait")
    config = load_config(plant, plugins=plugins)
    if withdraw:
        codes = _notes.withdraw(config, loop, finding)
    else:
        codes = _notes.acknowledge(config, loop, finding, text or "", by, None)
    say(f"{loop}: {', '.join(codes)}: {'no longer ' * withdraw}acknowledged.")
    if as_json:
        emit_json({"schema": 1, "loop": loop, "findings": codes, "acknowledged": not withdraw})


@click.command()
@plant_argument
@click.argument("loop")
@click.option(
    "--until", required=True, metavar="TIME", help="A date such as 2026-04-01, or a duration such as 14d."
)
@click.option("--note", "text", required=True, metavar="TEXT", help="Why the fault may wait.")
@_finding_option
@_by_option
@json_option
@click.pass_obj
def snooze(
    plugins: Plugins,
    plant: Path,
    loop: str,
    until: str,
    text: str,
    finding: str | None,
    by: str | None,
    as_json: bool,
) -> None:
    """Acknowledge a loop's faults for a time."""
    from loopmonitor._config import load_config
    from loopmonitor._service import _notes
    from loopmonitor._service._time import clock, duration, now

    config = load_config(plant, plugins=plugins)
    end = None
    with suppress(ValueError, OverflowError):
        end = now() + duration(until)
    end = end or parse_time("--until", until, config)
    if end <= now():
        raise InputError(f"--until: {until} has passed; give a later date, or a duration such as 14d")
    codes = _notes.acknowledge(config, loop, finding, text, by, end)
    say(f"{loop}: {', '.join(codes)}: snoozed until {clock(end, config.plant.timezone)}.")
    if as_json:
        emit_json({"schema": 1, "loop": loop, "findings": codes, "until": iso(end)})


@click.command()
@plant_argument
@click.argument("loop")
@click.argument("text")
@click.option(
    "--at", metavar="TIME", help="When it was done, such as 2026-03-14T10:30 or -2d; by default now."
)
@_by_option
@json_option
@click.pass_obj
def note(
    plugins: Plugins, plant: Path, loop: str, text: str, at: str | None, by: str | None, as_json: bool
) -> None:
    """Record a repair or a retuning, so that reports compare the loop before and after it."""
    from loopmonitor._config import load_config
    from loopmonitor._service import _notes
    from loopmonitor._service._time import clock, now

    config = load_config(plant, plugins=plugins)
    when = parse_time("--at", at, config) if at else now()
    _notes.record_work(config, loop, text, by, when)
    say(f"{loop}: noted for {clock(when, config.plant.timezone)}.")
    if as_json:
        emit_json({"schema": 1, "loop": loop, "at": iso(when)})


def parse_time(flag: str, text: str, config: Config) -> datetime:
    """A time on the plant's clock, or so long ago."""
    from loopmonitor._window import parse_window

    # A bare number would be taken for seconds since 1970, which nobody means here.
    with suppress(InputError, OverflowError, ValueError):
        if not text.strip().lstrip("-").replace(".", "").isdigit():
            return to_datetime(parse_window(text, None, config.plant.timezone).start_s or 0)
    raise InputError(f"{flag}: {text!r} is not a time; write it like 2026-03-14 or 2026-03-14T06:00")
