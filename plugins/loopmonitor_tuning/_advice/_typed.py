"""Settings as the loop's own control system takes them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from loopmonitor.control import CONTROL_SYSTEMS, PID, ControlSystem, TypedSetting
from loopmonitor_tuning._advice._facts import Facts
from loopmonitor_tuning._advice._settings import TuningSettings

_OVERRIDES = ("form", "proportional", "integral_unit", "derivative_unit", "percent_of_span")
_NEEDS_SPANS = "{} takes its gain in percent of span, which needs the loop's pv_range and op_range"


def system_of(settings: TuningSettings) -> ControlSystem:
    """The preset, with whatever the user has overridden."""
    preset = CONTROL_SYSTEMS[settings.system]
    given = {key: getattr(settings, key) for key in _OVERRIDES}
    changes = {key: value for key, value in given.items() if value not in (None, getattr(preset, key))}
    if not changes:
        return preset
    if settings.system == preset.form:
        preset = CONTROL_SYSTEMS[changes.get("form", preset.form)]
        if changes.get("proportional") == "band":
            # A band is a share of the span by definition.
            changes = {"percent_of_span": True, **changes, "labels": ("PB", *preset.labels[1:])}
        return replace(preset, **changes)
    return replace(preset, title=f"{preset.title}, as configured", confirmed=True, **changes)


def configured_pid(
    settings: TuningSettings, facts: Facts, sign: float, tags: Mapping[str, float] | None = None
) -> PID | None:
    """Today's settings in the standard form, with `kc` taking `sign`; None when no gain is given.

    `tags` holds values of `kc`, `ti` and `td` as typed, which override the configuration.

    Raises:
        ValueError: With a sentence for the user, when the settings cannot be converted.
    """
    values: dict[str, float | None] = {"kc": settings.kc, "ti": settings.ti, "td": settings.td}
    values |= {key: value for key, value in (tags or {}).items() if math.isfinite(value)}
    if values["kc"] is None:
        return None
    system = system_of(settings)
    try:
        if values["ti"] is None:
            raise ValueError("the gain is given but ti is not; set it to 0 if there is no integral action")
        if system.percent_of_span and facts.span_ratio is None:
            raise ValueError(_NEEDS_SPANS.format(system.title))
        gain = math.copysign(values["kc"], sign)
        return system.standard(
            gain, values["ti"], values["td"] or 0.0, settings.tf, span_ratio=facts.span_ratio or 1.0
        )
    except ValueError as error:
        raise ValueError(f"The current settings cannot be used: {error}.") from None


@dataclass(frozen=True)
class Faceplate:
    """Shows settings in a control system's terms, or in the plain standard form where that cannot be done."""

    system: ControlSystem
    span_ratio: float = 1.0
    caveat: str = ""

    @classmethod
    def of(cls, settings: TuningSettings, facts: Facts) -> Faceplate:
        system = system_of(settings)
        if system.percent_of_span and facts.span_ratio is None:
            caveat = f"Do not type these numbers as they stand: {_NEEDS_SPANS.format(system.title)}."
            return cls(CONTROL_SYSTEMS["standard"], caveat=caveat)
        return cls(system, facts.span_ratio or 1.0, system.caveat)

    def settings(self, pid: PID) -> tuple[TypedSetting, ...] | None:
        """None when a series controller cannot take them."""
        try:
            return self.system.typed(pid, self.span_ratio)
        except ValueError:
            return None

    def to_json(self, pid: PID) -> dict[str, Any] | None:
        return self.system.to_json(pid, self.span_ratio) if self.settings(pid) else None

    def text(self, pid: PID) -> str:
        typed = self.settings(pid)
        if typed is None:
            return Faceplate(CONTROL_SYSTEMS["standard"]).text(pid)
        terms = "" if self.system.percent_of_span else "; gain in OP units per PV unit"
        return f"{', '.join(map(str, typed))} ({self.system.title}{terms})"
