"""`loopmonitor opcua certificate` and `loopmonitor opcua record`."""

from __future__ import annotations

import signal
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from loopmonitor import InputError, ServiceError, SourceError
from loopmonitor.cli import emit_json, json_option, say

if TYPE_CHECKING:
    from loopmonitor import Config, Plugins
    from loopmonitor_opcua._recorder import Recorder


@click.group()
def opcua() -> None:
    """Make a certificate for OPC UA, or record a server that keeps no history."""


@opcua.command()
@click.option("--out", type=click.Path(path_type=Path), default="pki", show_default=True, metavar="DIR")
@click.option("--host", metavar="NAME", help="The machine that will connect; by default this one.")
@click.option(
    "--days", type=click.IntRange(1, 36500), default=1825, show_default=True, help="How long it holds."
)
@json_option
def certificate(out: Path, host: str | None, days: int, as_json: bool) -> None:
    """Make the certificate and key that this program shows to a server."""
    import json
    import socket

    from loopmonitor_opcua._certificates import load_certificate, make_certificate, thumbprint

    public, private = make_certificate(out, host or socket.gethostname(), days)
    mark = thumbprint(load_certificate(public))
    if as_json:
        emit_json({"certificate": str(public), "private_key": str(private), "thumbprint": mark})
    say(f"1. Add {public} to the server's trusted certificates. Its thumbprint is {mark}.")
    say("2. Add these lines to the source in plant.toml, and keep the key to yourself:\n")
    for key, path in (("certificate", public), ("private_key", private)):
        say(f"   {key} = {json.dumps(path.as_posix(), ensure_ascii=False)}")
    say("\n3. Run `loopmonitor check plant.toml`. It shows the server's certificate, and how to pin it.")


@opcua.command()
@click.argument("plant", metavar="PLANT.TOML", type=click.Path(path_type=Path))
@click.option(
    "--duration", type=click.FloatRange(0, min_open=True), metavar="SECONDS", help="Stop after this."
)
@json_option
@click.pass_obj
def record(plugins: Plugins, plant: Path, duration: float | None, as_json: bool) -> None:
    """Subscribe to each source that has a `recording` file, and keep its history there until stopped."""
    import asyncio

    from filelock import FileLock, Timeout

    from loopmonitor import load_config
    from loopmonitor_opcua._recorder import Recorder

    config = load_config(plant, plugins=plugins)
    recorders = {}
    with ExitStack() as stack:
        for name, path in _recordings(config).items():
            try:
                stack.enter_context(FileLock(f"{path}.lock", timeout=0))
            except Timeout:
                raise ServiceError(f"{path}: another recorder is writing to it") from None
            except OSError as error:
                raise ServiceError(f"{path}: cannot be written: {error.strerror}") from None
            recorders[name] = Recorder(config.sources[name], _listed_tags(config, name), path, _log)
        with suppress(KeyboardInterrupt):
            asyncio.run(_record_all(list(recorders.values()), duration))
    counts = {name: {"samples": r.samples, "connections": r.connections} for name, r in recorders.items()}
    if as_json:
        emit_json({"sources": counts})
    _log(f"Stopped, with {sum(recorder.samples for recorder in recorders.values()):,} samples recorded.")
    if never := [
        str(r.error or f"Source {name} did not answer") for name, r in recorders.items() if not r.samples
    ]:
        raise SourceError("; ".join(never))


async def _record_all(recorders: list[Recorder], duration: float | None) -> None:
    import asyncio

    tasks = [asyncio.create_task(recorder.run()) for recorder in recorders]
    # Windows has no such handlers, and a thread may set none. The file is sound however the process ends.
    with suppress(NotImplementedError, RuntimeError):
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, tasks[0].cancel)
    try:
        await asyncio.wait(tasks, timeout=duration, return_when=asyncio.FIRST_COMPLETED)
    finally:
        # Python 3.11's wait_for can swallow a cancellation.
        while running := [task for task in tasks if task.cancel()]:
            await asyncio.wait(running, timeout=3)
    for task in tasks:
        if not task.cancelled():
            task.result()


def _recordings(config: Config) -> dict[str, Path]:
    files = {
        name: config.folder / file
        for name, source in config.sources.items()
        if source.connector == "opcua" and (file := getattr(source.settings, "recording", None))
    }
    if not files:
        raise InputError(
            f'{config.path}: give an opcua source a file to record to: recording = "recording.db"'
        )
    if len(set(files.values())) < len(files):
        raise InputError(f"{config.path}: each source needs a `recording` file of its own")
    return files


def _listed_tags(config: Config, source: str) -> list[str]:
    """The tags that audits will ask this source for; none where that is left to discovery."""
    loops = [spec for spec in config.loops.values() if spec.source == source]
    if config.audit.discover or not loops or not all(spec.pv for spec in loops):
        return []
    tags = [tag for s in loops for tag in (s.pv, s.sp, s.op, s.mode, s.position, *s.extra.values()) if tag]
    return list(dict.fromkeys([*tags, *(config.sources[source].indicators or ())]))


def _log(text: str) -> None:
    say(f"{datetime.now():%Y-%m-%d %H:%M:%S} {text}")
