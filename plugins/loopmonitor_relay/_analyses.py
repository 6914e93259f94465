"""The two analyses of every audit.

`relay_tests` shares `test`, the newest `RelayTest` that could be analysed, and `document`, its JSON.
"""

from __future__ import annotations

from typing import Any

from loopmonitor import Context, LoopData, Outcome, Panel, format_duration
from loopmonitor.control import PID, Model, RelayTest, RelayTestError, analyse_relay_test, shape_factor
from loopmonitor_relay._pages import history_panel, shape_panel
from loopmonitor_relay._search import find_tests
from loopmonitor_relay._settings import RelaySettings

#: Each fit takes up to a second, so only this many of the newest tests are fitted. All are set aside.
_MOST_FITTED = 3


def analyse_part(loop: LoopData, part: slice, pid: PID | None = None) -> RelayTest:
    """Analyse these samples as a relay test. Raises `RelayTestError`."""
    relay = loop.extra.get("relay")
    return analyse_relay_test(
        loop.time[part],
        loop.pv[part],
        loop.op[part],
        sp=None if loop.sp is None else loop.sp[part],
        relay=None if relay is None else relay[part],
        pid=pid,
    )


def relay_tests(loop: LoopData, context: Context) -> Outcome:
    """Find the relay tests in the history, analyse them, and keep them from the analyses that follow."""
    settings = context.settings(RelaySettings)
    stretches = find_tests(loop, settings.most_cycles) if settings.find_tests else []
    if not stretches:
        return Outcome()
    notes: list[str] = []
    panels: list[Panel] = []
    listed: list[dict[str, Any]] = []
    shared: dict[str, Any] = {}
    for age, stretch in enumerate(reversed(stretches)):
        span = loop.span(slice(stretch.first, stretch.last))
        entry: dict[str, Any] = {"start_s": span.start_s, "end_s": span.end_s}
        listed.insert(0, entry)
        note = (
            f"A relay test ran for {format_duration(span.end_s - span.start_s)}, from "
            f"{format_duration(span.start_s - loop.start_s)} into the window; other analyses leave it out."
        )
        notes.insert(0, note)
        if age >= _MOST_FITTED:
            continue
        try:
            test = analyse_part(loop, stretch.recording)
        except RelayTestError as error:
            notes[0] += f" It could not be analysed: {error}."
            continue
        entry |= {"ultimate_gain": test.ultimate.gain, "ultimate_period_s": test.ultimate.period_s}
        shared = shared or {"test": test, "document": {"source": "test", **test.to_json(), "tests": listed}}
        if context.charts:
            panels.append(history_panel(test))
    return Outcome(
        results={"relay": shared.get("document")},
        panels=panels,
        notes=notes,
        exclude=[loop.span(stretch.disturbed) for stretch in stretches],
        shared=shared,
    )


def relay_shape(loop: LoopData, context: Context) -> Outcome:
    """Run the monitoring test on the loop's model, which is that of a recorded test if there was one."""
    tuning, tests = (context.outcomes.get(name, Outcome()) for name in ("tuning", "relay_tests"))
    test: RelayTest | None = tests.shared.get("test")
    fitted, current = tuning.results.get("model"), tuning.results.get("current")
    results = {"model": test.model.to_json()} if test and not fitted else {}
    pid = PID.from_json(current) if current else tuning.shared.get("current")
    model = test.model if test else Model.from_json(fitted) if fitted else None
    if model is None or pid is None or (test and test.shape):
        return Outcome(results=results)
    verdict = shape_factor(model, pid)
    results["relay"] = {**tests.shared.get("document", {"source": "model"}), **verdict.to_json()}
    return Outcome(results=results, panels=[shape_panel(verdict, pid)] if context.charts else ())
