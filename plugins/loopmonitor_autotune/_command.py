"""`loopmonitor autotune`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

from loopmonitor import InputError
from loopmonitor.cli import json_option

if TYPE_CHECKING:
    from loopmonitor import Plugins

_MOST_LOOPS = 8


@click.command()
@click.argument("config", metavar="PLANT.TOML", type=click.Path(path_type=Path))
@click.argument("loops", metavar="LOOP...", nargs=-1, required=True)
@click.option("--arm", is_flag=True, help="Run the tests on the plant. Without it nothing is written there.")
@click.option("--monitor", is_flag=True, help="Judge the settings --kc and --ti, with the relay before them.")
@click.option("--kc", type=float, metavar="K", help="The controller's gain, in OP units per PV unit, signed.")
@click.option("--ti", type=float, metavar="SECONDS", help="Its integral time.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="For recordings and the report.  [default: with --arm, under autotune/ beside plant.toml]",
)
@json_option
@click.pass_obj
def autotune(
    plugins: Plugins,
    config: Path,
    loops: tuple[str, ...],
    arm: bool,
    monitor: bool,
    kc: float | None,
    ti: float | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Plan and rehearse relay tests; with --arm, run them.

    Several loops are taken to interact, and are tuned in turn. Settings are only suggested: a test writes
    OP, the mode and any heartbeat, and restores them.
    """
    from loopmonitor import load_config
    from loopmonitor.control import PID

    if len(set(loops)) < len(loops) or len(loops) > _MOST_LOOPS:
        raise InputError(f"name each loop once, and at most {_MOST_LOOPS} loops")
    pid = None
    if monitor:
        if len(loops) > 1 or not (kc and math.isfinite(kc) and ti and 0 < ti < math.inf):
            raise InputError("--monitor takes one loop, a --kc that is not zero and a positive --ti")
        pid = PID(kc, ti)
    elif kc is not None or ti is not None:
        raise InputError("--kc and --ti belong to --monitor")

    if arm:
        from loopmonitor_autotune._armed import run_armed

        run_armed(load_config(config, plugins=plugins), loops, pid, out, as_json)
    else:
        from loopmonitor_autotune._unarmed import run_unarmed

        run_unarmed(load_config(config, plugins=plugins), loops, pid, out, as_json)
