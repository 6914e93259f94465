"""Gather every kind of evidence on a closed-loop record."""

import numpy as np

from loopmonitor_valve._friction import backlash, last_direction, trial_bands
from loopmonitor_valve._prediction import prediction_evidence
from loopmonitor_valve._response import response_evidence
from loopmonitor_valve._series import Floats
from loopmonitor_valve._shape import recording_evidence, shape_evidence
from loopmonitor_valve._stretch import Stretch


def gather_evidence(stretch: Stretch, pv: Floats, op: Floats) -> dict[str, float]:
    """Numbers that depend on no unit, offset or sign. `pv` and `op` are the whole record."""
    bands = trial_bands(np.ptp(stretch.op))
    position = backlash(stretch.op, bands)
    valves = (bands, position, last_direction(position))
    pv, op = pv[stretch.source], op[stretch.source]
    known = np.isfinite(pv + op)
    fine = max(min(round(stretch.period / 32), len(stretch.op) // 300), 1)
    kinds = {
        "fine": prediction_evidence(stretch, *valves, block=fine),
        "coarse": prediction_evidence(
            stretch, *valves, block=min(max(round(stretch.period / 10), 2), 4 * fine)
        ),
        "response": response_evidence(stretch, *valves),
        "shape": shape_evidence(stretch),
        "record": recording_evidence(stretch, pv[known], op[known]),
    }
    return {f"{kind}.{name}": float(value) for kind, found in kinds.items() for name, value in found.items()}
