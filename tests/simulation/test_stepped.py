from dataclasses import replace

import numpy as np
import pytest

from loopmonitor.control import PID, Model
from loopmonitor.simulation import Loop, SteppedPlant, Valve, moves, simulate


def trace(plant, name, scans):
    return np.array([plant.step() or plant.loops[name].pv for _ in range(scans)])


def test_coupling_follows_the_closed_form():
    loop = Loop(Model(1, [5]), None)
    plant = SteppedPlant({"A": loop, "B": loop}, 0.5, couplings={("B", "A"): Model(-2, [10], 3.2)})
    plant.loops["A"].op += 1
    t = 0.5 * np.arange(1, 101)
    assert trace(plant, "B", 100) == pytest.approx(50 + 2 * np.expm1(-np.maximum(t - 3.2, 0) / 10), abs=0.002)


@pytest.mark.parametrize("valve", [Valve(), Valve(3.0), Valve(rangeability=30)])
def test_closed_loop_agrees_with_the_batch_simulator(valve):
    loop = Loop(Model(1.5, [20, 4], 5), PID(1.0, 20, 2), setpoint=moves({10: 5.0}), load=moves({150: 4.0}))
    loop = replace(loop, valve=valve)
    stepped = trace(SteppedPlant({"A": loop}, 0.1), "A", 3000)
    assert stepped == pytest.approx(simulate(loop, 300, 0.1).pv, abs=0.1)
