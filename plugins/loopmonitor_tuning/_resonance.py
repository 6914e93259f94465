"""The sharpest peak in the error's spectrum, and what kind of thing made it.

A poorly damped loop amplifies whatever is near its own frequency, so its peak has wide skirts and its swing
waxes and wanes. A cycle that is forced from outside is a line, standing on a spectrum that ignores it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_FEWEST_CYCLES = 6
_BAND = 0.035  # the width of a band, in log frequency
_FLANK = 14  # bands from a peak to where its background is read: a factor of 1.6
_LINE_BINS = 2  # a steady sine spreads over this many bins either side under a Hann window
_DAMPINGS = np.array([0.01, 0.02, 0.035, 0.055, 0.08, 0.11, 0.14, 0.17, 0.2, 0.24, 0.3, 0.4, 0.6])


@dataclass(frozen=True, eq=False)
class Resonance:
    """Times are in samples.

    Attributes:
        damping: Of the best second-order fit to the peak; `most_damping` is the greatest that fits.
        height: The peak over the spectrum a factor of 1.6 either side.
        share: Of the error's variance.
        waver: The swing's standard deviation over its mean: 0.52 when noise drives it, 0 for a sine.
        purity: The share of the peak that is one steady sine.
    """

    period: float
    cycles: float
    damping: float
    most_damping: float
    height: float
    share: float
    waver: float
    purity: float


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The error's periodogram, and its means in bands of equal width on a log scale."""

    size: int
    error: Floats
    plain: NDArray[np.complex128]
    power: Floats
    present: NDArray[np.bool_]
    centres: Floats
    means: Floats
    counts: Floats

    @classmethod
    def of(cls, error: Floats, usable: NDArray[np.bool_]) -> Spectrum:
        from scipy import fft

        first, last = int(usable.argmax()), len(usable) - 1 - int(usable[::-1].argmax())
        # The latest samples, as many as transform quickly.
        size = last - first + 1
        tried = (fft.next_fast_len(int(share * size), real=True) for share in (1, 0.98, 0.95, 0.9, 0.8))
        size = next(fast for fast in tried if fast <= size)
        present, error = usable[last + 1 - size : last + 1], error[last + 1 - size : last + 1]
        error = np.where(present, error - error[present].mean(), 0.0)
        plain = fft.rfft(error)
        power = np.zeros(len(plain))
        power[1:-1] = np.abs(plain[1:-1] - (plain[:-2] + plain[2:]) / 2) ** 2 / 1.5  # a Hann window
        edges = _band_edges(len(power))
        counts = np.diff(edges).astype(float)
        means = np.add.reduceat(power, edges)[:-1] / counts
        return cls(size, error, plain, power, present, edges[:-1] + (counts - 1) / 2, means + 1e-300, counts)

    @cached_property
    def _total(self) -> Floats:
        return np.concatenate([[0.0], self.power.cumsum()])

    def level(self, bins: Floats, width: float) -> Floats:
        """The mean power within a factor of `1 + width` of each of `bins`."""
        low = np.minimum(np.maximum((bins / (1 + width)).astype(int), 1), len(self.power) - 3)
        high = np.minimum(np.maximum(np.ceil(bins * (1 + width)).astype(int), low) + 1, len(self.power) - 1)
        return np.maximum(self._total[high] - self._total[low], 1e-300) / (high - low)

    def is_flat_at(self, period: float) -> bool:
        """There is little more power at this period than at a shorter one."""
        at = self.size / period
        here, beyond = self.level(np.array([at, 2.5 * at]), 0.2)
        return bool(2.5 * at < self.size / 2 and here < 1.5 * beyond)


@lru_cache(maxsize=4)
def _band_edges(bins: int) -> NDArray[np.intp]:
    return np.unique(np.round(np.exp(np.arange(0.0, math.log(bins - 1), _BAND))).astype(np.intp))


