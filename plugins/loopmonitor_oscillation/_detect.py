"""Three tests for a cycle, each for a kind of record that the others miss. Periods are in samples.

Their limits were set on simulated healthy loops (Ms up to 2) and on noise of many colours and lengths.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from loopmonitor import true_runs
from loopmonitor_oscillation._filters import Floats, Mask

_LEAST_KNOWN = 0.7  # of a frame
_FEWEST_CYCLES = 2.5
# Slow limit cycles are irregular, and a record holds too few of them to tell that from chance.
_FAINT_MARGIN = -0.27
_FAINT_CYCLES = (8, 100)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A period that passed a test."""

    period: float
    margin: float
    """How clearly, from 0 at the test's limit. Below that it is faint: only another tag can confirm it."""
    seen: list[slice] | None = None
    """The samples in which it passed; None for a test of the whole record."""
    narrow: bool = False


@dataclass(frozen=True)
class _Lens:
    """How to read the spectra of short frames. One octave of bins is searched at each sample rate."""

    frame: int
    hop: int
    bins: range
    peak_width: float
    flanks: tuple[float, float]
    """The nearest and the furthest neighbours, as ratios of frequency."""
    healthy_log_ratio: float
    """A well-tuned loop's broad hump stands less far than this above its flanks."""


# Frames of 5 to 11 cycles follow a period that wanders; 20 to 40 cycles separate two that lie close.
_WIDE = _Lens(64, 16, range(5, 12), 0.13, (1.35, 2.2), 1.1)
_NARROW = _Lens(256, 128, range(20, 42), 0.03, (1.12, 1.3), 1.9)
# Down to 2.5 samples a period, which only the full sample rate shows.
_FAST = _Lens(64, 32, range(12, 26), 0.13, (1.35, 2.2), 1.1)
_MOST_PER_FRAME = 4.0  # so that one frame alone proves nothing


def spectral_peaks(levels: list[Floats], known: Mask) -> Iterator[Candidate]:
    """Periods that stand above both their neighbours in the spectra of frame after frame.

    Drift and steps have no such peak. Each frame adds to a running sum (Page's CUSUM), so a cycle
    may come and go.
    """
    scale = np.abs(levels[0]).max()
    small = [(signal / scale).astype(np.float32) for signal in levels]
    count = np.concatenate([[0], np.cumsum(known)])
    for lens, searched in ((_WIDE, small), (_NARROW, small), (_FAST, small[:1])):
        if long_enough := [signal for signal in searched if len(signal) >= lens.frame]:
            yield from _lasting_peaks(lens, long_enough, count)


