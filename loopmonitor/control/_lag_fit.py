"""Fit ``slope exp(-D s) / ((s + rate) (lag s + 1))`` to many chi-squares at once.

That one form is first order (no lag), second order, or integrating (no rate), and its slope stays well
determined where the steady gain is not. A shape is ``(log rate, log lag, log (D + 1))``, in samples.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from loopmonitor.control._model import Model
from loopmonitor.control._moments import Quadratic
from loopmonitor.control._transfer import Floats

RATE, LAG, DELAY = range(3)
NO_RATE, NO_LAG = math.log(1e-7), math.log(1e-3)
#: A stiffness that holds a parameter where it starts.
FIXED = 1e14
_NUDGE = 1e-4
_NUDGES = np.vstack([np.zeros(3), _NUDGE * np.eye(3)])


@dataclass(frozen=True, eq=False)
class Fits:
    """A stack of fitted models.

    Attributes:
        information: The inverse covariance of (log slope, shape).
    """

    slope: Floats
    shape: Floats
    cost: Floats
    information: Floats

    def __getitem__(self, index: int) -> Fits:
        return Fits(self.slope[index], self.shape[index], self.cost[index], self.information[index])


@dataclass(frozen=True, eq=False)
class LagFamily:
    """The models, as seen through one way of sampling.

    Attributes:
        edges: The lags between which the pulse response is taken as constant.
        held: OP stays put between samples. Otherwise it runs straight from one to the next.
        longest_delay: Beyond it, a response could be taken for that to a later move.
    """

    edges: NDArray[np.intp]
    held: bool
    longest_delay: float

    def step(self, shape: Floats, samples: Floats) -> Floats:
        """The response of unit slope to a step in the logged OP."""
        rate, fast = np.exp(shape[..., RATE, None]), np.exp(-shape[..., LAG, None])
        fast = np.where(np.abs(fast / rate - 1) < 1e-5, rate * (1 + 1e-5), fast)
        # The mean over the width of OP's rise keeps the cost smooth in the dead time.
        late, width = (0.1, 0.2) if self.held else (1.0, 1.0)
        end = np.maximum(samples + late - np.expm1(shape[..., DELAY, None]), 0.0)
        begin = np.maximum(end - width, 0.0)
        slow_area, fast_area = (-np.exp(-x * begin) * np.expm1(x * (begin - end)) / x for x in (rate, fast))
        return ((end - begin - slow_area) / rate - (slow_area - fast_area) / (fast - rate)) / width

    def pulse(self, shape: Floats) -> Floats:
        """The mean pulse response between each two edges, and after the last."""
        knots = np.append(self.edges, 2 * self.edges[-1]) - 1.0
        return np.diff(self.step(shape, knots)) / np.diff(knots)

    def search(self, cost: Quadratic, response: float) -> Floats:
        """The best shapes on a coarse grid: integrating, then self-regulating, each first order."""
        rates = np.r_[NO_RATE, -np.log(np.geomspace(0.4, 30 * response, 12))]
        delays = np.linspace(0.0, math.log1p(min(1.5 * response + 1, self.longest_delay)), 16)
        shapes = np.stack(np.meshgrid(rates, [NO_LAG], delays, indexing="ij"), axis=-1).reshape(-1, 3)
        pulses = self.pulse(shapes)
        explained = (pulses @ cost.cross) ** 2 / (((pulses @ cost.gram) * pulses).sum(axis=1) + 1e-300)
        split = len(delays)
        return shapes[[explained[:split].argmax(), split + explained[split:].argmax()]]

    def fit(
        self, cost: Quadratic, start: Floats, stiffness: Floats, steps: int = 12, race: bool = False
    ) -> Fits:
        """Levenberg-Marquardt from each row of ``start``, to which ``stiffness`` (1 / variance) ties it.

        In a ``race`` only the best rows matter, and those that cannot catch up are not waited for.
        """
        low = np.array([NO_RATE, NO_LAG, 0.0])
        high = np.array([math.log(10.0), math.log(10.0 * self.edges[-1]), math.log1p(self.longest_delay)])
        start = np.clip(start, low, high)
        ties = np.pad(np.broadcast_to(stiffness, start.shape), ((0, 0), (1, 0)))
        shape, damping = start, np.full(len(start), 1e-3)
        state = self._linearise(cost, shape, shape - start, ties)
        for _ in range(steps):
            _, value, information, gradient = state
            pinned = np.pad((shape <= low) & (gradient[:, 1:] < 0), ((0, 0), (1, 0)))
            diagonal = damping[:, None] * (np.diagonal(information, axis1=1, axis2=2) + 1) + FIXED * pinned
            move = np.linalg.solve(information + diagonal[:, None] * np.eye(4), gradient[..., None])[..., 0]
            promise = (move * gradient).sum(axis=1)
            beaten = race & (value - 5 * promise > 1.5 * value.min() + 20)
            if ((promise < 0.1) | beaten).all():
                break
            move /= np.maximum(np.abs(move[:, 1:]).max(axis=1, keepdims=True), 1.0)
            trial = np.clip(shape + move[:, 1:] * (ties[:, 1:] < FIXED), low, high)
            tried = self._linearise(cost, trial, trial - start, ties)
            better = tried[1] < value
            shape = np.where(better[:, None], trial, shape)
            for kept, new in zip(state, tried, strict=True):
                kept[better] = new[better]
            damping = np.where(better, damping / 8, np.maximum(damping * 10, 1e-3))
        return Fits(state[0], shape, state[1], state[2])

    def _linearise(
        self, cost: Quadratic, shape: Floats, strain: Floats, ties: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The best slope for each shape, its cost, and the Gauss-Newton matrix and gradient there."""
        basis = self.pulse(shape[:, None] + _NUDGES)
        basis[:, 1:] = (basis[:, 1:] - basis[:, :1]) / _NUDGE
        gram = basis @ cost.gram @ basis.transpose(0, 2, 1)
        cross = (basis @ cost.cross[..., None])[..., 0]
        slope = cross[:, 0] / np.maximum(gram[:, 0, 0], 1e-100)
        value = cost.total - slope * cross[:, 0] + (ties[:, 1:] * strain**2).sum(axis=1)
        gradient = slope[:, None] * (cross - slope[:, None] * gram[:, 0])
        gradient[:, 1:] -= ties[:, 1:] * strain
        return slope, value, slope[:, None, None] ** 2 * gram + ties[:, None] * np.eye(4), gradient


def covariance(information: Floats) -> Floats:
    """Of (log slope, shape). What the data leaves open comes out as uncertain by a factor of 20."""
    return np.asarray(np.linalg.inv(information + np.eye(4) / 9), dtype=float)


def to_model(slope: float, shape: Floats, dt_s: float, early_s: float = 0.0) -> Model:
    """The model in seconds. ``early_s`` of the fitted delay belongs to the sampling, not the process."""
    lags_s = [math.exp(shape[LAG]) * dt_s] if shape[LAG] > NO_LAG + 2 else []
    dead_time_s = max(math.expm1(shape[DELAY]) * dt_s - early_s, 0.0)
    if shape[RATE] < NO_RATE + 1:
        return Model(slope / dt_s, lags_s, dead_time_s, integrating=True)
    lag = math.exp(-shape[RATE])
    return Model(slope * lag, [lag * dt_s, *lags_s], dead_time_s)
