"""Gather every kind of evidence on a closed-loop record, one view of it at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from loopmonitor_valve._friction import backlash, last_direction, trial_bands
from loopmonitor_valve._prediction import prediction_evidence
from loopmonitor_valve._response import response_evidence
from loopmonitor_valve._series import Floats, Mask
from loopmonitor_valve._shape import recording_evidence, shape_evidence
from loopmonitor_valve._stretch import Stretch, choose_stretches
from loopmonitor_valve._upsets import between_upsets


@dataclass(frozen=True, eq=False)
class View:
    """What one part of a record shows at one time scale."""

    evidence: dict[str, float]
    """Numbers that depend on no unit, offset or sign."""
    part: slice
    """The samples of the record that it covers."""
    block: int
    """How many samples were averaged."""
    op_swing: float
    """How far OP typically travels between reversals, in its own units."""


def views(pv: Floats, op: Floats, sp: Floats | None, usable: Mask) -> Iterator[View]:
    """The record's time scales in turn, and second among them the quiet time between any large upsets."""
    for count, stretch in enumerate(choose_stretches(pv, op, sp, usable)):
        yield View(_evidence(stretch, pv, op, quiet=False), stretch.source, stretch.block, stretch.op_swing)
        if not count and sp is not None:
            yield from _quiet_view(pv, op, sp, usable)


def _quiet_view(pv: Floats, op: Floats, sp: Floats, usable: Mask) -> Iterator[View]:
    if quiet := between_upsets(pv, op, sp, usable):
        kept, pv, op = quiet
        for stretch in islice(choose_stretches(pv, op, np.zeros(len(pv)), np.ones(len(pv), dtype=bool)), 1):
            part = slice(int(kept[stretch.source.start]), int(kept[stretch.source.stop - 1]) + 1)
            yield View(_evidence(stretch, pv, op, quiet=True), part, stretch.block, stretch.op_swing)


def _evidence(stretch: Stretch, pv: Floats, op: Floats, quiet: bool) -> dict[str, float]:
    bands = trial_bands(np.ptp(stretch.op))
    position = backlash(stretch.op, bands)
    valves = (bands, position, last_direction(position))
    pv, op = pv[stretch.source], op[stretch.source]
    known = np.isfinite(pv + op)
    if not known.all():
        pv, op = pv[known], op[known]
    fine = max(min(round(stretch.period / 32), len(stretch.op) // 300), 1)
    coarse = min(max(round(stretch.period / 10), 2), 4 * fine)
    kinds = {
        "fine": prediction_evidence(stretch, *valves, block=fine),
        "coarse": prediction_evidence(stretch, *valves, block=coarse),
        "response": response_evidence(stretch, *valves),
        "shape": shape_evidence(stretch),
        "record": recording_evidence(stretch, pv, op) | {"between_upsets": quiet},
    }
    return {f"{kind}.{name}": float(value) for kind, found in kinds.items() for name, value in found.items()}
