import json
import os
import random
import signal
import sqlite3
import subprocess
import sys
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest

from service_rig import DAY

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


class Killer:
    def __init__(self, plant):
        self.plant = plant
        script = Path(__file__).parents[1] / "support/service_killer.py"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen([sys.executable, script, plant.folder], encoding="utf-8", **pipes)

    def run(self, place="start", seconds=0.0, on_start=lambda pid: None):
        """The CPU seconds that the run took from each place, or None if it was killed."""
        print(self.plant.time.isoformat(), place, seconds, file=self.process.stdin, flush=True)
        on_start(int(self.process.stdout.readline()))
        answer = self.process.stdout.readline().split()
        if answer == ["killed"]:
            return None
        assert answer[2:] == ["exit", "0"]
        return {"start": float(answer[0]), "save": float(answer[1])}


@pytest.fixture
def killer(plant, smtp):
    killer = Killer(plant.write('email = ["controls@example.com"]', port=smtp.port))
    killer.run()
    yield killer
    killer.process.communicate()


def whole_audits(plant):
    """The stored runs, once each is shown to be whole, and whether mail is waiting."""
    with closing(sqlite3.connect(plant.folder / "loopmonitor.db")) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    with plant.store() as store:
        runs = store.runs()
        assert Counter(reading.run_id for reading in store.readings(runs)) == {run.id: 2 for run in runs}
        assert len(store.audit(runs[-1].id).loops) == 2
        assert runs[-1].due in [message.due for message in store.messages()]
        waiting = bool(store.messages(waiting=True))
    for page in (plant.latest_report(), plant.folder / "reports/index.html"):
        assert page.read_text(encoding="utf-8").rstrip().endswith("</html>")
    for folder in (plant.latest_report().parent, plant.folder / "reports/daily" / runs[-1].folder):
        assert len(json.loads((folder / "audit.json").read_text(encoding="utf-8"))["loops"]) == 2
    return runs, waiting


@pytest.mark.timeout(900)
def test_fifty_kills_lose_nothing(plant, smtp, killer):
    rng, kills, stages = random.Random(8), 0, Counter()
    plant.time += DAY
    cost = killer.run()
    stored, _ = whole_audits(plant)
    while kills < 50:
        plant.time += DAY
        smtp.received.clear()
        # Most of a run is spent before the store is touched, so half of the kills are aimed at the rest.
        place = rng.choice(["start", "save"])
        if finished := killer.run(place, rng.uniform(0.001, 1) * cost[place]):
            cost = finished
        kills += not finished
        runs, waiting = whole_audits(plant)
        assert runs[: len(stored)] == stored
        accepted_but_not_recorded = waiting and len(smtp.received) == 1
        stages["before" if runs == stored else "after"] += not finished

        killer.run()
        runs, waiting = whole_audits(plant)
        assert len(runs) == len(stored) + 1 and not waiting
        assert len(smtp.received) == 1 + accepted_but_not_recorded
        assert len({mail.raw for mail in smtp.received}) == 1
        assert plant.latest_report().parent.name == runs[-1].folder
        stored = runs
    assert min(stages["before"], stages["after"]) >= 5, stages
    assert {path.name for path in (plant.folder / "reports/daily").glob("2*")} == {
        run.folder for run in stored
    }


def test_a_kill_just_after_the_server_accepts_repeats_the_same_message(plant, smtp, killer):
    def aim(pid):
        smtp.on_accept = lambda: os.kill(pid, signal.SIGKILL)

    plant.time += DAY
    assert killer.run(on_start=aim) is None
    smtp.on_accept = None
    killer.run()
    first, second = (mail.message["Message-ID"] for mail in smtp.received)
    assert first == second and len(plant.runs()) == 1
