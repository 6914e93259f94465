"""`[loops.NAME.autotune]`: the permission to write, the limits, and what is known of the process."""

from __future__ import annotations

from typing import Literal

from pydantic import Field, NonNegativeFloat, StrictBool, field_validator

from loopmonitor import LowHigh, Section


class ModelTable(Section):
    """A model as `identify --json` prints it."""

    gain: float
    lags_s: tuple[NonNegativeFloat, ...] = ()
    dead_time_s: float = Field(default=0.0, ge=0, le=86_400)
    integrating: bool = False

    @field_validator("gain")
    @classmethod
    def _not_zero(cls, gain: float) -> float:
        if gain == 0:
            raise ValueError("must not be zero")
        return gain


class AutotuneSettings(Section):
    key = "autotune"
    per_loop = True

    allow_writes: StrictBool = Field(default=False, description="Counts only in the loop's own table.")
    op_limits: LowHigh | None = Field(default=None, description="The test never writes an OP outside these.")
    pv_band: LowHigh | None = Field(default=None, description="The test aborts when PV leaves this band.")
    time_limit_s: float | None = Field(
        default=None, gt=0, le=7 * 86_400, description="Of one test, the wait for steady state included."
    )
    manual_value: float | str | None = Field(
        default=None, description="What the mode tag holds in manual. Vendors disagree, so it is not guessed."
    )
    op_write_tag: str | None = Field(default=None, description="Where OP is written, if not to its own tag.")
    mode_write_tag: str | None = Field(default=None, description="Likewise, such as a target mode.")
    heartbeat_tag: str | None = Field(
        default=None, description="Counts up during a test and is 0 after it, for a watchdog."
    )

    height: float | None = Field(
        default=None, gt=0, description="The relay's first height; by default 5 % of OP's range (Yu 3.1)."
    )
    pv_on_op_rise: Literal["rises", "falls"] | None = Field(
        default=None, description="By default the sign of `model`, or else what the first move shows."
    )
    sample_time_s: float = Field(default=1.0, ge=0.01, description="A cycle should last 20 samples or more.")
    steady_s: float | None = Field(
        default=None, gt=0, description="How long PV must be steady; by default a 30th of the time limit."
    )
    stale_s: float = Field(
        default=10.0, gt=0, description="The longest wait for a new PV, or for a write to be read back."
    )
    restore_s: float = Field(default=60.0, gt=0, description="How long to keep trying to give the loop back.")
    op_tolerance: float | None = Field(
        default=None,
        gt=0,
        description="A larger change of OP is an operator's; by default 0.1 % of its range.",
    )

    model: ModelTable | None = Field(default=None, description="For the rehearsal, in place of a fitted one.")
    couplings: dict[str, ModelTable] = Field(
        default={}, description="For the rehearsal: from each other loop's OP to this loop's PV."
    )
