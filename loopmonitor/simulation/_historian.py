"""The two ways in which historians thin out what they store."""

import numpy as np
from numpy.typing import NDArray

from loopmonitor.simulation._signals import Floats


def exception_filter(values: Floats, deviation: float) -> NDArray[np.bool_]:
    """Which samples are kept when only a change of more than `deviation` is stored."""
    kept = np.zeros(len(values), dtype=bool)
    last = np.inf
    for k, value in enumerate(values.tolist()):
        if abs(value - last) > deviation:
            kept[k], last = True, value
    return kept


def swinging_door(values: Floats, deviation: float) -> NDArray[np.bool_]:
    """Which evenly spaced samples swinging-door compression keeps (Bristol, 1990).

    Straight lines between them pass within `deviation` of every sample that was dropped.
    """
    kept = np.zeros(len(values), dtype=bool)
    kept[[0, -1]] = True
    samples = values.tolist()
    anchor, lowest, highest = 0, -np.inf, np.inf
    for k in range(1, len(samples)):
        if not lowest <= (samples[k] - samples[anchor]) / (k - anchor) <= highest:
            anchor, lowest, highest = k - 1, -np.inf, np.inf
            kept[anchor] = True
        rise = samples[k] - samples[anchor]
        lowest = max(lowest, (rise - deviation) / (k - anchor))
        highest = min(highest, (rise + deviation) / (k - anchor))
    return kept
