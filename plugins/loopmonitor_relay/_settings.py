"""The `[relay]` table of plant.toml."""

from pydantic import Field

from loopmonitor import Section


class RelaySettings(Section):
    key = "relay"
    per_loop = True

    find_tests: bool = Field(
        True,
        description="Look for relay tests in the history. Turn it off for a loop that switches by design.",
    )
    most_cycles: int = Field(
        40, ge=2, description="Autotuners stop within a few dozen cycles; longer switching is on-off control."
    )
    min_band_pct: float = Field(
        0.5, ge=0, lt=100, description="A test measures the valve's dead band to about 0.3 % of OP."
    )
