"""The mean error, judged against its scatter."""

from __future__ import annotations

from pydantic import Field

from loopmonitor import (
    Chart,
    Context,
    Finding,
    LoopAnalysis,
    LoopData,
    Metric,
    Outcome,
    Panel,
    Section,
    Series,
    thin_series,
)


class OffsetSettings(Section):
    key = "offset"
    per_loop = True

    limit: float = Field(
        3.0, gt=0, description="Standard deviations; beyond three, PV hardly ever reaches SP."
    )


def find_offset(loop: LoopData, context: Context) -> Outcome:
    error = loop.error[loop.usable]
    if loop.sp is None or len(error) < 100:
        return Outcome(notes=["An offset cannot be judged without a setpoint and some time in automatic."])
    offset, scatter = float(error.mean()), float(error.std())
    if abs(offset) <= context.settings(OffsetSettings).limit * scatter:
        return Outcome(metrics={"offset": offset})

    chart = Chart(
        "", [Series("SP - PV", *thin_series(loop.time, loop.error))], y_labels=["SP - PV"], x_scale="time"
    )
    finding = Finding(
        code="offset",
        confidence=0.9,
        severity=0.3,
        summary=f"PV stays {abs(offset):.3g} {'below' if offset > 0 else 'above'} its setpoint.",
        action="Check that integral action is switched on.",
        evidence={"offset": offset, "scatter": scatter},
        panels=[Panel("The error never reaches zero", [chart])],
    )
    return Outcome(metrics={"offset": offset}, findings=[finding])


ANALYSIS = LoopAnalysis("offset", find_offset, metrics=[Metric("offset", "Offset", "The mean of SP - PV.")])
