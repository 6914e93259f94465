"""The `demo-server` command."""

import math
from contextlib import suppress
from pathlib import Path

import click

from loopmonitor import InputError
from loopmonitor.cli import say


@click.command("demo-server")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="loopmonitor-practice",
    show_default=True,
    metavar="DIR",
    help="The folder for a plant.toml that points at the server.",
)
@click.option("--port", type=click.IntRange(1, 65535), default=48400, show_default=True, help="On 127.0.0.1.")
@click.option(
    "--speed", type=click.FloatRange(1, 1000), default=1.0, show_default=True, help="Times real time."
)
@click.option(
    "--history",
    "hours",
    type=click.FloatRange(0, 24),
    default=2.0,
    show_default=True,
    metavar="HOURS",
    help="How much history to simulate before it starts.",
)
def demo_server(out: Path, port: int, speed: float, hours: float) -> None:
    """Serve the demo plant over OPC UA on loopback, to practise on."""
    if math.isnan(speed + hours):
        raise InputError("--speed and --history must be numbers")

    import asyncio

    from loopmonitor_demo._practice import practice_plant, write_practice
    from loopmonitor_demo._server import PlantServer

    async def serve() -> None:
        server = PlantServer(plant, port, speed, labels)
        say(f"Simulating {hours:g} h of history ...")
        server.run_up(hours * 3600)
        async with server:
            config = write_practice(out, server.url)
            say(f"Serving {len(plant.loops)} simulated loops at {server.url}; Ctrl-C stops it. Try:")
            for command in ("autotune {} FIC101", "autotune {} FIC101 --arm", "audit {}"):
                say("  loopmonitor " + command.format(config))
            await server.run()

    plant, labels = practice_plant()
    with suppress(KeyboardInterrupt):
        asyncio.run(serve())
