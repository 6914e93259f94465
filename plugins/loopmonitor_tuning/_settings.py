"""The `[identification]` table of plant.toml."""

from pydantic import Field

from loopmonitor import Section


class IdentificationSettings(Section):
    """When a model is trusted, and when a loop's tuning is a fault."""

    key = "identification"
    per_loop = True

    integrating: bool | None = Field(
        None, description="What to assume where the data cannot tell; by default true for a level."
    )
    least_explained: float = Field(
        0.85, gt=0, le=1, description="A model that reproduces less of the response to the moves is refused."
    )
    most_gain_error: float = Field(
        0.25, gt=0, description="So is one whose gain has a greater relative standard error."
    )
    aggressive_ms: float = Field(
        2.4, gt=1, description="Ms up to 2 is usual; the rest is room for the error of the model."
    )
    sluggish_ms: float = Field(
        1.16, ge=1, description="Ms down to 1.2 is usual; the rest is room for the error of the model."
    )
    sluggish_ratio: float = Field(
        4.0, gt=1, description="A sluggish loop leaves at least this many times the error of a safe retune."
    )
    ringing_damping: float = Field(
        0.2, gt=0, lt=1, description="With no model: loops at Ms 2 have a damping of 0.3 or more."
    )
    slow_error_s: float | None = Field(
        None,
        gt=0,
        description="With no model: a sluggish loop's error lasts longer than this. By default 80 s for a "
        "flow, 240 s for a pressure and 800 s otherwise, which well-tuned loops of these types stay under.",
    )
    longest_delay_s: float | None = Field(
        None,
        gt=0,
        description="With no model: the most dead time and minor lag that the process can have. A cycle that "
        "needs more is not the loop's own. "
        "By default 25 s for a flow, 120 s for a pressure and 180 s for a level.",
    )