@cache
def _matrices(lens: _Lens) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """A Hann-windowed Fourier transform, and how much each of its bins adds to a peak and to each flank."""
    near, far = lens.flanks
    targets = np.array(lens.bins)[:, None]
    bins = np.arange(int(lens.bins[0] / far), min(int(lens.bins[-1] * far), lens.frame // 2) + 1)
    peak = np.clip(1 + lens.peak_width * targets - abs(bins - targets), 0, 1)
    below = (bins >= targets / far - 0.5) & (bins <= np.minimum(targets / near, targets - 2))
    above = (bins >= np.minimum(targets * near, bins[-2])) & (bins <= targets * far)
    weights = np.vstack([peak, below, above])
    time = np.arange(lens.frame)
    transform = (
        np.exp(2j * np.pi * np.outer(bins, time) / lens.frame) * np.sin(np.pi * time / lens.frame) ** 2
    )
    return (
        np.vstack([transform.real, transform.imag]).astype(np.float32),
        (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32),
    )


def _prominence(lens: _Lens, frames: NDArray[np.float32]) -> Floats:
    """For each bin (row) and frame (column), the log of how far it stands out beyond a healthy loop's."""
    transform, weights = _matrices(lens)
    squares = np.square(transform @ frames.T)
    power = squares[: len(squares) // 2] + squares[len(squares) // 2 :]
    height, left, right = np.log(weights @ power + np.float32(1e-8)).reshape(3, len(lens.bins), -1)
    # Mostly the higher flank, or the corner of a low-pass filter would pass for a peak.
    flank = 0.85 * np.maximum(left, right) + 0.15 * np.minimum(left, right)
    return np.clip(height - flank - lens.healthy_log_ratio, -3, _MOST_PER_FRAME).astype(float)


def _lasting_peaks(
    lens: _Lens, levels: list[NDArray[np.float32]], count: NDArray[np.intp]
) -> Iterator[Candidate]:
    """All octaves are laid end to end and searched at once, which is twice as quick as one by one."""
    sizes = np.array([(len(signal) - lens.frame) // lens.hop + 1 for signal in levels])
    firsts = np.cumsum(sizes) - sizes
    level_of = np.repeat(np.arange(len(levels)), sizes)
    starts = (np.arange(len(level_of)) - firsts[level_of]) * lens.hop
    offsets = np.cumsum([0, *map(len, levels)])
    score = _prominence(
        lens, sliding_window_view(np.concatenate(levels), lens.frame)[offsets[level_of] + starts]
    )
    ends = np.minimum((starts + lens.frame) << level_of, len(count) - 1)
    score[:, count[ends] - count[starts << level_of] < _LEAST_KNOWN * (lens.frame << level_of)] = -1

    # Each octave's sum starts so far below the last one's that it never looks back to it.
    total = np.cumsum(score, axis=1) - 10.0 * len(level_of) * level_of
    best = np.maximum.reduceat(total - np.minimum.accumulate(total - score, axis=1), firsts, axis=1)
    limits = 3.5 + np.log(sizes + 3)  # more frames give chance more tries
    for k, level in np.argwhere(best > limits).tolist():
        if best[k, level] == best[max(k - 1, 0) : k + 2, level].max():
            yield Candidate(
                (lens.frame << level) / lens.bins[k],
                float(np.log(best[k, level] / limits[level])),
                _passing(score[k, level_of == level], lens.hop << level, lens.frame << level),
                lens is _NARROW,
            )


def _passing(scores: Floats, hop: int, frame: int) -> list[slice]:
    """The samples at the middle of the frames that showed the peak, and out to an end of the record."""
    middle, total = (frame - hop) // 2, np.concatenate([[0], np.cumsum(scores)])
    return [
        slice(
            middle + run.start * hop if run.start else 0,
            middle + run.stop * hop if run.stop < len(scores) else None,
        )
        for run in true_runs(np.convolve(scores, np.ones(3))[1:-1] > 0)
        if total[run.stop] - total[run.start] > 2
    ]


def dominant_cycles(levels: list[Floats], known: Mask) -> Iterator[Candidate]:
    """Cycles that make up most of the record, even if it holds only a few or their length varies."""
    variance = levels[0] @ levels[0] / len(known)
    for level, signal in enumerate(levels):
        signal = signal * known[:: 2**level]
        if signal @ signal <= 0.35 * variance * len(signal):
            return
        seen = int(np.count_nonzero(known[:: 2**level]))
        if signal[1:] @ signal[:-1] < 0.3 * (signal @ signal):
            continue  # too ragged to hold a cycle of eight samples or more
        for period, margin in (_repeats_itself(signal, seen), _swings_alike(signal)):
            if margin > 0 or (margin > _FAINT_MARGIN and _FAINT_CYCLES[0] < seen / period < _FAINT_CYCLES[1]):
                yield Candidate(period * 2**level, margin)


def _repeats_itself(signal: Floats, seen: int) -> tuple[float, float]:
    """Whether the autocorrelation falls and rises again further than chance and damping allow.

    After Miao and Seborg (1999), with a limit that rises as the cycles get fewer.
    """
    size = len(signal)
    lags = np.arange(min(20, int(size / _FEWEST_CYCLES) + 2))
    products = np.array([signal[: size - lag] @ signal[lag:] for lag in lags])
    # Each product is scaled by the energy of just the two parts that it overlaps.
    early, late = (
        products[0] - np.cumsum(end[: len(lags)] ** 2) + end[: len(lags)] ** 2
        for end in (signal[::-1], signal)
    )
    acf = products / (np.sqrt(np.maximum(early * late, 0)) + 1e-300)
    rising = np.diff(acf) > 0
    troughs = np.flatnonzero(rising & (acf[:-1] < 0))
    if not len(troughs) or rising[troughs[0] :].all():
        return 0.0, -np.inf
    top = troughs[0] + int(rising[troughs[0] :].argmin())
    if top < 8:  # a finer octave judges it
        return 0.0, -np.inf
    before, at, after = acf[top - 1 : top + 2]
    period = top + (after - before) / (2 * (2 * at - before - after))
    depth = min((at - acf[troughs[0]]) / 2, 0.999)
    return float(period), float(np.arctanh(depth) - 0.3 - 2.3 * period / seen)


def _swings_alike(signal: Floats) -> tuple[float, float]:
    """Whether swing after swing is of one size, as in a limit cycle whose timing a drifting load upsets.

    The swings of filtered noise scatter by 35 % whatever the filter.
    """
    size = np.abs(signal)
    beyond = np.flatnonzero(size > 0.4 * np.sqrt(size @ size / len(size)))
    turns = beyond[1:][np.diff(signal[beyond] > 0)]
    # Isolated pulses are the responses to steps, not a cycle.
    if len(turns) < 24 or len(beyond) < 0.6 * len(signal) or turns[-1] - turns[0] < 5 * len(turns):
        return 0.0, -np.inf
    periods = turns[2:] - turns[:-2]
    peaks = np.maximum.reduceat(size, turns)[:-1]
    scatter = np.log(peaks[1:] + peaks[:-1]).std()
    if np.log(periods).std() > 0.5:
        return 0.0, -np.inf
    return float(periods.mean()), float(-np.log(scatter + 0.02) - 1.15 - 2.6 / np.sqrt(len(turns)))
