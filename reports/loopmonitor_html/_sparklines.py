"""Small trends as SVG paths, for pages that must be light or free of scripts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from loopmonitor import LoopPoint, LoopResult, ScorePoint, thin_series

# Paths are drawn in a box of this size, which the templates' viewBox repeats.
_WIDTH, _HEIGHT = 300, 60
# Few enough cycles to show their shape at this width.
_CYCLES = 8


def _path(values: ArrayLike, low: float, high: float, top: float, bottom: float) -> str:
    y = np.asarray(values, dtype=float)
    x, y = thin_series(np.linspace(0, _WIDTH, len(y)), y, _WIDTH)
    y = bottom - (y - low) / (high - low) * (bottom - top) if high > low else y * 0 + (top + bottom) / 2
    known = np.isfinite(y)
    starts = known & ~np.r_[False, known[:-1]]
    return "".join(
        f"{'M' if start else 'L'}{a:.1f} {b:.1f}"
        for a, b, start in zip(x[known], y[known], starts[known], strict=True)
    )


def trend_paths(loop: LoopResult) -> dict[str, str]:
    """SP and PV over OP, by role; of a cycling loop, only the newest cycles."""
    if loop.trend is None:
        return {}
    part = slice(None)
    if period_s := loop.metrics.get("oscillation_period_s"):
        spans = loop.findings[0].spans if loop.findings else ()
        length = len(loop.trend.signals["pv"])
        end = round((max(spans)[1] - loop.trend.start_s) / loop.trend.step_s) if spans else length
        width = max(round(_CYCLES * period_s / loop.trend.step_s), 60)
        part = slice(max(min(end, length) - width, 0), max(end, width))
    signals = {role: values[part] for role, values in loop.trend.signals.items()}
    paths = {}
    for roles, top, bottom in ((("sp", "pv"), 2, 34), (("op",), 39, _HEIGHT - 2)):
        shown = [role for role in roles if role in signals and np.isfinite(signals[role]).any()]
        for role in shown:
            low, high = (float(f([f(signals[r]) for r in shown])) for f in (np.nanmin, np.nanmax))
            paths[role] = _path(signals[role], low, high, top, bottom)
    return paths


def score_path(points: Sequence[ScorePoint | LoopPoint]) -> str:
    """The newest scores, on a scale of at least 30 points so that a steady score looks steady."""
    scores = np.array([point.score for point in points[-60:]], dtype=float)
    if np.isfinite(scores).sum() < 2:
        return ""
    middle, half = (
        (np.nanmax(scores) + np.nanmin(scores)) / 2,
        max((np.nanmax(scores) - np.nanmin(scores)) / 2, 15),
    )
    return _path(scores, middle - half, middle + half, 4, _HEIGHT - 4)
