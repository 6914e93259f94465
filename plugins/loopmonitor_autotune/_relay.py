"""The relay that runs scan by scan, and the cheap readings of its cycles that steer a test."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass
class Relay:
    """Its settings may be changed between scans.

    Attributes:
        sign: That of the process gain.
        level: The PV about which it switches.
        centre: The middle of its swing, in OP units.
        height: Half of the swing that should reach the valve.
        dead_band: Half of this is added in the direction of each move, to take up the slack (Yu 10.2).
        slope: Makes it a saturation relay, in OP units per PV unit (Yu 5).
        side: 1 while the output is high or rising, and -1 while it is low or falling.
    """

    sign: float
    level: float
    centre: float
    height: float
    hysteresis: float
    dead_band: float = 0.0
    slope: float | None = None
    side: float = 1.0
    _passed: float = 0.0
    _ramping: bool = False

    @property
    def reach(self) -> float:
        return self.height + self.dead_band / 2

    def output(self, pv: float) -> float:
        error = self.sign * (self.level - pv)
        # The ramp starts from a saturated output, so that the change of relay makes no jump.
        saturated = self.slope is not None and self.slope * error * self.side >= self.height
        self._ramping = self.slope is not None and (self._ramping or saturated)
        if self.slope is not None and self._ramping:
            self._passed = min(max(self._passed, -self.height), self.height)
            wanted = min(max(self.slope * error, -self.height), self.height)
            # The ramp is a ratchet, or noise would throw the valve across its dead band at every scan.
            if (self._passed - wanted) * self.side > min(2 * self.slope * self.hysteresis, self.height):
                self.side = -self.side
            if (wanted - self._passed) * self.side > 0:
                self._passed = wanted
        else:
            if error * self.side < -self.hysteresis:
                self.side = -self.side
            self._passed = self.side * self.height
        return self.centre + self._passed + self.side * self.dead_band / 2


@dataclass(frozen=True)
class Cycle:
    """One whole cycle: `amplitude` is that of PV's first harmonic, and `duty` the share of time high."""

    period_s: float
    amplitude: float
    peak: float
    """PV's furthest from the relay's level."""
    duty: float
    resting: float
    """The share of the time that OP was at an end of its swing."""


def read_cycle(t: Floats, pv: Floats, op: Floats, level: float) -> Cycle:
    """`t` has one more value than the others: the start of the next cycle."""
    period, weights = float(t[-1] - t[0]), np.diff(t) / (t[-1] - t[0])
    wave = weights * np.exp(-2j * math.pi * t[:-1] / period)
    swing = float(np.ptp(op)) or 1.0
    place = (op - op.min()) / swing
    return Cycle(
        period_s=period,
        amplitude=2 * abs(complex((pv - pv @ weights) @ wave)),
        peak=float(np.abs(pv - level).max()),
        duty=float(place @ weights),
        resting=float((np.abs(place - 0.5) > 0.49) @ weights),
    )


def trend(t: Floats, values: Floats) -> tuple[float, float]:
    """How far a straight line through the values moves, and their scatter about it."""
    line = np.polyfit(t - t[0], values, 1)
    return float(line[0] * (t[-1] - t[0])), float(np.std(values - np.polyval(line, t - t[0])))


def smooth_mean(values: Floats) -> Floats:
    """The mean of each column under a Hann window, which a part of a cycle at either end hardly moves."""
    return np.average(values, axis=0, weights=np.hanning(len(values) + 2)[1:-1])
