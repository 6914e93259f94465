"""Whether OP answered PV, whatever the mode says: a fit that ignores feedback finds the controller."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from loopmonitor import LoopData

_ORDER = 4


def under_feedback(loop: LoopData) -> NDArray[np.bool_]:
    """For a test's file, which may have no mode: the samples at which OP must be taken as a controller's."""
    closed = ~loop.manual
    sp_moves = loop.sp is not None and np.nanmax(np.abs(np.diff(loop.sp))[closed[1:]], initial=0.0) > 0
    return closed if loop.mode_recorded or sp_moves or answers_pv(loop, closed) else np.zeros_like(closed)


def answers_pv(loop: LoopData, where: NDArray[np.bool_]) -> bool:
    """Whether something drives OP from PV there, as an override or a sequence can even in manual."""
    op = np.where(where, loop.op, np.nan)
    moves = np.abs(np.diff(op))
    moves = moves[moves > 0]
    # An operator answers PV too, and so does a relay; but their few large moves excite the process.
    if len(moves) < 15 or (
        len(moves) < 0.3 * len(op) and np.median(moves) > 0.3 * (np.nanmax(op) - np.nanmin(op))
    ):
        return False
    return any(_answers(op[::scale], loop.pv[::scale], scale == 1) for scale in (1, 5, 25))


def _answers(op: NDArray[np.float64], pv: NDArray[np.float64], at_once: bool) -> bool:
    """Granger's test: does PV help to predict OP's next change, given OP's own past?

    PV at the same sample counts only `at_once`: between samples far apart, OP has had time to move it.
    """
    if len(op) < 30:
        return False
    windows = [np.lib.stride_tricks.sliding_window_view(x, _ORDER + 2) for x in (op, pv)]
    known = np.isfinite(windows[0] + windows[1]).all(axis=1)
    own, other = (x[known] - x[known].mean() if known.any() else x[known] for x in windows)
    if len(own) < 25:
        return False
    past = np.column_stack([own[:, :-1], np.ones(len(own))])
    alone, helped = (
        float(np.sum((own[:, -1] - x @ np.linalg.lstsq(x, own[:, -1])[0]) ** 2))
        for x in (past, np.column_stack([past, other if at_once else other[:, :-1]]))
    )
    return alone - helped > max(0.05, 40 / (40 + len(own))) * alone
