"""One simulated plant, written in every layout, must come back as the same plant."""

import numpy as np
import pandas as pd
import pytest

import loopmonitor
from export_layouts import WRITERS
from loopmonitor.simulation import random_case

FAULTS = {"FIC101": "sticky", "FIC102": "healthy", "FIC103": "manual"}


@pytest.fixture(scope="module")
def plant():
    cases = {
        name: random_case(2, fault, "flow", duration_s=5400, sample_time_s=5)
        for name, fault in FAULTS.items()
    }
    frame = pd.concat([case.simulate().to_frame(name) for name, case in cases.items()], axis=1).round(4)
    return frame.set_axis(pd.date_range("2026-03-14 11:30", periods=len(frame), freq="5s"))


@pytest.fixture(scope="module")
def verdicts(plant):
    return {loop.name: (loop.diagnosis, loop.score) for loop in loopmonitor.audit(plant).loops}


def test_the_plant_has_something_to_diagnose(verdicts):
    assert len({diagnosis for diagnosis, _ in verdicts.values()}) == 3


@pytest.mark.parametrize("layout", WRITERS)
def test_every_layout_gives_the_same_signals_and_diagnoses(layout, plant, verdicts, tmp_path):
    path = WRITERS[layout](tmp_path, plant)
    audit = loopmonitor.audit(path)
    assert {loop.name: (loop.diagnosis, loop.score) for loop in audit.loops} == verdicts
    assert ["no seconds" in warning for warning in audit.warnings] == [True] * (layout == "german_excel")

    loop = loopmonitor.read_loop(path, loop="FIC101")
    assert loop.start_s == pytest.approx(plant.index[0].timestamp(), abs=0.01, rel=0)
    for role in ("pv", "sp", "op"):
        np.testing.assert_allclose(getattr(loop, role), plant[f"FIC101.{role.upper()}"], rtol=1e-9)
    assert loop.mode_recorded
