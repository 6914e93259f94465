"""Reduce a record to a few sums from which any process model can be scored in microseconds.

The model enters as its pulse response, constant between lags that widen geometrically. In closed loop the
fit sees only the part of OP and PV that follows from SP (two-stage least squares, with SP as the instrument),
so feedback cannot bias it, whatever the disturbance is. The disturbance's spectrum sets the weights: drift
and cycles count for little. See Söderström and Stoica, Instrumental Variable Methods (1983).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from loopmonitor.control._stretches import Stretch, convolve
from loopmonitor.control._transfer import Floats

#: Each lag is this much longer than the last; a lag's curve between two then errs by under 0.1 %.
_GROWTH = 1.1


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A chi-square, ``total - 2 h.cross + h.gram.h``, of the pulse response ``h``; or a stack of them."""

    gram: Floats
    cross: Floats
    total: Floats
    freedom: Floats
    """What noise alone adds to it."""

    def __getitem__(self, index: int | slice) -> Quadratic:
        return Quadratic(self.gram[index], self.cross[index], self.total[index], self.freedom[index])

    def __call__(self, pulse: Floats) -> Floats:
        spread = (self.gram @ pulse[..., None])[..., 0]
        return self.total + ((spread - 2 * self.cross) * pulse).sum(axis=-1)

    def scaled(self, variance: float) -> Quadratic:
        return Quadratic(self.gram / variance, self.cross / variance, self.total / variance, self.freedom)


def lag_edges(longest: int) -> NDArray[np.intp]:
    """0, 1, 2, ... and then ever wider steps, up to ``longest`` samples or just past it."""
    edges = [0]
    while edges[-1] < longest:
        edges.append(max(edges[-1] + 1, round(edges[-1] * _GROWTH)))
    return np.array(edges)


class Moments:
    """For each stretch, the products of [instruments, lagged OP, PV], all whitened.

    Args:
        signals: The changes of PV, OP and SP, a row each.
        whitener: The pulse response that turns the changes of the disturbance into white noise.
        others: Changes of PV, a row each, that have other causes; any amount of them is left out of the fit.
    """

    def __init__(
        self,
        signals: Floats,
        stretches: Sequence[Stretch],
        edges: NDArray[np.intp],
        whitener: Floats,
        others: Sequence[Floats] = (),
    ) -> None:
        reach = int(edges[-1])
        filtered = convolve(np.vstack([signals, *others]), whitener)
        op, sp = np.pad(np.cumsum(filtered[1:3], axis=1), ((0, 0), (reach, 0)))
        op_lags, sp_lags = (np.lib.stride_tricks.sliding_window_view(x, signals.shape[1]) for x in (op, sp))
        longest = max(s.stop - s.start for s in stretches)
        # Wider lags for SP: each needless instrument lets a little of the feedback's bias back in.
        few = np.unique(np.r_[edges[edges <= 12], edges[edges <= longest][::2]])
        self.closed = np.array([s.closed for s in stretches])
        self.rows = np.array([s.stop - s.start for s in stretches])
        self._instruments = len(few) - 1 if self.closed.any() else 0
        first_op = self._instruments
        pv = first_op + len(edges)
        width = pv + 3 + len(others)
        products = np.empty((len(stretches), width, width))
        memory = np.pad(whitener, (0, signals.shape[1]))
        for i, s in enumerate(stretches):
            block = np.zeros((width, s.stop - s.start))
            if s.closed:
                lagged = sp_lags[reach - few, s.start : s.stop]
                block[:first_op] = lagged[:-1] - lagged[1:]
            lagged = op_lags[reach - edges, s.start : s.stop]
            block[first_op:pv] = lagged
            block[first_op : pv - 1] -= lagged[1:]
            block[pv] = filtered[0, s.start : s.stop]
            since = slice(s.start - s.known[0], s.stop - s.known[0])
            block[pv + 1] = np.cumsum(memory[: since.stop])[since]  # a steady drift
            block[-1] = np.r_[0.0, memory[: since.stop]][since]  # the noise on the first sample
            block[pv + 2 : -1] = filtered[3:, s.start : s.stop]
            products[i] = block @ block.T
        products[:, -1, -1] += 1 / max(float(np.mean(signals[0] ** 2)), 1e-300)
        for other in range(pv + 2, width - 1):  # One that has died away must explain nothing.
            products[:, other, other] += 1e-6 * products[:, other, other].max()
        level = products
        while level.shape[1] > pv + 2:
            level = _eliminate(level)
        self._products = {False: level[:, :-1, :-1], True: _eliminate(level)}
        self.weights = np.ones(len(stretches))

    def residuals(self, pulse: Floats, drift: bool) -> Floats:
        """Each stretch's mean squared error of prediction, in units of the whitener's noise."""
        products = self._products[drift][:, self._instruments :, self._instruments :]
        row = np.r_[-pulse, 1.0]
        return np.maximum(products @ row @ row, 0.0) / np.maximum(self.rows - 2, 1)

    def pooled(self, groups: Floats, drift: bool) -> Quadratic:
        """A chi-square for each row of ``groups``, which holds 1 for the stretches that it takes in."""
        products, m = self._products[drift], self._instruments
        size = products.shape[1] - m
        sums, freedom = np.zeros((len(groups), size, size)), np.zeros(len(groups))
        for closed in set(self.closed.tolist()):
            shares = groups * self.weights * (self.closed == closed)
            part = np.tensordot(shares, products, axes=1)
            # In manual, OP is its own instrument. That leaves the fit as least squares would have it.
            chosen = slice(0, m) if closed else slice(m, -1)
            own, links = part[:, chosen, chosen], part[:, chosen, m:]
            diagonal = np.diagonal(own, axis1=1, axis2=2)
            ridge = 1e-9 * diagonal + 1e-12 * diagonal.max(axis=1, keepdims=True) + 1e-200
            inverse = np.linalg.inv(np.linalg.cholesky(own + ridge[:, None] * np.eye(own.shape[1])))
            projected = inverse @ links
            sums += projected.transpose(0, 2, 1) @ projected
            freedom += own.shape[1] - (inverse**2 * ridge[:, None]).sum(axis=(1, 2))
        return Quadratic(sums[:, :-1, :-1], sums[:, :-1, -1], sums[:, -1, -1], freedom)


def _eliminate(products: Floats) -> Floats:
    """Take out whatever the last column can explain."""
    last = products[:, :-1, -1]
    return products[:, :-1, :-1] - last[:, :, None] * last[:, None, :] / (products[:, -1:, -1:] + 1e-300)
