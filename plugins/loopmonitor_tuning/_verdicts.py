"""Weighing a model, where there is one, against what the routine record shows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from loopmonitor import Context, Finding, LoopData
from loopmonitor_tuning._advice._result import Advice
from loopmonitor_tuning._cause import Cycling, cause_with_model, cause_without_model, cycle_under_moves
from loopmonitor_tuning._margins import Judged, aggressive, sluggish
from loopmonitor_tuning._persistence import slow_error, sluggish_without_model
from loopmonitor_tuning._resonance import Spectrum, find_resonance
from loopmonitor_tuning._settings import IdentificationSettings
from loopmonitor_tuning._study import Study

CYCLES = {"oscillation", "external_oscillation"}
_FEWEST_SAMPLES = 100


def verdicts(
    loop: LoopData,
    context: Context,
    found: Study,
    judged: Judged | None,
    advice: Advice | None,
    averaging: bool,
) -> list[Finding]:
    """The findings on a loop whose valve and sensor have been passed as sound."""
    settings, current, pid = context.settings(IdentificationSettings), found.current, found.current.acting
    earlier = {finding.code for outcome in context.outcomes.values() for finding in outcome.findings}
    cycle = _main_cycle(loop, context, current.since or 0) if "oscillation" in earlier else None
    # A cycle may touch a limit as part of its course.
    usable = loop.good & loop.auto & loop.running & ~loop.excluded if cycle else loop.usable.copy()
    usable[: current.since or 0] = False
    spectrum = cycling = slow = None
    settled = judged and judged.is_reasonable(settings) and not cycle
    if not settled and np.count_nonzero(usable) >= _FEWEST_SAMPLES and np.ptp(loop.error[usable]) > 0:
        spectrum = Spectrum.of(loop.error, usable)
        # A cycle that SP carries in has been put down to its source already.
        if cycle or "external_oscillation" not in earlier:
            peak = find_resonance(spectrum, cycle["period_s"] / loop.step_s if cycle else None)
            cycling = Cycling(loop, spectrum, peak, cycle, context) if peak else None
        if pid and not averaging and not earlier & {*CYCLES, "saturation"}:
            slow = slow_error(loop, usable, spectrum, pid, settings)

    if not (judged and advice):
        cause = cause_without_model(cycling, pid) if cycling else None
        if slow and pid and not cause:
            return [sluggish_without_model(loop, slow, pid, context.charts)]
        return [cause] if cause else []

    if cycling and cycling.rings_near(judged.period_s):
        if tight := None if cycling.like_friction else aggressive(judged, advice, True, settings):
            symptoms = cause_without_model(cycling, pid)
            explains = {"oscillation", "noise", *(symptoms.explains if symptoms else ())}
            return [replace(tight, explains=sorted(explains))]
        verdict = None
    elif spectrum and spectrum.is_flat_at(judged.period_s / loop.step_s):
        verdict = None  # A fragile loop would amplify its noise there, whatever the model says.
    else:
        verdict = aggressive(judged, advice, False, settings)
    verdict = verdict or sluggish(judged, advice, slow is not None, settings)
    if not earlier & CYCLES:
        cycling = cycle_under_moves(loop, context, judged) if found.found.cycle_removed else None
    # A sluggish loop lets a wandering load through, and that can look like a cycle.
    wandering = verdict and verdict.code == "sluggish_tuning" and cycling and not cycling.steady
    cause = cause_with_model(cycling, judged) if cycling and not wandering else None
    return [finding for finding in (verdict, cause) if finding]


def _main_cycle(loop: LoopData, context: Context, since: int) -> Mapping[str, Any] | None:
    """The largest cycle that SP does not carry in, and that went on under today's settings."""
    for cycle in context.outcomes["oscillation"].shared.get("cycles", ()):
        if not cycle["in_sp"] and loop.mask(cycle["spans"])[since:].mean() > 0.5 * cycle["fraction"]:
            return cycle
    return None
