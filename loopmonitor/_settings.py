"""The validated tables of plant.toml that the host owns, and the base class for a plugin's."""

from __future__ import annotations

from typing import Annotated, ClassVar, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from loopmonitor._errors import nearest


class Section(BaseModel):
    """A table of plant.toml. Give each field a `description` with the reason for its default.

    `key` is the table's name. With `per_loop`, `[types.TYPE.key]` and `[loops.NAME.key]` overlay `[key]`.
    """

    model_config = ConfigDict(
        extra="forbid", frozen=True, defer_build=True, hide_input_in_errors=True, allow_inf_nan=False
    )

    key: ClassVar[str] = ""
    per_loop: ClassVar[bool] = False


def check_timezone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"unknown time zone {name!r}{nearest(name, available_timezones())}") from None
    return name


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("give the low end first, then the high end")
    return pair


Range = Annotated[tuple[float, float], AfterValidator(_rising)]
ModeMap = dict[str, Literal["auto", "manual"]] | Literal["deltav", "fieldbus", "experion", "pid_compact"]


class PlantSettings(Section):
    key = "plant"

    name: str = ""
    timezone: Annotated[str, AfterValidator(check_timezone)] = "UTC"


class AuditSettings(Section):
    key = "audit"

    workers: int | None = Field(None, ge=1, description="Processes; the default is one a core.")
    scheduler: str | None = Field(None, description="Address of a Dask scheduler to run on.")
    loop_timeout_s: float = Field(120.0, gt=0, description="A loop that takes longer is given up.")
    indicators: bool = Field(True, description="Look for shared oscillations in tags that are in no loop.")


class LoopSpec(Section):
    """What is known of a loop before its data is read: `[loops.NAME]`, or what discovery found."""

    name: str
    source: str = ""
    pv: str = Field(min_length=1)
    op: str | None = None
    """None only for an indicator: a tag that is in no loop."""
    sp: str | None = None
    mode: str | None = None
    position: str | None = None
    """The valve's position feedback."""
    extra: dict[str, str] = {}
    """More tags by role: `kc`, `ti`, `td`, `relay`, `running`, or a name of the user's such as `rate`."""
    type: str = "other"
    """flow, pressure, level, temperature, quality, speed or other; by default from the ISA letters."""
    objective: Literal["tight", "averaging"] | None = None
    """Whether PV should hold SP or soak up surges. None: the user has not said."""
    description: str = ""
    area: str = ""
    criticality: int = Field(2, ge=1, le=5)
    units: str = ""
    pv_range: Range | None = None
    op_range: Range | None = None
    """OP's values at 0 and 100 % of travel."""
    op_limits: Range | None = None
    """The controller's output clamps, where they are inside `op_range`."""
    modes: ModeMap | None = None
    max_gap_s: float | None = Field(None, gt=0)
    """The longest silence of PV or OP that is not a gap; by default judged from the tag's own spacing."""