def find_resonance(spectrum: Spectrum, near_period: float | None = None) -> Resonance | None:
    """The most prominent peak, or the one near a period that is already known."""
    bins = spectrum.centres
    bins = bins[(bins >= (4 if near_period else _FEWEST_CYCLES)) & (bins <= spectrum.size / 2.6)]
    if near_period:
        bins = bins[np.abs(np.log(bins * near_period / spectrum.size)) < 0.25]
    if not bins.size:
        return None
    flank = math.exp(_FLANK * _BAND)
    peak, below, above = spectrum.level(bins, 0.07), *spectrum.level(np.outer([1 / flank, flank], bins), 0.15)
    heights = peak / np.sqrt(below) / np.sqrt(above)
    # A band of few bins is high by chance more often.
    merit = np.log(np.minimum(heights, 3 * peak / np.maximum(below, above))) - 3 / np.sqrt(0.1 * bins + 1)
    best = int((peak if near_period else merit).argmax())
    if not near_period and merit[best] < math.log(1.3):
        return None
    centre, damping, most_damping = _fit_peak(spectrum, float(bins[best]))

    low, high = int(centre / 1.35), min(int(centre * 1.35) + 2, len(spectrum.power))
    band = spectrum.power[low:high]
    floor = min(below[best], above[best])
    excess = max(float(band.sum() - floor * len(band)), 1e-300)
    line = low + int(band.argmax())
    in_line = spectrum.power[max(line - _LINE_BINS, 0) : line + _LINE_BINS + 1]
    return Resonance(
        period=spectrum.size / centre,
        cycles=centre * float(spectrum.present.mean()),
        damping=damping,
        most_damping=most_damping,
        height=float(heights[best]),
        share=min(excess / float(spectrum.power.sum()), 1.0),
        waver=_waver(spectrum, low, high),
        purity=min(float(in_line.sum() - floor * len(in_line)) / excess, 1.0),
    )


def _fit_peak(spectrum: Spectrum, guess: float) -> tuple[float, float, float]:
    """Whittle's likelihood for a second-order peak on a power law and a floor, over a grid."""
    near = np.abs(np.log(spectrum.centres / guess)) < 0.8
    means, counts = spectrum.means[near], np.minimum(spectrum.counts[near], 60)
    centres = guess * np.exp(np.linspace(-0.09, 0.09, 7))
    x = (spectrum.centres[near] / centres[:, None]).astype(np.float32)[:, None, None, None]
    damping = _DAMPINGS.astype(np.float32)[:, None, None, None]
    slope = np.array([-2, 0, 2, 4], dtype=np.float32)[:, None, None]
    floor = np.array([0, 0.5, 1.5, 4, 12], dtype=np.float32)[:, None]
    shapes = x**slope / ((1 - x * x) ** 2 + (2 * damping * x) ** 2) + floor
    scaled, weights = (means / means.max()).astype(np.float32), counts.astype(np.float32)
    cost = np.log(shapes) @ weights + weights.sum() * np.log((scaled / shapes) @ weights)
    by_damping = cost.min(axis=(0, 2, 3))
    # A Hann window halves the independent bins, so this is about two and a half standard deviations.
    allowed = _DAMPINGS[by_damping <= by_damping.min() + 6]
    centre = centres[int(cost.min(axis=(1, 2, 3)).argmin())]
    return float(centre), float(_DAMPINGS[by_damping.argmin()]), float(allowed.max())


def _waver(spectrum: Spectrum, low: int, high: int) -> float:
    points = 1 << (3 * (high - low)).bit_length()
    envelope = np.abs(np.fft.ifft(spectrum.plain[low:high], points))
    seen = spectrum.present[np.arange(points) * spectrum.size // points]
    seen[: points // 20] = seen[-points // 20 :] = False
    return float(envelope[seen].std() / (envelope[seen].mean() + 1e-300)) if seen.any() else 0.0


def skirts(spectrum: Spectrum, period: float) -> float:
    """With the best steady sine taken out: the spectrum just beside it over the spectrum further off."""
    size, bins = spectrum.size, np.arange(len(spectrum.power))
    near = np.abs(bins * period / size - 1) < 0.3
    line = int(np.where(near, spectrum.power, 0.0).argmax())
    before, peak, after = np.sqrt(spectrum.power[np.minimum(line + np.arange(-1, 2), len(bins) - 1)])
    cycles = line + 2 * (after - before) / (before + 2 * peak + after + 1e-300)  # exact for a Hann window
    time = np.linspace(0.0, 1.0, size, endpoint=False)
    waves = np.stack([np.cos(2 * np.pi * cycles * time), np.sin(2 * np.pi * cycles * time)])
    cosine, sine = waves @ (spectrum.error * np.sin(np.pi * time) ** 2)
    trim = (sine * waves[0] - cosine * waves[1]) * (time - 0.5) / (math.hypot(cosine, sine) + 1e-300)
    waves = np.vstack([waves, trim]) * spectrum.present  # the last corrects the frequency
    weighted = waves * np.sin(np.pi * time) ** 2
    rest = spectrum.error - np.linalg.lstsq(weighted @ waves.T, weighted @ spectrum.error)[0] @ waves
    power = Spectrum.of(rest, np.ones(size, dtype=bool)).power

    def level(first: int, last: int) -> float:
        offsets = np.arange(first, max(last, first + 1) + 1)
        sides = (power[np.clip(line + way * offsets, 1, len(power) - 2)].mean() for way in (-1, 1))
        return math.sqrt(math.prod(sides))

    close = max(3, round(0.06 * line))
    return level(1, close) / max(level(max(round(0.3 * line), close + 1), round(0.6 * line)), 1e-300)
