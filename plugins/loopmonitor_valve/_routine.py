"""Friction from routine closed-loop data."""

from collections.abc import Mapping

import numpy as np

from loopmonitor import LoopData
from loopmonitor_valve._evidence import gather_evidence
from loopmonitor_valve._network import chance, weigh
from loopmonitor_valve._stretch import choose_stretches
from loopmonitor_valve._verdict import Friction

# Stiction is the commoner fault and both go to the same shop, so plain dead band has to be the clear reading.
_SLIP_LOG_ODDS = -0.5


def friction_in_routine_data(loop: LoopData, doubt: float = 0.0) -> Friction | None:
    """None where there is too little to go on. `doubt` is taken off the log odds."""
    stretches = choose_stretches(loop.pv, loop.op, loop.sp, loop.usable)
    if not stretches:
        return None
    views = [gather_evidence(stretch, loop.pv, loop.op) for stretch in stretches]
    opinion = weigh("friction", views, [stretch.op_swing for stretch in stretches])
    best = stretches[opinion.view]
    band = min(opinion.band, float(np.ptp(loop.op[loop.good])))
    return Friction(
        basis="routine data",
        chance=chance(opinion.log_odds - doubt),
        band=band,
        jump=band * max(opinion.jump_share, 0.05) if opinion.slips_log_odds > _SLIP_LOG_ODDS else 0.0,
        part=best.source,
        block=best.block,
        swing=best.op_swing,
        signs=_signs(views[opinion.view]),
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
