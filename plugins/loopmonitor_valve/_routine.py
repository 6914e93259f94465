"""Friction from routine closed-loop data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from loopmonitor import LoopData
from loopmonitor_valve._evidence import views
from loopmonitor_valve._jumps import Slip, lone_slips
from loopmonitor_valve._network import chance, weigh
from loopmonitor_valve._verdict import Friction

_LEAST_JUMP = 0.1  # of the band
_SLIPS = -0.5  # log odds; in doubt it is stiction, the commoner fault in plants
_PER_SLIP = 0.7  # log odds; a judgement, not a fitted figure
# The log odds after each view, beyond which the next would hardly ever turn the verdict.
_UNDECIDED = ((-3.5, 4.0), (-2.5, 3.0), (-2.0, 2.0), (0.0, 0.0))


def friction_in_routine_data(loop: LoopData, doubt: float = 0.0) -> Friction | None:
    """None where there is too little to go on. `doubt` is taken off the log odds."""
    found = _weighed(loop, doubt)
    if found is None or found.chance >= 0.5 or loop.sp is None:
        return found
    slips = lone_slips(loop.pv, loop.op, loop.sp, loop.usable)
    return _from_slips(slips, found, doubt) if slips else found


def _from_slips(slips: Sequence[Slip], found: Friction, doubt: float) -> Friction:
    """The longest ramp stands for the band, though it may have begun part of the way across."""
    band = max(slip.travel for slip in slips)
    part = slice(slips[0].part.start, slips[-1].part.stop)
    return replace(
        found,
        chance=max(chance(_PER_SLIP * len(slips) - doubt), found.chance),
        band=band,
        jump=band * (found.jump / found.band or 0.5),
        part=part,
        block=max((part.stop - part.start) // 600, 1),
        swing=band,
        signs={"jumps_after_ramps": len(slips)},
    )


def _weighed(loop: LoopData, doubt: float) -> Friction | None:
    """Take one view after another, for as long as the verdict is open."""
    seen = []
    for (low, high), view in zip(_UNDECIDED, views(loop.pv, loop.op, loop.sp, loop.usable), strict=False):
        seen.append(view)
        opinion = weigh("friction", [each.evidence for each in seen], [each.op_swing for each in seen])
        if not low < opinion.log_odds - doubt < high:
            break
    if not seen:
        return None
    best = seen[opinion.view]
    band = min(opinion.band, float(np.nanmax(loop.op) - np.nanmin(loop.op)))
    return Friction(
        basis="routine data",
        chance=chance(opinion.log_odds - doubt),
        band=band,
        jump=band * max(opinion.jump_share, _LEAST_JUMP) if opinion.slips_log_odds > _SLIPS else 0.0,
        part=best.part,
        block=best.block,
        swing=best.op_swing,
        signs=_signs(best.evidence),
    )


def _signs(view: Mapping[str, float]) -> dict[str, float]:
    """The evidence that is easiest to check by eye, in plain units."""
    prediction = max(view["fine.gain"], view["coarse.gain"], 0.0) ** 2
    fit = np.sinh(max(view["response.wave_gain"], view["response.edge_gain"], 0.0)) / 3
    return {
        "op_reversals": round(np.expm1(view["shape.swings"])),
        "travel_at_rest_fraction": view["shape.rest"],
        "sharpest_move_ratio": view["shape.crest"],
        "fit_gain_fraction": float(-np.expm1(-fit)),
        "prediction_gain_fraction": float(-np.expm1(-prediction)),
    }
