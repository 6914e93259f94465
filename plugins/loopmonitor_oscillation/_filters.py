"""Filters whose cost grows only in step with the number of samples."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Mask: TypeAlias = NDArray[np.bool_]

# The maximally flat half-band filter of 11 taps: what folds onto a band in use is 50 dB down.
# These are its odd taps. The middle one is a half, and the rest are zero.
_HALF_BAND = np.array([3, -25, 150, 150, -25, 3]) / 512
_SHORTEST_OCTAVE = 16


def octaves(signal: Floats) -> list[Floats]:
    """The signal, and then again and again at half the rate: item k has every 2**k-th sample."""
    levels = [signal]
    while len(last := levels[-1]) >= 2 * _SHORTEST_OCTAVE:
        padded = np.concatenate([2 * last[0] - last[5:0:-1], last, 2 * last[-1] - last[-2:-7:-1]])
        levels.append(np.correlate(padded[::2], _HALF_BAND, "valid") + last[::2] / 2)
    return levels


def level_for(period: float, samples_per_period: float) -> int:
    """The coarsest octave that still has so many samples in `period`."""
    return max(int(np.log2(period / samples_per_period)), 0)


def bridged(signal: Floats, known: Mask) -> Floats:
    """Straight lines over the unknown samples, so that filters do not ring there. They count for nothing."""
    if known.all():
        return signal
    edges = np.flatnonzero(known[1:] != known[:-1])
    edges += ~known[edges]
    filled = signal.copy()
    filled[~known] = np.interp(np.flatnonzero(~known), edges, signal[edges])
    return filled


def detrended(signal: Floats) -> Floats:
    """Less its least-squares line."""
    ramp = np.arange((1 - len(signal)) / 2, len(signal) / 2)
    return signal - signal.mean() - ramp * (ramp @ signal / (ramp @ ramp))


def moving_mean(signal: Floats, width: float) -> Floats:
    """The centred mean over `width` samples, held level near the ends."""
    size = min(max(round(width), 1), len(signal))
    total = np.concatenate([[0.0], np.cumsum(signal)])
    mean = (total[size:] - total[:-size]) / size
    return np.concatenate([np.full(size // 2, mean[0]), mean, np.full((size - 1) // 2, mean[-1])])


@dataclass(frozen=True, eq=False)
class Band:
    """What a signal does near one period: the modulus is the amplitude and the angle is the phase."""

    values: Complexes
    stride: int
    """Samples of the signal for each value."""


def band(levels: list[Floats], period: float, cycles: float = 3.0) -> Band:
    """Demodulate with a Hann window `cycles` periods long, which passes neither drift nor harmonics."""
    level = min(level_for(period, 8), len(levels) - 1)
    signal, samples = levels[level], period / 2**level
    reach = cycles * samples / 2
    offsets = np.arange(-int(reach), int(reach) + 1)
    window = np.cos(np.pi / 2 * offsets / reach) ** 2
    same = slice(int(reach), int(reach) + len(signal))
    signal = signal - moving_mean(signal, 2 * samples)
    turning = 2 * window * np.exp(2j * np.pi * offsets / samples)
    values = np.convolve(signal, turning.real)[same] + 1j * np.convolve(signal, turning.imag)[same]
    # Near the ends, part of the window hangs over.
    overhang = np.cumsum(window[: int(reach)])[::-1][: len(signal)]
    weight = np.full(len(signal), window.sum())
    weight[: len(overhang)] -= overhang
    weight[::-1][: len(overhang)] -= overhang
    return Band(values / weight, 2**level)
