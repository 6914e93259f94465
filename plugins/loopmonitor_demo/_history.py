"""Two weeks of history for one area of the demo plant, and the mail that its job would send.

Each day is simulated and then audited like any export. One area keeps that to a few seconds.
"""

import math
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import tomli_w

from loopmonitor import (
    Audit,
    Config,
    Plugins,
    atomic_write,
    audit,
    load_config,
    preview_digests,
    store_audit,
    write_report,
)
from loopmonitor.simulation import Loop, Valve
from loopmonitor_demo._export import HISTORY_AREA, HISTORY_JOB, as_csv, day_frame, loop_table
from loopmonitor_demo._plant import AREAS, PLANT

DAYS = 14
_LOOPS = [name for name, tag in PLANT.items() if tag.loop.pid and AREAS[name[-3]] == HISTORY_AREA]


def loops_on(day: int) -> dict[str, Loop]:
    """The area's loops as they were on a day before day zero."""
    loops = {name: PLANT[name].loop for name in _LOOPS}

    def change(name: str, **changes: object) -> None:
        loops[name] = replace(loops[name], **changes)  # type: ignore[arg-type]

    # What happens on day zero has not happened yet: a relay test, a frozen sensor and a seized valve.
    change("TIC303", manual=math.nan)
    change("TIC304", sensor=replace(loops["TIC304"].sensor, frozen_s=(math.inf, math.inf)))
    change("FIC308", valve=Valve())
    # The sulphur analyser was away for calibration, with its loop in manual.
    if day >= -3:
        change("AIC307", manual=loops["AIC307"].op)
    # Someone tightened the pressure loop too far.
    if day < -5:
        loops["PIC302"] = _scaled(loops["PIC302"], 1 / 3.9)
    # The hydrogen valve stuck until it was overhauled.
    if day < -6:
        change("FIC306", valve=Valve(4.0, 3.0))
    return loops


def _scaled(loop: Loop, factor: float) -> Loop:
    assert loop.pid
    return replace(loop, pid=replace(loop.pid, kc=factor * loop.pid.kc))


def _store_past(config: Config) -> Audit:
    """Store an audit for each day before the export's, and return the audit of the export itself."""
    with TemporaryDirectory(prefix="loopmonitor-") as name:
        scratch = Path(name)
        for day in range(1 - DAYS, 0):
            export = atomic_write(scratch / "export.csv", as_csv(day_frame(day, loops_on(day))))
            store_audit(config, _audit(config, scratch, export, charts=False), job=HISTORY_JOB)
        return _audit(config, scratch, config.folder / "export.csv", charts=True)


def _audit(config: Config, scratch: Path, export: Path, *, charts: bool) -> Audit:
    tables = {
        "plant": dict(config.plant),
        "sources": {"historian": {"connector": "csv", "path": str(export), "indicators": []}},
        "loops": {name: loop_table(name, PLANT[name]) for name in _LOOPS},
    }
    path = atomic_write(scratch / "plant.toml", tomli_w.dumps(tables))
    # The export holds the rest of the plant too, which is no news.
    return replace(audit(path, charts=charts, plugins=config.plugins), warnings=(), sources=())


def write_history(path: Path, plugins: Plugins) -> tuple[Path, Path]:
    """Fill the store of the plant.toml at `path`, and return the report with trends and the mail."""
    config = load_config(path, plugins=plugins)
    today = _store_past(config)
    write_report(
        today, path.parent / "history", history=store_audit(config, today, job=HISTORY_JOB), plugins=plugins
    )
    [mail] = preview_digests(config, path.parent, job=HISTORY_JOB, audit=today)
    return path.parent / "history" / "index.html", mail
