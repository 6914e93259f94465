"""The `[fuzzy]` table of plant.toml."""

from __future__ import annotations

from pydantic import Field

from loopmonitor import Section


class FuzzySettings(Section):
    """When a loop's process counts as changing with its operating point."""

    key = "fuzzy"
    per_loop = True

    variables: list[str] = Field(
        [],
        max_length=2,
        description="One or two of op, sp and the extra tags. By default, whichever explains the most.",
    )
    min_ratio: float = Field(
        1.4,
        gt=1,
        description="The least change in gain or dead time that counts; 1.4 takes Ms from 1.6 to 2.",
    )
    min_sigmas: float = Field(
        4.0,
        gt=0,
        description="Standard errors by which two operating points must differ; many pairs are tried.",
    )
    min_op_change_pct: float = Field(
        5.0,
        ge=0,
        description="Closer than this in OP, a difference comes from friction or upsets, not the trim.",
    )
    max_age_days: float = Field(
        90.0, ge=0, description="Older local models are dropped, as fouling and wear change the process."
    )
