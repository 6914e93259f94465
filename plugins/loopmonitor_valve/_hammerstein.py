"""Fit a response as a valve with friction, a lag and a delay, where no feedback acts through the noise."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft

from loopmonitor_valve._friction import sliding, stepping
from loopmonitor_valve._series import TINY, Floats, Mask

_NOISE_ORDER = 6
_SLIPS = (0.0, 0.15, 0.3, 0.45, 0.6, 0.8, 1.0)  # as shares of the band


@dataclass(frozen=True, eq=False)
class Fit:
    """One valve and process, with times in samples."""

    band: float
    jump: float
    start: float
    lag: float
    delay: int
    residual: Floats
    misfit: float
    """The share of the response's variance that is left, beyond drift."""
    surprise: float
    """The log of the residual's variance once what it owes to its own past is taken out."""


@dataclass(frozen=True, eq=False)
class Fits:
    """The best valve of each kind."""

    perfect: Fit
    backlash: Fit
    sticky: Fit


def fit_valves(
    op: Floats,
    response: Floats,
    known: Mask,
    drift: Floats,
    lags: Sequence[float],
    delays: Sequence[int],
    thorough: bool,
) -> Fits:
    """Search a coarse grid, then a fine one around its best.

    The rows of `drift` are fitted alongside. `thorough` is for a short test: it also tries each place where
    the stem may start, and stems that stick again after every slip.
    """
    search = _Search(op - op[0], response, known, drift, thorough)
    starts = (-1.0, 0.0, 1.0) if thorough else (0.0,)
    bands = np.ptp(op) * np.geomspace(0.01, 0.9, 14)
    rough = search.best(product(bands, (0.0, 0.4, 0.9), starts), lags, delays)
    # A slow upset would otherwise outweigh the moves themselves.
    search.whiten(rough.residual)
    rough = search.refined(rough)
    perfect = search.best([(0.0, 0.0, 0.0)], [*lags, rough.lag], [*delays, rough.delay])
    perfect = search.refined(search.refined(perfect))
    dynamics = [rough.lag], [rough.delay]
    near = [*bands, *(rough.band * np.geomspace(0.5, 2, 25 if thorough else 9))]
    backlash = search.best(product(near, [0.0], starts), *dynamics)
    # A slip must not win merely by filling the gap between two bands of the grid.
    backlash = search.best(product(backlash.band * np.geomspace(0.85, 1.18, 13), [0.0], starts), *dynamics)
    sticky = search.best(product(near, _SLIPS[1:], starts), *dynamics)
    if thorough:
        backlash, sticky = search.refined(backlash), search.refined(sticky)
    return Fits(perfect, backlash, sticky)


class _Search:
    def __init__(self, op: Floats, response: Floats, known: Mask, drift: Floats, thorough: bool) -> None:
        self._op, self._known, self._drift = op, known, drift
        self._response = response - response[known].mean()
        self._forms = (sliding, stepping) if thorough else (sliding,)
        self._size = fft.next_fast_len(2 * len(op), real=True)
        self._filter = np.ones(1)
        self._variance = float(np.sum(self._beyond(self._response * known, drift * known) ** 2)) + TINY**2

    def whiten(self, residual: Floats) -> None:
        """Judge later fits through the filter that makes this residual white."""
        self._filter = _whitening(residual)[0]

    def refined(self, fit: Fit) -> Fit:
        """The same valve, with the best lag and delay near its own."""
        lags = {fit.lag * factor for factor in (0.5, 0.7, 0.85, 1, 1.2, 1.5, 2)} | {fit.lag + 0.6}
        delays = {max(fit.delay + k * (1 + fit.delay // 8), 0) for k in range(-3, 4)}
        return self.best([(fit.band, fit.jump / (fit.band or 1), fit.start)], sorted(lags), sorted(delays))

    def best(self, valves: Iterable[tuple[float, ...]], lags: Sequence[float], delays: Sequence[int]) -> Fit:
        """Of these (band, slip share, start), lags and delays, the nearest to the response."""
        bands, shares, starts = np.array(list(valves)).T
        position = np.vstack([form(self._op, bands, bands * shares, starts) for form in self._forms])
        position -= position[:, :1].copy()
        length = len(self._op)
        rows = np.convolve(~self._known, np.ones(len(self._filter)))[:length] == 0
        rows[: len(self._filter) - 1] = False
        drift = np.linalg.qr((self._through(self._drift, self._filter) * rows).T)[0].T
        target = self._beyond(self._through(self._response, self._filter) * rows, drift)
        tests = np.vstack([target / (np.linalg.norm(target) + TINY**2), drift])

        spectra, found = fft.rfft(position, self._size), []
        for lag in lags:
            kernel = fft.rfft(np.convolve(self._decay(lag), self._filter)[:length], self._size)
            lagged = fft.irfft(spectra * kernel, self._size)[:, :length]
            squares = lagged * lagged
            for delay in delays:
                moments = lagged[:, : length - delay] @ tests[:, delay:].T
                power = squares[:, : length - delay] @ rows[delay:]
                left = power * (1 + 1e-9) - (moments[:, 1:] ** 2).sum(axis=1) + 1e-12 * power.max() + TINY**2
                explained = moments[:, 0] ** 2 / left
                row = int(explained.argmax())
                found.append((explained[row], row, lag, delay, moments[row, 0] / left[row]))
        _, row, lag, delay, gain = max(found, key=lambda item: item[0])

        moved = np.concatenate([np.zeros(delay), self._through(position[row], self._decay(lag))])[:length]
        rest = self._response - gain * np.linalg.norm(target) * moved
        residual = self._beyond(rest * self._known, self._drift * self._known)
        misfit, row = float(residual @ residual) / self._variance, row % len(bands)
        # The floor keeps a noise-free record from making much of a misfit that nobody could see.
        surprise = np.log(_whitening(residual)[1] / self._variance + 1e-5)
        band = float(bands[row])
        return Fit(
            band, band * float(shares[row]), float(starts[row]), lag, delay, residual, misfit, surprise
        )

    def _decay(self, lag: float) -> Floats:
        return np.exp(-np.arange(len(self._op)) / lag) if lag else np.ones(1)

    def _through(self, x: Floats, kernel: Floats) -> Floats:
        return fft.irfft(fft.rfft(x, self._size) * fft.rfft(kernel, self._size), self._size)[
            ..., : len(self._op)
        ]

    @staticmethod
    def _beyond(x: Floats, rows: Floats) -> Floats:
        return x - np.linalg.lstsq(rows.T, x, rcond=None)[0] @ rows


def _whitening(x: Floats) -> tuple[Floats, float]:
    """The filter of an autoregression on `x`, and the sum of squares that it leaves."""
    past = np.lib.stride_tricks.sliding_window_view(x, _NOISE_ORDER + 1)[:, ::-1]
    gram = past.T @ past
    ridge = (1e-3 * gram[0, 0] + TINY**2) * np.eye(_NOISE_ORDER)
    taps = np.concatenate([[1.0], -np.linalg.solve(gram[1:, 1:] + ridge, gram[1:, 0])])
    return taps, float(taps @ gram @ taps)
