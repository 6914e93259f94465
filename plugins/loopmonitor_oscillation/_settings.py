"""The `[oscillation]` table of plant.toml."""

from pydantic import Field

from loopmonitor import Section


class OscillationSettings(Section):
    key = "oscillation"
    per_loop = True

    min_share: float = Field(
        0.12,
        gt=0,
        le=1,
        description="The least share of the error's variance that a cycle must carry while it lasts. "
        "Below this it is hard to see in a trend.",
    )
    min_fraction: float = Field(
        0.05,
        gt=0,
        le=1,
        description="The least share of the time for a finding: about an hour a day. "
        "A shorter burst is one upset dying away.",
    )
    longest_period_s: float = Field(
        7 * 3600.0, gt=0, description="Slower cycles follow the shifts and the weather, and are left alone."
    )
