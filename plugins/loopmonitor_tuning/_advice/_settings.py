"""The `[tuning]` table of plant.toml."""

from __future__ import annotations

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from loopmonitor import Section
from loopmonitor.control import CONTROL_SYSTEMS


class TuningSettings(Section):
    """Limits on a suggestion, and how the loop's control system takes its settings."""

    key = "tuning"
    per_loop = True

    ms: float = Field(
        1.6, ge=1.1, le=3, description="Limit on Ms for every plausible model: 1.4 is gentle, 2 is tight."
    )
    noise_pct: float = Field(
        1.0,
        gt=0,
        description="Limit on OP's noise, as a standard deviation in % of travel; more wears a valve.",
    )
    max_step: float = Field(
        4.0,
        ge=1,
        description="The most that one retune multiplies the gain or the integral gain by. "
        "A slow loop's data says little of how the process answers a fast one.",
    )
    controller: Literal["auto", "pi", "pid"] = Field(
        "auto", description="auto adds derivative action only where the loop has it, or cannot do without it."
    )
    attenuation: float | None = Field(
        None, gt=0, lt=1, description="For an averaging level: the share of an inflow cycle to pass on."
    )
    attenuation_period_s: float | None = Field(None, gt=0, description="The period of that cycle.")

    system: str = Field("standard", description="A form of PID, or the preset for a control system.")
    form: Literal["standard", "series", "parallel", "imc"] | None = Field(
        None, description="Overrides the preset, as do the next four."
    )
    proportional: Literal["gain", "band"] | None = Field(None, description="Gain or proportional band.")
    integral_unit: Literal["ms", "s", "min", "repeats/s", "repeats/min"] | None = Field(
        None, description="Unit of ti."
    )
    derivative_unit: Literal["ms", "s", "min"] | None = Field(None, description="Unit of td.")
    percent_of_span: bool | None = Field(
        None, description="The gain is %/%, which needs the loop's pv_range."
    )

    kc: float | None = Field(None, description="Today's gain or band, as the faceplate shows it.")
    ti: float | None = Field(None, ge=0, description="Today's integral setting, likewise; 0 is off.")
    td: float = Field(0.0, ge=0, description="Today's derivative setting, likewise.")
    tf: float = Field(0.0, ge=0, description="Today's filter time, in the IMC form only.")

    @field_validator("system")
    @classmethod
    def _known(cls, name: str) -> str:
        if name.lower() not in CONTROL_SYSTEMS:
            raise ValueError(f"unknown control system {name!r}; choose from {', '.join(CONTROL_SYSTEMS)}")
        return name.lower()

    @field_validator("kc")
    @classmethod
    def _not_zero(cls, kc: float | None) -> float | None:
        if kc == 0:
            raise ValueError("must not be zero")
        return kc

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if (self.attenuation is None) != (self.attenuation_period_s is None):
            raise ValueError("give attenuation and attenuation_period_s together")
        return self
