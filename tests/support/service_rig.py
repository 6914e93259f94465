"""A tiny plant whose faults a test dictates, so that the service is tested apart from the analyses."""

import json
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from click.testing import CliRunner

from loopmonitor import (
    Audit,
    Connector,
    Finding,
    LoopAnalysis,
    LoopResult,
    Outcome,
    Plugins,
    Samples,
    Section,
    SourceError,
    TagInfo,
    hookimpl,
    load_config,
)
from loopmonitor._service import _time
from loopmonitor._store import Store
from loopmonitor.cli import main

MONDAY = datetime(2026, 3, 2, 12, tzinfo=UTC)
DAY = timedelta(days=1)
CONFIG = """
[plant]
name = "North site"
timezone = "Europe/Berlin"

[sources.historian]
connector = "scripted"
"""
EMAIL = """
[email]
host = "127.0.0.1"
port = {port}
security = "none"
from = "loopmonitor@example.com"
"""


class Plant:
    """The plugin, the plant.toml and the command line. Change the attributes between runs."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.path = self.folder / "plant.toml"
        self.loops = {"FIC101": "Crude", "TIC202": "Utilities"}
        self.faults = {"FIC101": ["stiction"]}
        self.bounded = False
        self.data_ends = None
        self.down = False
        self.on_read = None
        self.earlier = {}
        self.time = MONDAY

    def write(self, job="", *, cron="0 6 * * *", port=None, more=""):
        loops = "".join(
            f"[loops.{json.dumps(name)}]\narea = {json.dumps(area)}\npv = 'PV{i}'\nop = 'OP{i}'\n"
            for i, (name, area) in enumerate(self.loops.items())
        )
        job = f'[jobs.daily]\ncron = "{cron}"\n{job}\n' if cron else ""
        mail = EMAIL.format(port=port) if port else ""
        self.path.write_text(CONFIG + loops + job + mail + more, encoding="utf-8")
        return self

    def keep_time(self, monkeypatch):
        monkeypatch.setattr(_time, "time", lambda: self.time.timestamp())

    @property
    def config(self):
        return load_config(self.path, plugins=OnlyScripted(self))

    def store(self):
        config = self.config
        return Store(config.store.url, config.folder)

    def runs(self):
        with self.store() as store:
            return sorted(store.runs(), key=lambda run: run.due)

    def __call__(self, command, *arguments, status=0):
        arguments = [command, str(self.path), *map(str, arguments)]
        result = CliRunner().invoke(main, arguments, obj=OnlyScripted(self), catch_exceptions=False)
        assert result.exit_code == status, result.output
        if "--json" in arguments and result.stdout:
            result.json = json.loads(result.stdout)
        return result

    def latest_report(self):
        """The page that the stable link leads to."""
        link = self.folder / "reports" / "latest.html"
        return link.parent / re.search(r'url=([^"]+)"', link.read_text(encoding="utf-8"))[1]

    @hookimpl
    def register_connectors(self):
        plant = self

        class Scripted(Connector):
            name, Settings, bounded = "scripted", Section, plant.bounded

            def tags(self):
                return [TagInfo(f"{role}{i}") for i in range(len(plant.loops)) for role in ("PV", "OP")]

            def latest(self):
                return plant.data_ends and plant.data_ends.timestamp() - 0.5

            def read(self, tags, window):
                if plant.on_read:
                    plant.on_read()
                if plant.down:
                    raise SourceError("historian: connection refused")
                time = np.linspace(window.start_s, window.end_s, 400, endpoint=False)
                time = time[time < plant.data_ends.timestamp()] if plant.data_ends else time
                return {tag: Samples(time, 50 + np.sin(np.arange(len(time)) / 3)) for tag in tags}

        return [Scripted]

    @hookimpl
    def register_loop_analyses(self):
        def run(loop, context):
            self.earlier[loop.name] = list(context.earlier)
            findings = [finding(code) for code in self.faults.get(loop.name, ())]
            return Outcome(findings=findings, keep={"start_s": loop.start_s})

        return [LoopAnalysis("scripted", run)]


class OnlyScripted(Plugins):
    """The installed plugins, without their analyses."""

    def by_plugin(self, hook):
        found = super().by_plugin(hook)
        return {name: items for name, items in found.items() if "analyses" not in hook or name == "Plant"}


def finding(code):
    return Finding(code, 0.9, f"It shows {code}.", f"Mend the {code}.", severity=0.7)


def result(name, *codes, score=None, variability=1.0, travel=100.0, kc=None, **fields):
    """A loop's result. With `score=False`, one that could not be judged."""
    if score is False:
        return LoopResult(name, status="insufficient_data", reason="No data.", **fields)
    return LoopResult(
        name,
        score=(40 if codes else 100) if score is None else score,
        diagnosis=codes[0] if codes else "healthy",
        findings=[finding(code) for code in codes],
        metrics={"error_std": variability, "op_travel_per_h": travel},
        results={"current": {"kc": kc, "ti_s": 20.0, "td_s": 0.0}} if kc else {},
        **fields,
    )


def audit_of(day, *loops, **fields):
    """The audit of the 24 hours that end `day` days after MONDAY."""
    return Audit(MONDAY + (day - 1) * DAY, MONDAY + day * DAY, loops, plant="North site", **fields)
