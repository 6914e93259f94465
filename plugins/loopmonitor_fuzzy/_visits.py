"""Local models with their operating points, from this window and from earlier audits."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopmonitor import LoopData
from loopmonitor.control import Model

#: Extra tags that say how the loop is set up, not where it operates.
_NOT_VARIABLES = frozenset({"kc", "ti", "td", "relay", "running"})
_MOST_VISITS = 200
#: Relative standard errors that a day's fits share, when its own uncertainty is unknown or says less.
_DAY_GAIN_ERROR, _DAY_DELAY_ERROR = 0.06, 0.12
_UNKNOWN_DELAY_ERROR = 0.2


@dataclass(frozen=True)
class Visit:
    """One stretch's model.

    Attributes:
        at: The value of each scheduling variable; text for a tag such as a grade.
        gain_error: The relative standard error that is this stretch's own.
        window_s: The start of the audit that fitted it. Fits of one audit share the next two errors.
    """

    start_s: float
    end_s: float
    model: Model
    at: Mapping[str, float | str]
    gain_error: float
    window_s: float
    shared_gain_error: float
    shared_delay_error: float

    def to_json(self) -> dict[str, Any]:
        return {**vars(self), "model": self.model.to_json(), "at": dict(self.at)}

    def repeats(self, other: Visit) -> bool:
        return min(self.end_s, other.end_s) - max(self.start_s, other.start_s) > 0.5 * min(
            self.end_s - self.start_s, other.end_s - other.start_s
        )


def effective_delay(model: Model) -> float:
    """The dead time that a PI controller faces, by the half rule."""
    minor = model.lags_s if model.integrating else model.lags_s[1:]
    return model.dead_time_s + sum(minor) - sum(minor[:1]) / 2


def magnitude(model: Model, w: float) -> float:
    """The gain at `w` rad/s. It is far better known than a steady gain that the data never reached."""
    lags = math.prod(math.hypot(1, w * lag) for lag in model.lags_s)
    return abs(model.gain) / lags / (w if model.integrating else 1)


def crossover(model: Model, step_s: float) -> float:
    """About where a well-tuned loop has unit gain, in rad/s."""
    return 0.5 / max(effective_delay(model), step_s / 2)


def signal(loop: LoopData, name: str) -> np.typing.NDArray[np.float64] | None:
    return {"op": loop.op, "sp": loop.sp}.get(name, loop.extra.get(name))


def visits_now(loop: LoopData, shared: Mapping[str, Any]) -> list[Visit]:
    """From what the tuning analysis shares."""
    local = shared.get("local_models", ())
    if not local:
        return []
    gain_error, delay_error = _DAY_GAIN_ERROR, _UNKNOWN_DELAY_ERROR
    if (model := shared.get("model")) and (plausible := shared.get("plausible")):
        # The plausible models lie three standard errors out, so their range is six.
        w = crossover(model, loop.step_s)
        gains = [magnitude(other, w) for other in plausible]
        delays = [1 / crossover(other, loop.step_s) for other in plausible]
        gain_error = max(math.log(max(gains) / min(gains)) / 6, _DAY_GAIN_ERROR)
        delay_error = max(math.log(max(delays) / min(delays)) / 6, _DAY_DELAY_ERROR)
    visits = []
    for found in local:
        start_s, end_s = found["span"]
        at = {name: float(found[name]) for name in ("op", "sp") if found.get(name) is not None}
        if loop.sp is None:
            at.pop("sp", None)
        place = {name: value for name, value in at.items() if math.isfinite(value)} | _tags(
            loop, start_s, end_s
        )
        visits.append(
            Visit(
                start_s,
                end_s,
                found["model"],
                place,
                found["gain_error"],
                loop.start_s,
                gain_error,
                delay_error,
            )
        )
    return visits


def _tags(loop: LoopData, start_s: float, end_s: float) -> dict[str, float | str]:
    """Each extra tag's value over a stretch. A tag that changed much in it says nothing of it."""
    part = slice(*(max(round((t - loop.start_s) / loop.step_s), 0) for t in (start_s, end_s)))
    at: dict[str, float | str] = {}
    for name, values in loop.extra.items():
        seen = values[part][np.isfinite(values[part])]
        if name in _NOT_VARIABLES or not seen.size:
            continue
        middle = float(np.partition(seen, seen.size // 2)[seen.size // 2])
        if states := loop.extra_states.get(name):
            if np.mean(seen == middle) > 0.8:
                at[name] = states[int(middle)]
        elif np.abs(seen - middle).mean() <= 0.2 * (
            np.nanmax(values) - np.nanmin(values)
        ) or seen.std() < 0.05 * abs(middle):
            at[name] = middle
    return at


def with_earlier(
    visits: Sequence[Visit], earlier: Iterable[Mapping[str, Any]], oldest_s: float
) -> list[Visit]:
    """Add stored visits, newest first. A stretch that two windows both saw counts once."""
    found = list(visits)
    for kept in earlier:
        for item in kept.get("visits", ()):
            if item["end_s"] < oldest_s or len(found) >= _MOST_VISITS:
                continue
            visit = Visit(**{**item, "model": Model.from_json(item["model"])})
            if not any(map(visit.repeats, found)):
                found.append(visit)
    # A reversed action or a rebuilt process makes the older models those of another loop.
    kinds = [(visit.model.gain > 0, visit.model.integrating) for visit in found]
    usual = max(
        dict.fromkeys(kind for kind in kinds if kind[0] == kinds[0][0]), key=kinds.count, default=None
    )
    return [visit for visit, kind in zip(found, kinds, strict=True) if kind == usual]
