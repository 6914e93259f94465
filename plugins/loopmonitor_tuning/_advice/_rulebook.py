"""Every installed rule's answer for one model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from loopmonitor import Plugins
from loopmonitor.control import PID, TUNING_RULES, TuningGoal, TuningRule
from loopmonitor_tuning._advice._result import Advice


@dataclass(frozen=True, eq=False)
class Alternative:
    """A rule's settings with their margins as JSON, or why it has none."""

    rule: TuningRule
    pid: PID | None = None
    tuning: dict[str, Any] | None = None
    refusal: str = ""


def installed_rules(plugins: Plugins | None) -> list[TuningRule]:
    """The built-in rules, then other plugins'. The first of a name wins."""
    by_name: dict[str, TuningRule] = {}
    for rule in (*TUNING_RULES, *(plugins.collect("register_tuning_rules") if plugins else ())):
        if isinstance(rule, TuningRule):
            by_name.setdefault(rule.name, rule)
    return list(by_name.values())


def try_rule(advice: Advice, rule: TuningRule, goal: TuningGoal, *, any_range: bool = False) -> Alternative:
    """Settings that are unstable on the model count as outside the rule's range."""
    try:
        pid = rule.tune(advice.model, goal, any_range=any_range)
        tuning = advice.describe(pid, rule.name)
    except ValueError as error:
        return Alternative(rule, refusal=str(error))
    except Exception as error:  # A plugin's rule must cost no more than its own row.
        return Alternative(rule, refusal=f"it failed with {type(error).__name__}: {error}")
    if not (tuning["stable"] or any_range):
        return Alternative(rule, refusal="its settings are unstable on this process")
    return Alternative(rule, pid, tuning)


def alternatives(advice: Advice, rules: Sequence[TuningRule], goal: TuningGoal) -> list[Alternative]:
    """The answers of the rules other than the one that `advice` follows."""
    return [try_rule(advice, rule, goal) for rule in rules if rule.name != advice.rule]
