"""How today's fixed settings stand at each operating point, and whether that is a fault."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from loopmonitor import Finding, Table
from loopmonitor.control import load_iae, margins, recommend
from loopmonitor_fuzzy._panels import typed_text
from loopmonitor_fuzzy._plan import FRAGILE_MS, Plan, Point
from loopmonitor_fuzzy._trend import Trend

#: Settings are sluggish where a load leaves this many times the error that it need.
_SLUGGISH = 2.0
#: One setting serves a smaller change than this well enough, unless it rings somewhere.
_WIDE = 2.0


@dataclass(frozen=True)
class Stand:
    """Today's settings at one operating point. `slowdown` is their load IAE over the best there."""

    at: Point
    ms: float
    slowdown: float

    @property
    def verdict(self) -> str:
        if self.ms > FRAGILE_MS:
            return "unstable" if math.isinf(self.ms) else "oscillatory"
        return "sluggish" if self.slowdown >= _SLUGGISH else "good"


def judge(
    plan: Plan, trend: Trend, *, withdrawn: bool, averaging: bool
) -> tuple[list[Stand], Finding | None]:
    """`withdrawn` says that the tuning analysis made a suggestion which is unsafe at another point."""
    stands = _stands(plan, averaging)
    verdicts = {stand.verdict for stand in stands}
    rings = bool(verdicts & {"unstable", "oscillatory"})
    change = max(trend.gain_ratio, trend.delay_ratio)
    slow = change >= _WIDE and not averaging and ("sluggish" in verdicts or not stands)
    if not (rings or slow or withdrawn):
        return stands, None

    what = "Process gain" if change == trend.gain_ratio else "Dead time"
    summary = f"{what} changes {change:.1f}-fold with {' and '.join(plan.names)}."
    worst = max(stands, key=lambda stand: stand.ms, default=None)
    slowest = max(stands, key=lambda stand: (stand.verdict == "sluggish", stand.slowdown), default=None)
    faults = []
    if worst and rings:
        figure = "" if worst.verdict == "unstable" else f" (Ms {worst.ms:.1f})"
        faults.append(f"{worst.verdict} at {plan.where(worst.at)}{figure}")
    if slowest and slowest.verdict == "sluggish":
        faults.append(f"sluggish at {plan.where(slowest.at)}")
    if faults:
        summary += f" Today's settings are {', and '.join(faults)}."
    evidence = {
        "gain_ratio": trend.gain_ratio,
        "dead_time_ratio": trend.delay_ratio,
        "standard_errors": trend.sigmas,
        "stretches": len(trend.visits),
        "operating_points": len(trend.models),
    }
    if worst and math.isfinite(worst.ms):
        evidence["worst_ms"] = worst.ms
    # A fixed retune is the wrong cure for either fault, and may be unsafe.
    explains = ["aggressive_tuning", "sluggish_tuning"]
    if worst and worst.ms > 2 * FRAGILE_MS:
        explains += ["oscillation", "external_oscillation"]
    severity = 0.5 if worst and worst.ms > 1.5 * FRAGILE_MS else 0.35 if rings else 0.25
    confidence = min(0.5 + trend.sigmas / 25, 0.95)
    return stands, Finding(
        "nonlinear_gain", confidence, summary, _action(plan), evidence, severity=severity, explains=explains
    )


def _stands(plan: Plan, averaging: bool) -> list[Stand]:
    now = plan.terms.current
    if now is None:
        return []
    stands = []
    limits: dict[str, Any] = {**plan.terms.limits, "current": None}
    for at, model in sorted(
        zip(map(tuple, plan.schedule.points.tolist()), plan.schedule.models, strict=True),
        key=lambda pair: pair[0],
    ):
        ms, slowdown = margins(model, now).stable_ms, 1.0
        if ms <= FRAGILE_MS and now.ti_s and not averaging:
            slowdown = load_iae(model, now) / recommend(model, **limits).iae
        stands.append(Stand(at, ms, slowdown))
    return stands


def _action(plan: Plan) -> str:
    steps = []
    if plan.table:
        steps.append(
            f"Schedule the settings on {' and '.join(plan.names)}, from the table on the loop's page."
        )
    if plan.safest.pid:
        steps.append(f"With no gain scheduler, set {typed_text(plan.terms, plan.safest.pid)}.")
        steps += filter(None, [plan.terms.caveat])
    if "op" in plan.variables:
        steps.append("If the valve's trim is the cause, a characteriser on OP cures it.")
    return " ".join(steps) or "Test the loop at each operating point before retuning it."


def stand_table(plan: Plan, stands: Sequence[Stand]) -> list[Table]:
    rows = [
        [*plan.shown(stand.at), round(stand.ms, 2) if math.isfinite(stand.ms) else None, stand.verdict]
        for stand in stands
    ]
    return [Table("Today's fixed settings", [*plan.names, "Ms", "Verdict"], rows)] if rows else []
