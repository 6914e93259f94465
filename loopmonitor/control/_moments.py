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
        cycle: The frequency, in radians a sample, of a sine to leave out of the fit.
    """

    def __init__(
        self,
        signals: Floats,
        stretches: Sequence[Stretch],
        edges: NDArray[np.intp],
        whitener: Floats,
        cycle: float | None = None,
    ) -> None:
        reach = int(edges[-1])
        filtered = convolve(signals, whitener)
        op, sp = np.pad(np.cumsum(filtered[1:], axis=1), ((0, 0), (reach, 0)))
        op_lags, sp_lags = (np.lib.stride_tricks.sliding_window_view(x, signals.shape[1]) for x in (op, sp))
        longest = max(s.stop - s.start for s in stretches)
        # Wider lags for SP: each needless instrument lets a little of the feedback's bias back in.
        few = np.unique(np.r_[edges[edges <= 12], edges[edges <= longest][::2]])
        self.closed = np.array([s.closed for s in stretches])
        self.rows = np.array([s.stop - s.start for s in stretches])
        self._instruments = len(few) - 1 if self.closed.any() else 0
        first_op = self._instruments
        pv = first_op + len(edges)
        width = pv + (5 if cycle else 3)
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
            if cycle:
                angle = cycle * np.arange(since.stop)
                block[pv + 2 : -1] = convolve(np.stack([np.cos(angle), np.sin(angle)]), whitener)[:, since]
            products[i] = block @ block.T
        products[:, -1, -1] += 1 / max(float(np.mean(signals[0] ** 2)), 1e-300)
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


def take_out_cycle(residual: Floats, stretches: Sequence[Stretch]) -> tuple[Floats, float | None]:
    """``residual`` less a sine that rules it, and that sine's frequency; or as it is, and None.

    In a long record the whitener does this. A short one has too coarse a spectrum.
    """
    first, last = stretches[0].known
    if len(stretches) > 3 or stretches[-1].known[0] != first:
        return residual, None
    first, last = max(first, 2 * stretches[0].start - stretches[0].stop), stretches[-1].stop
    time = np.arange(last - first)
    level = np.cumsum(residual[first:last])
    level -= np.polyval(np.polyfit(time / len(time), level, 2), time / len(time))
    padding = 32
    spectrum = np.fft.rfft(level, padding * len(level))
    line = int(np.abs(spectrum).argmax())
    if line < 2.5 * padding or 2 * abs(spectrum[line]) ** 2 <= 0.4 * len(level) * (level @ level):
        return residual, None
    frequency = 2 * np.pi * line / (padding * len(level))
    wave = (
        2 * spectrum[line] / len(level) * np.exp(1j * frequency * (np.arange(len(residual)) - first))
    ).real
    return residual - np.diff(wave, prepend=wave[0]), frequency


def find_whitener(residual: Floats, stretches: Sequence[Stretch], least_noise: float) -> Floats:
    """The causal filter that whitens ``residual``, the changes of PV that a model leaves unexplained.

    The spectrum is measured around the stretches, averaged in bands and factored by its cepstrum.
    """
    length = max(3 * int(np.median([s.stop - s.start for s in stretches])), 256)
    size = 1 << (length - 1).bit_length()
    pieces = np.zeros((len(stretches), size))
    shortest = length
    for piece, s in zip(pieces, stretches, strict=True):
        first = max(min((s.start + s.stop - length) // 2, s.known[1] - length), s.known[0])
        part = residual[first : min(first + length, s.known[1])]
        taper = np.sin(np.pi * (np.arange(len(part)) + 0.5) / len(part))
        piece[: len(part)] = (part - part @ taper / taper.sum()) * taper / np.sqrt(taper @ taper)
        shortest = min(shortest, max(len(part), length // 4))
    power = np.abs(np.fft.rfft(pieces)) ** 2
    # One upset in one stretch must not set the weights for all.
    level = power.mean(axis=1)
    power = np.mean(power * np.minimum(1, 2 * np.median(level) / (level + 1e-300))[:, None], axis=0)

    resolution = size / shortest
    narrowest = resolution * max(8 / len(stretches), 1)
    bands = [round(resolution)]
    while (following := round(bands[-1] + max(narrowest, 0.15 * bands[-1]))) < len(power) - narrowest:
        bands.append(following)
    counts = np.diff([*bands, len(power)])
    means = np.add.reduceat(power, bands) / counts
    bins = np.arange(len(power))
    smooth = np.interp(np.log(np.maximum(bins, 1)), np.log(bands + (counts - 1) / 2), np.log(means + 1e-300))
    floor = least_noise**2 * (4 * np.sin(np.pi * bins / size) ** 2 + (4 / length) ** 2)
    cepstrum = np.fft.irfft(-np.log(np.exp(smooth) + floor))[: size // 2]
    cepstrum[0] /= 2
    return np.fft.irfft(np.exp(np.fft.rfft(cepstrum, size)))[: size // 2]
