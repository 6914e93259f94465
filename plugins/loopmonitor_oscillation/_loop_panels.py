"""The evidence on a loop's page: its spectrum, and a close view of each cycle."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from loopmonitor import Chart, LoopData, Panel, Series, format_duration, thin_series, true_runs
from loopmonitor_oscillation._cycles import Cycle
from loopmonitor_oscillation._filters import Floats, Mask, bridged, detrended

CYCLES_SHOWN = 10
_POINTS_PER_OCTAVE = 12


def spectrum(signal: Floats, known: Mask, step_s: float) -> tuple[Floats, Floats]:
    """Periods in seconds, and the percent of the signal's variance in a twelfth of an octave around each."""
    from scipy import fft

    signal = detrended(bridged(signal, known))
    taper, size, firsts, widths = _bands(len(signal))
    signal[: len(taper)] *= taper
    signal[::-1][: len(taper)] *= taper
    power = np.abs(fft.rfft(signal, size)[1:]) ** 2
    centres = firsts + (widths + 1) / 2
    density = np.add.reduceat(power, firsts) / widths / (power.sum() or 1)
    share = 100 * density * centres * np.log(2) / _POINTS_PER_OCTAVE
    return size * step_s / centres[::-1], share[::-1]


@lru_cache(maxsize=2)
def _bands(length: int) -> tuple[Floats, int, NDArray[np.intp], NDArray[np.intp]]:
    """The taper for each end, a length that transforms quickly, and each band's first bin and width."""
    from scipy import fft

    size = fft.next_fast_len(length, real=True)
    steps = np.arange(_POINTS_PER_OCTAVE * np.log2(size // 2))
    firsts = np.unique(np.round(2 ** (steps / _POINTS_PER_OCTAVE)).astype(int)) - 1
    taper = np.sin(np.linspace(0, np.pi / 2, length // 10)) ** 2
    return taper, size, firsts, np.diff(firsts, append=size // 2)


def spectrum_panel(loop: LoopData, watched: Mask, cycles: list[Cycle]) -> Panel:
    error = Series("Error", *spectrum(loop.error, watched, loop.step_s), role="pv")
    series = [error, Series("OP", *spectrum(loop.op, watched, loop.step_s), role="op")]
    top = max(float(np.max(each.y)) for each in series)
    for period_s in (cycle.period * loop.step_s for cycle in cycles):
        series.append(
            Series(f"Cycle of {format_duration(period_s)}", [period_s] * 2, [0, top], "dashed", "guide")
        )
    return Panel(
        "Spectrum",
        [
            Chart("Where the variance lies", series, "Period, s", ["% of variance"], x_scale="log"),
            "A sharp peak is an oscillation. Weight on the left is noise; on the right, drift.",
        ],
    )


def cycle_panel(loop: LoopData, cycle: Cycle) -> Panel:
    longest = max(true_runs(cycle.present), key=lambda part: part.stop - part.start)
    spare = max(longest.stop - longest.start - round(CYCLES_SHOWN * cycle.period), 0)
    part = slice(longest.start + spare // 2, longest.stop - spare // 2)
    time = loop.time[part]
    series = [
        Series("PV", *thin_series(time, loop.pv[part], 600), role="pv"),
        Series("OP", *thin_series(time, loop.op[part], 600), role="op", row=1),
    ]
    if loop.sp is not None:
        series.insert(1, Series("SP", *thin_series(time, loop.sp[part], 600), role="sp"))
    title = f"The cycle of {format_duration(cycle.period * loop.step_s)}"
    return Panel(
        title, [Chart("A close view", series, y_labels=[loop.spec.units or "PV", "OP"], x_scale="time")]
    )
