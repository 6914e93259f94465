from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from loopmonitor import control
from loopmonitor.control import PID, Model, margins
from loopmonitor.simulation import Loop, Sensor, Valve, drift, moves, simulate, steps

PLANT = Model(2, [50], 10)
LOOP = Loop(PLANT, PID(0.9, 35), load=drift(1, 2000), sensor=Sensor(noise=0.1), setpoint=steps(3, 6, 2000))


def write(**columns):
    pd.DataFrame(columns).to_csv("test.csv", index=False)
    return "test.csv"


def recorded(loop, roles=("t", "sp", "pv", "op"), duration_s=12_000):
    record = simulate(loop, duration_s, 2.0)
    return write(**{role: getattr(record, role) for role in roles})


def test_a_step_in_the_very_first_rows(cli):
    time = np.arange(800.0)
    pv = 21 + 35 * (1 - (140 * np.exp(-time / 140) - 20 * np.exp(-time / 20)) / 120)
    pv = np.round(pv / 0.32) * 0.32
    file = write(Time=np.r_[0, time], T1=np.r_[pv[0], pv], Q1=np.r_[0, np.full(800, 50)])
    result = cli("identify", file, "--time", "Time", "--pv", "T1", "--op", "Q1", "--json").json
    assert result["model"]["gain"] == pytest.approx(0.7, rel=0.02)
    assert sum(result["model"]["lags_s"]) == pytest.approx(160, rel=0.03)
    assert (result["current"], result["validated"]) == (None, None)
    assert result["reaction_curve"]["dead_time_s"] == pytest.approx(10.6, abs=2)


@pytest.mark.parametrize(
    "op",
    [
        np.repeat([0.0, 100.0], [200, 400]),
        np.repeat([0.0, 1.0], [5, 45]),
        50 + np.cumsum(np.random.default_rng(0).normal(0, 0.3, 1500)),
    ],
    ids=["from limit to limit", "fifty rows", "never still"],
)
def test_open_loop_is_recognised_without_a_mode(cli, op):
    pv = control.simulate_process(PLANT, op - op[0], 5.0) + np.random.default_rng(1).normal(0, 0.005, len(op))
    model = cli("identify", write(t=5 * np.arange(len(op)), pv=pv, op=op), "--json").json["model"]
    assert (model["gain"], model["lags_s"][0], model["dead_time_s"]) == pytest.approx((2, 50, 10), rel=0.1)


def test_closed_loop_data_gives_a_model_the_settings_and_a_page(cli):
    result = cli("identify", recorded(LOOP), "--ms", "1.4", "--json", "--out", "page").json
    assert result["model"]["gain"] == pytest.approx(2, rel=0.06)
    assert result["current"]["ms"] == pytest.approx(margins(PLANT, LOOP.pid).ms, rel=0.05)
    assert margins(PLANT, PID.from_json(result["tuning"])).ms < 1.42
    assert "What the data allows" in Path("page/index.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("roles", [("t", "sp", "pv", "op"), ("t", "pv", "op")], ids=["SP", "no SP"])
def test_feedback_without_excitation_is_not_fitted(cli, roles):
    result = cli("identify", recorded(replace(LOOP, setpoint=0.0), roles), "--json").json
    assert (result["model"], result["tuning"]) == (None, None)
    assert "step SP" in result["reason"]


def test_a_sticky_valve_gives_no_model(cli):
    result = cli("identify", recorded(replace(LOOP, valve=Valve(4, 3))), "--json").json
    assert (result["model"], result["tuning"]) == (None, None)
    assert "Repair the valve" in result["reason"]


def test_a_cycling_test_gives_safe_settings(cli):
    loop = Loop(PLANT, PID(4.22), setpoint=moves({20: 1}), sensor=Sensor(noise=0.01))
    result = cli("identify", recorded(loop, duration_s=500), "--test", "cycling", "--json").json
    assert (result["ultimate_gain"], result["ultimate_period_s"]) == pytest.approx((4.251, 37.2), rel=0.03)
    assert margins(PLANT, PID.from_json(result["tuning"])).ms < 1.65


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--ms", "nan"], "--ms"),
        (["--ti", "5"], "need --kc"),
        (["--system", "abacus"], "unknown control system"),
        (["--pv-range", "5"], "--pv-range"),
        (["--test", "cycling"], "not a continuous-cycling test"),
    ],
)
def test_bad_input_gets_one_message(cli, flags, words):
    assert words in cli("identify", recorded(LOOP, duration_s=4000), *flags, status=2).stderr
