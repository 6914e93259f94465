import gc
import os
import signal
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from loopmonitor._service._runner import Runner
from loopmonitor._service._scheduler import CronTrigger, Scheduler
from service_rig import DAY, MONDAY, Plant

TO = 'email = ["controls@example.com"]\n'
# The real command in a real process. Only the wall clock is moved, so that a minute turns two seconds after
# the start; APScheduler and the service both see it.
SERVICE = """
import datetime, sys, time
import apscheduler.schedulers.base as base
from loopmonitor._service import _scheduler, _time
from loopmonitor.cli import main
from service_rig import OnlyScripted, Plant

plant, offset = Plant(sys.argv[1]), 0
if sys.argv[3:] == ["hang"]:
    plant.on_read = lambda: print("reading", flush=True) or time.sleep(600)

class Moved(datetime.datetime):
    @classmethod
    def now(cls, tz=None):
        return datetime.datetime.fromtimestamp(_time.time(), tz)

def serve(self, serve=_scheduler.Scheduler.serve):
    global offset
    offset = float(sys.argv[2]) - time.time()
    serve(self)

_time.time, base.datetime, _scheduler.Scheduler.serve = lambda: time.time() + offset, Moved, serve
_scheduler._LOOK_EVERY_S = 3600
main(["run", str(plant.path)], obj=OnlyScripted(plant))
"""


def due(plant):
    return [run["due"][5:16] for run in plant("run", "--due", "--json").json["runs"]]


def test_a_new_job_waits_for_its_time_and_then_runs_once(plant):
    assert due(plant) == []
    plant.time = datetime(2026, 3, 3, 4, 59, 59, tzinfo=UTC)
    assert due(plant) == []
    plant.time += timedelta(seconds=1)
    assert (due(plant), due(plant)) == (["03-03T05:00"], [])


def test_missed_periods_are_caught_up_each_with_its_own_window(plant, smtp):
    due(plant.write(TO + "catch_up = 2", port=smtp.port))
    plant.time += 4 * DAY
    caught = plant("run", "--due", "--json")
    assert [run["end"] for run in caught.json["runs"]] == ["2026-03-05T05:00:00Z", "2026-03-06T05:00:00Z"]
    assert "backfill" in caught.stderr and len(smtp.received) == 2
    assert due(plant) == []


@pytest.mark.parametrize(
    ("eve", "expected"),
    [("2026-03-28T22:00Z", ["03-29T01:00"]), ("2026-10-24T22:00Z", ["10-25T00:30"])],
    ids=["spring", "autumn"],
)
def test_one_run_on_the_nights_that_the_clocks_change(plant, eve, expected):
    plant.write(cron="30 2 * * *")
    ran = []
    for step in range(12):
        plant.time = datetime.fromisoformat(eve) + step * timedelta(minutes=30)
        ran += due(plant)
    assert ran == expected


def test_a_run_that_overruns_delays_the_next_but_loses_none(plant):
    def slow():
        plant.time += timedelta(minutes=150)
        plant.on_read = None

    due(plant.write('window = "1h"', cron="0 * * * *"))
    plant.time, plant.on_read = MONDAY + timedelta(hours=1), slow
    assert due(plant) + due(plant) == ["03-02T13:00", "03-02T14:00", "03-02T15:00"]


def test_a_clock_that_ran_ahead_does_not_silence_the_job(plant):
    plant.time = MONDAY + 3650 * DAY
    due(plant)
    plant("run", "--once")
    plant.time = MONDAY
    due(plant)
    plant.time += DAY
    assert due(plant) == ["03-03T05:00"]


def test_a_failed_period_is_mailed_once_and_tried_again(plant, smtp):
    due(plant.write(TO, port=smtp.port))
    plant.down, plant.time = True, MONDAY + DAY
    plant("run", "--due", status=1)
    assert due(plant) == []
    plant.time += timedelta(minutes=5)
    plant("run", "--due", status=1)
    plant.down, plant.time = False, plant.time + timedelta(minutes=30)
    assert due(plant) == ["03-03T05:00"]
    assert ["audit failed" in mail.subject for mail in smtp.received] == [True, False]
    assert [(run.error, run.attempts) for run in plant.runs()] == [(None, 3)]


def test_the_trigger_tells_apscheduler_the_plants_time(plant):
    with Runner.open(plant.config) as runner:
        assert CronTrigger(runner.jobs[0].cron).get_next_fire_time(None, MONDAY) == MONDAY + timedelta(
            hours=17
        )


def test_nothing_is_held_from_run_to_run(plant, smtp, monkeypatch):
    monkeypatch.setattr("loopmonitor._service._trends.TREND_RUNS", 3)
    plant.write('window = "1h"\n' + TO, cron="0 * * * *", port=smtp.port)
    counts = []
    with Runner.open(plant.config) as runner:
        scheduler = Scheduler(runner)
        for hour in range(17):
            plant.time = MONDAY + timedelta(hours=hour)
            assert len(list(scheduler.run_owed())) == runner.deliver().sent == bool(hour)
            smtp.received.clear()
            if hour in (6, 16):
                gc.collect()
                counts.append(len(gc.get_objects()))
    # A figure or a message that was kept would be thousands of objects; matplotlib's caches add tens.
    assert (counts[1] - counts[0]) / 10 < 100


@pytest.fixture
def service(tmp_path):
    started = []

    def start(at, *more):
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1] / "support")}
        command = [sys.executable, "-c", SERVICE, str(tmp_path), str(at.timestamp()), *more]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        started.append(subprocess.Popen(command, env=environment, encoding="utf-8", **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.skipif(os.name == "nt", reason="sends POSIX signals")
def test_a_real_service_runs_on_the_minute_keeps_others_out_and_stops_on_a_signal(service, smtp, tmp_path):
    plant = Plant(tmp_path).write(TO, cron="* * * * *", port=smtp.port)
    process = service(MONDAY - timedelta(seconds=2))
    wait_for(lambda: smtp.received)
    assert "already running" in plant("run", "--once", status=1).stderr
    plant("acknowledge", "FIC101", "--note", "Notes can be made while it runs")
    process.send_signal(signal.SIGTERM)
    log = process.communicate(timeout=120)[1]
    assert process.returncode == 0 and "Traceback" not in log
    assert "daily: next run at" in log and "sent to controls@example.com" in log and log.endswith("stopped\n")
    assert plant.runs()[0].due == MONDAY

    ran = len(plant.runs())
    process = service(MONDAY + timedelta(minutes=ran, seconds=1), "hang")
    assert process.stdout.readline() == "reading\n"
    process.send_signal(signal.SIGINT)
    assert process.wait(120) == 0
    assert len(plant.runs()) == len(smtp.received) == ran
