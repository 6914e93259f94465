"""What advice needs to know of a loop besides its model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from loopmonitor import LoopData


@dataclass(frozen=True)
class Facts:
    """None is not known.

    Attributes:
        noise: The standard deviation of PV's noise, in PV units.
        averaging: A level that should soak up surges, and so must not be tightened.
        measured: The model comes from this loop's data, so today's settings are known to run on it.
    """

    noise: float | None = None
    sample_time_s: float | None = None
    pv_span: float | None = None
    op_span: float | None = None
    averaging: bool = False
    units: str = ""
    measured: bool = True

    @classmethod
    def of(cls, loop: LoopData, noise: float | None = None, averaging: bool | None = None) -> Facts:
        spec = loop.spec
        pv_span = 100.0 if spec.units.strip() == "%" else None
        if spec.pv_range:
            pv_span = spec.pv_range[1] - spec.pv_range[0]
        averaging = spec.objective == "averaging" if averaging is None else averaging
        return cls(noise, loop.step_s, pv_span, loop.op_span, averaging, spec.units)

    @property
    def span_ratio(self) -> float | None:
        """What turns a gain in engineering units into percent for percent."""
        return self.pv_span / self.op_span if self.pv_span and self.op_span else None
