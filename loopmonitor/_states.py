"""States that no tag records, read from the signals: saturation, shutdown, manual, compression."""

from __future__ import annotations

import numpy as np

from loopmonitor._data import Floats, Mask, runs
from loopmonitor._settings import LoopSpec


def op_span(op: Floats, spec: LoopSpec) -> float | None:
    """OP's units in a full travel, or None where OP cannot be in percent."""
    if spec.op_range:
        return spec.op_range[1] - spec.op_range[0]
    seen = op[np.isfinite(op)]
    return 100.0 if len(seen) and seen.min() >= -7 and seen.max() <= 107 and seen.mean() > 1 else None


def saturated(op: Floats, pv: Floats, sp: Floats | None, spec: LoopSpec, span: float | None) -> Mask:
    """Where OP rests on a limit."""
    limits = spec.op_limits or spec.op_range or ((0.0, 100.0) if span else None)
    if limits is None:
        return np.zeros(len(op), dtype=bool)
    margin = 0.001 * (limits[1] - limits[0])
    return (op <= limits[0] + margin) | (op >= limits[1] - margin)


def shut_down(pv: Floats, op: Floats, sp: Floats | None, spec: LoopSpec) -> Mask:
    """Where the valve is shut and nothing is asked of the loop."""
    if sp is None:
        return np.zeros(len(op), dtype=bool)
    return _lasting((op <= 0) & (sp == 0) & (np.nanmin(op, initial=0) >= -7), 60)


def inferred_manual(pv: Floats, op: Floats, sp: Floats | None, on_limit: Mask) -> Mask:
    """With no mode tag: where OP stands exactly still, off its limits, for a long time."""
    return _lasting((np.diff(op, prepend=op[:1]) == 0) & ~on_limit, 120)


def compression(signal: Floats) -> float:
    """Samples for each corner of the trend: 1 for raw data, more where straight lines join kept points."""
    slope = np.diff(signal)
    moving = np.abs(slope[1:]) > 0
    corners = moving & (np.abs(np.diff(slope)) > 1e-3 * np.abs(slope[1:]))
    return max(float(moving.sum() / max(corners.sum(), 1)), 1.0)


def _lasting(mask: Mask, samples: int) -> Mask:
    kept = np.zeros(len(mask), dtype=bool)
    for part in runs(mask, samples):
        kept[part] = True
    return kept
