"""The loop analysis: a model, today's settings, the verdict on them, and a suggestion.

`Outcome.shared` holds `model` (Model or None), `plausible` (Models), `current` (PID or None), `noise`,
`repair_first`, the keys of `_advice._advise.shared`, and `local_models`: for each informative stretch its
`span`, `model`, `gain_error` (relative), and the `op`, `sp` and `pv` about which it moved.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from loopmonitor import Context, Finding, LoopAnalysis, LoopData, Outcome, diagnosis_title
from loopmonitor.control import Identification, LocalModel, Recommendation
from loopmonitor_tuning._advice._advise import advise, goal_of, shared
from loopmonitor_tuning._advice._panels import advice_panels
from loopmonitor_tuning._advice._result import FRAGILE_MS, Advice
from loopmonitor_tuning._advice._rulebook import alternatives, installed_rules
from loopmonitor_tuning._advice._settings import TuningSettings
from loopmonitor_tuning._margins import Judged
from loopmonitor_tuning._model_panels import current_panel, model_panel
from loopmonitor_tuning._settings import IdentificationSettings
from loopmonitor_tuning._study import SENSOR_FAULTS, VALVE_FAULTS, facts_of, refusal, study
from loopmonitor_tuning._verdicts import CYCLES, verdicts

_REASONABLE = "today's are reasonable"


def analyse(loop: LoopData, context: Context) -> Outcome:
    settings, tuning = context.settings(IdentificationSettings), context.settings(TuningSettings)
    earlier = {finding.code for outcome in context.outcomes.values() for finding in outcome.findings}
    broken = next((code for code in (*VALVE_FAULTS, *SENSOR_FAULTS) if code in earlier), None)
    seen = loop.good & loop.running & ~loop.excluded & (loop.auto | loop.manual)
    found = study(loop, seen, loop.auto, settings, tuning, refusal(loop, context.outcomes))
    test = context.outcomes.get("relay_tests", Outcome()).shared.get("test")
    if test and not broken and not found.found.model:
        tested = Identification(test.model, plausible=test.plausible, local_models=found.found.local_models)
        found = study(loop, seen, loop.auto, settings, tuning, tested)

    model, current = found.found.model, found.current
    noise = context.outcomes.get("kpi", Outcome()).shared.get("noise")
    # Nothing in the data says whether a level is meant to absorb surges, so one is never tightened unasked.
    level = loop.spec.type == "level" or (loop.spec.type == "other" and model and model.integrating)
    averaging = loop.spec.objective == "averaging" or bool(level and not loop.spec.objective and current.pid)
    facts = facts_of(loop, noise, averaging)
    judged = Judged.of(model, found.plausible, current) if model else None
    advice = None
    if model and judged and judged.is_reasonable(settings) and not tuning.attenuation:
        advice = Advice(
            [model, *found.plausible], current.pid, facts, tuning, Recommendation(None, _REASONABLE)
        )
    elif model:
        advice = advise(model, found.plausible, current.pid, facts, tuning)
    findings = [] if broken else verdicts(loop, context, found, judged, advice, averaging)

    notes = [*current.notes]
    if broken:
        notes.append(f"Repair first ({diagnosis_title(broken).lower()}): no settings will cure that.")
    elif found.reason:
        notes.append(found.reason)
    if advice:
        advice = _withheld(advice, judged, findings, broken, settings.sluggish_ms)
    panels = []
    if context.charts:
        panels = [*model_panel(loop, found), *([] if advice else current_panel(loop, current, tuning))]
        if advice:
            panels += advice_panels(
                advice, alternatives(advice, installed_rules(context.plugins), goal_of(advice))
            )
    hidden = [f.evidence["period_s"] for f in findings if f.code in CYCLES and not earlier & CYCLES]
    return Outcome(
        metrics={"oscillation_period_s": hidden[0]} if hidden else {},
        findings=findings,
        results={
            "model": model.to_json() if model else None,
            "current": found.current_json(loop, advice.current if advice else None),
            "tuning": advice.tuning if advice else None,
            "identification": found.to_json(loop),
        },
        panels=panels,
        notes=notes,
        shared=shared(facts, tuning)
        | {
            "model": model,
            "plausible": found.plausible,
            "current": current.pid,
            "noise": noise,
            "repair_first": bool(broken),
            "local_models": [_local(loop, local) for local in found.found.local_models],
        },
    )


def _withheld(
    advice: Advice, judged: Judged | None, findings: list[Finding], broken: str | None, gentle_ms: float
) -> Advice:
    """The advice without its suggestion, where the loop needs a repair or is best left alone."""
    if broken:
        reason = f"repair the {'valve' if broken in VALVE_FAULTS else 'sensor'} first"
    elif (
        not judged
        or not advice.pid
        or any(finding.code.endswith("_tuning") for finding in findings)
        or advice.rule == "averaging-level"
    ):
        return advice
    elif advice.facts.averaging and judged.ms <= FRAGILE_MS:
        reason = 'this level may be meant to absorb surges; set objective = "tight" if it is not'
    elif judged.ms > FRAGILE_MS:
        reason = "today's may be a little tight, but the data does not prove it"
    elif judged.ms >= gentle_ms or not advice.helps:
        reason = _REASONABLE
    else:
        return advice
    return replace(advice, found=Recommendation(None, reason))


def _local(loop: LoopData, local: LocalModel) -> dict[str, Any]:
    before, after = slice(local.start, max(local.move, local.start + 1)), slice(local.move, local.stop)
    settled = slice((local.move + local.stop) // 2, local.stop)
    signals = {"op": loop.op, "pv": loop.pv, "sp": loop.pv if loop.sp is None else loop.sp}
    levels = {
        role: sum(float(part.sum()) / len(part) for part in (signal[before], signal[settled])) / 2
        for role, signal in signals.items()
    }
    return {"span": loop.span(after), "model": local.model, "gain_error": local.gain_error, **levels}


ANALYSIS = LoopAnalysis("tuning", analyse, needs=("relay_tests", "kpi", "oscillation", "valve"))
