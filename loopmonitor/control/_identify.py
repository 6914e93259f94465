"""A process model, its uncertainty and its validation, from setpoint changes and manual bumps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from loopmonitor.control._controller import ControllerEstimate
from loopmonitor.control._kicks import kick_timing
from loopmonitor.control._lag_fit import (
    DELAY,
    FIXED,
    LAG,
    NO_LAG,
    NO_RATE,
    RATE,
    Fits,
    LagFamily,
    covariance,
    to_model,
)
from loopmonitor.control._model import Model
from loopmonitor.control._moments import Moments, Quadratic, find_whitener, lag_edges, take_out_cycle
from loopmonitor.control._stretches import Stretch, changes, convolve, find_stretches
from loopmonitor.control._transfer import Floats
from loopmonitor.control._uncertainty import (
    LocalModel,
    Uncertainty,
    cross_validate,
    local_models,
    plausible_models,
    share_explained,
)

#: The record is thinned until PV's response takes about this many samples.
_SAMPLES_A_RESPONSE = 30
#: The fall in chi-square that earns a parameter its place: three standard deviations.
_EARNED = 9.0
#: The response to the moves must stand this far (in chi-square) above the disturbances.
_LEAST_SIGNAL = 25.0
#: However quiet the sensor, no low-order model follows a plant more closely than this share of a move;
#: less closely in closed loop, where OP between the samples is a guess.
_MODEL_ERROR = {False: 0.001, True: 0.004}


@dataclass(frozen=True, eq=False)
class Identification:
    """What a record says about the process.

    Attributes:
        model: None when the record cannot support one; ``reason`` then says why.
        plausible: Models at the edges of what the data allows, for `recommend` to be safe on.
        explained: The share, 0 to 1, of PV's response to the moves that the model reproduces.
        validated: The same on stretches left out of the fit; None when there was only one.
        local_models: One for each stretch with a clear response, even when there is no ``model``.
        excited: Something moved the loop from outside.
    """

    model: Model | None
    reason: str | None = None
    plausible: Sequence[Model] = ()
    uncertainty: Uncertainty | None = None
    explained: float | None = None
    validated: float | None = None
    local_models: Sequence[LocalModel] = ()
    excited: bool = True


def identify(
    pv: ArrayLike,
    op: ArrayLike,
    dt_s: float,
    *,
    sp: ArrayLike | None = None,
    auto: ArrayLike | None = None,
    integrating: bool | None = None,
    controller: ControllerEstimate | None = None,
    least_explained: float = 0.85,
    most_gain_error: float = 0.25,
) -> Identification:
    """Fit a first-order, second-order or integrating model with dead time, in open or closed loop.

    Args:
        pv: Evenly spaced, like ``op`` and ``sp``. NaN marks a sample that must not be used.
        auto: For each sample, whether the controller was in automatic; by default, whether ``sp`` is given.
            In automatic only changes of SP inform the fit; in manual, changes of OP.
        integrating: What to assume where the data cannot tell a long lag from an integrator.
        controller: Tells what OP did between the samples in automatic. Without it OP is taken to run
            straight from one to the next, which can misjudge the dead time by half a sample.
            If it scans once a sample, the dead time includes the half sample that this costs.
        least_explained: A model that reproduces less of the response is refused.
        most_gain_error: So is one whose gain has a greater relative standard error.
    """
    y, u = np.asarray(pv, dtype=float), np.asarray(op, dtype=float)
    r = np.full(y.shape, np.nan) if sp is None else np.asarray(sp, dtype=float)
    if y.ndim != 1 or not y.shape == u.shape == r.shape or not 0 < dt_s < math.inf:
        raise ValueError("pv, op and sp must be equally long, and the time step positive")
    closed = np.broadcast_to(np.asarray(sp is not None if auto is None else auto, dtype=bool), y.shape)
    known = np.isfinite(y) & np.isfinite(u)
    following = known & closed & np.isfinite(r)
    signals = np.stack([changes(y, known), changes(u, known), changes(r, following)])
    held = bool(controller and controller.scan_s)
    bumps = np.where(closed, 0.0, signals[1])
    stepped, stepped_response = find_stretches(signals[0], signals[2], known, following, closed=True)
    bumped, bumped_response = find_stretches(signals[0], bumps, known, known & ~closed, closed=False)
    if not stepped and not bumped:
        return Identification(None, "SP was not changed in automatic, nor OP in manual", excited=False)
    if not signals[0].any() or not signals[1].any():
        return Identification(None, f"{'OP' if signals[0].any() else 'PV'} did not move")

    if controller and not held:
        signals[1] += kick_timing(controller, signals, dt_s)

    # Both kinds are used together, but either may be no more than noise: so each is also tried alone.
    trials = [(stepped, stepped_response), (bumped, bumped_response)]
    if stepped and bumped:
        trials.insert(0, (_merge(stepped, bumped), max(stepped_response, bumped_response)))
    results = []
    for stretches, response in trials:
        if stretches:
            holds = held or not any(s.closed for s in stretches)
            fitted = _fit_at_best_rate(signals, stretches, response, holds, integrating)
            results.append(_judge(fitted, dt_s, held, least_explained, most_gain_error))
            if results[-1].model:
                return results[-1]
    return results[0]


def _merge(stepped: list[Stretch], bumped: list[Stretch]) -> list[Stretch]:
    """In order of time. Only the quiet samples before a move can overlap another stretch."""
    merged: list[Stretch] = []
    for s in sorted(stepped + bumped, key=lambda s: s.move):
        merged.append(replace(s, start=max(s.start, merged[-1].stop)) if merged else s)
    return merged


@dataclass(frozen=True, eq=False)
class _Fitted:
    """A fit, in the samples of a record thinned by ``factor``."""

    family: LagFamily
    moments: Moments
    drift: bool
    cost: Quadratic
    best: Fits
    stretches: Sequence[Stretch]
    factor: int
    held: bool
    replayed: float


def _fit_at_best_rate(
    signals: Floats, stretches: list[Stretch], response: int, held: bool, integrating: bool | None
) -> _Fitted:
    shortest = int(np.median([s.stop - s.move for s in stretches]))
    factor = max(min(response // _SAMPLES_A_RESPONSE, shortest // 120), 1)
    fitted = _fit(signals, stretches, response, factor, held, integrating)
    delay = math.expm1(fitted.best.shape[DELAY]) + math.exp(fitted.best.shape[LAG])
    if factor > 1 and delay < 3:
        # Thinning hid the dead time. Look closer, but at no more than about 20,000 samples.
        rows = sum(s.stop - s.start for s in stretches)
        finer = max(int(factor * delay / 5), factor // 8, -(-rows // 20_000))
        if finer < factor:
            return _fit(signals, stretches, response, finer, held, integrating)
    return fitted


def _fit(
    signals: Floats, found: list[Stretch], response: int, factor: int, held: bool, integrating: bool | None
) -> _Fitted:
    """Fit the process and the disturbance's spectrum in turn."""
    found = [s for s in found if s.stop - s.move >= 4 * factor]
    stretches = [s.coarser(factor) for s in found]
    if factor > 1:
        levels = np.cumsum(signals, axis=1)[:, : signals.shape[1] // factor * factor]
        signals = np.diff(levels.reshape(3, -1, factor).mean(axis=2), axis=1, prepend=0.0)
    scale = max(response / factor, 1.0)
    longest = max(s.stop - s.start for s in stretches)
    edges = lag_edges(min(4 * longest, signals.shape[1]))
    family = LagFamily(edges, held and factor == 1, 0.7 * max(s.stop - s.move for s in stretches))
    move_size = float(np.median([np.ptp(np.cumsum(signals[0, s.start : s.stop])) for s in stretches]))
    move_size = move_size or float(np.abs(signals[0]).max())
    floor = move_size * _MODEL_ERROR[any(s.closed for s in stretches)]
    everything = np.ones((1, len(stretches)))

    moments = Moments(signals, stretches, family.edges, np.exp(-np.arange(8 * scale) * 2 / scale) / move_size)
    cost = moments.pooled(everything, True)[0]
    cost = cost.scaled(float(cost.total) / 1e4 + 1e-200)
    starts = family.search(cost, scale)
    rough = family.fit(cost, starts, np.array([[FIXED, FIXED, 0.0], [0.0, FIXED, 0.0]]), steps=4)
    best, drift = rough[int(rough.cost.argmin())], True
    for _ in range(3):
        residual, cycle = take_out_cycle(_residual(signals, family, best), stretches)
        moments = Moments(signals, stretches, family.edges, find_whitener(residual, stretches, floor), cycle)
        before = best.slope * family.pulse(best.shape)
        variances = moments.residuals(before, True)
        moments.weights = 1 / np.maximum(variances, max(float(np.median(variances)), 0.5))
        cost = moments.pooled(everything, True)[0]
        best = _choose(family, cost, scale, best.shape, integrating)
        if cost(before) - best.cost < max(0.01 * cost.total, _EARNED):
            break  # The weights came from a model that was already close.

    if not integrating or best.shape[RATE] > NO_RATE + 1:
        # A steady drift is easily taken for a slow response, so it is assumed only where it shows.
        level = moments.pooled(everything, False)[0]
        plain = _choose(family, level, scale, best.shape, integrating)
        rise = moments.residuals(plain.slope * family.pulse(plain.shape), False)
        rise -= moments.residuals(best.slope * family.pulse(best.shape), True)
        if rise * moments.rows @ moments.weights < _EARNED + 2.5 * len(stretches):
            best, cost, drift = plain, level, False
    replayed = 1.0
    if len(stretches) <= 2 and not any(s.closed for s in stretches):
        residual = take_out_cycle(_residual(signals, family, best), stretches)[0]
        replayed = min(_replayed(signals[0], residual, s, drift) for s in stretches)
    return _Fitted(family, moments, drift, cost, best, found, factor, held, replayed)


def _residual(signals: Floats, family: LagFamily, fit: Fits) -> Floats:
    steps = family.step(fit.shape, np.arange(-1.0, signals.shape[1]))
    return signals[0] - convolve(signals[1], fit.slope * np.diff(steps))


def _replayed(pv_change: Floats, residual: Floats, stretch: Stretch, drift: bool) -> float:
    """The share of PV's movement that the model reproduces, plainly, with no weights.

    In a single test the whitener can pass off a wrong shape, such as an overshoot, as a disturbance.
    """
    pv, left = (np.cumsum(x[stretch.start : stretch.stop]) for x in (pv_change, residual))
    time = np.linspace(0.0, 1.0, len(left))
    left -= np.polyval(np.polyfit(time, left, int(drift)), time)
    noise = float(np.mean(np.diff(left) ** 2)) / 2
    return 1 - max(float(left.var()) - noise, 0.0) / max(float(pv.var()) - noise, 1e-300)


def _stiffness(shape: Floats) -> Floats:
    """Keeps the structure: an absent rate or lag stays absent."""
    return FIXED * np.array([shape[RATE] < NO_RATE + 1, shape[LAG] < NO_LAG + 2, False])


def _choose(family: LagFamily, cost: Quadratic, scale: float, near: Floats, integrating: bool | None) -> Fits:
    """Fit each structure, and keep the simplest that the data does not reject."""
    ramp, lagged = family.search(cost, scale)
    starts = [ramp, lagged, near]
    for shape in (ramp, lagged):
        delay = math.expm1(shape[DELAY]) + 0.5
        for share in (0.3, 0.8):
            starts.append(np.array([shape[RATE], math.log(share * delay), math.log1p((1 - share) * delay)]))
    fits = family.fit(cost, np.array(starts), np.array([_stiffness(shape) for shape in starts]), race=True)
    is_ramp, has_lag = fits.shape[:, RATE] < NO_RATE + 1, fits.shape[:, LAG] > NO_LAG + 2
    # A tank's lag must be beyond doubt before it is called self-regulating; elsewhere the reverse.
    for_rate = {True: 3 * _EARNED, None: 4.0, False: 1.0}[integrating]
    misfit = max(float(fits.cost.min() / max(cost.freedom, 1.0)), 1.0)
    return fits[int((fits.cost / misfit + for_rate * ~is_ramp + _EARNED / 2 * has_lag).argmin())]


def _judge(
    fitted: _Fitted, dt_s: float, scanned: bool, least_explained: float, most_gain_error: float
) -> Identification:
    family, cost, best = fitted.family, fitted.cost, fitted.best
    if cost.total - best.cost < _LEAST_SIGNAL:
        return Identification(None, "PV's response to the moves is lost in noise and disturbances")
    # Thinning by means makes a held OP look as if it ran straight, half a logged sample late.
    early_s = dt_s / 2 if fitted.held and not family.held else 0.0
    # A controller that scans once a sample waits half of it on average, and margins must count that.
    early_s -= dt_s / 2 * scanned
    # A manual move may have come at any time in the sample before it was logged.
    timing_s = (0.0, dt_s / 2) if fitted.held and not scanned else (dt_s / 2, dt_s / 4)

    def convert(slope: float, shape: Floats) -> Model:
        return to_model(slope, shape, dt_s * fitted.factor, early_s)

    explained = share_explained(float(cost.total), float(best.cost), float(cost.freedom))
    explained = min(explained, fitted.replayed)
    # Whatever misfit remains counts as more noise, so a model of the wrong form is held less certain.
    misfit = max(float(best.cost / max(cost.freedom - 4, 1.0)), 1.0)
    stiffness = _stiffness(best.shape)
    validated = cross_validate(family, fitted.moments, fitted.drift, best.shape, stiffness)
    local, spread = local_models(
        family, fitted.moments, fitted.drift, best, stiffness, fitted.stretches, convert
    )
    gain_error = math.sqrt(misfit * _gain_variance(family, best))
    refusal = Identification(None, explained=explained, validated=validated, local_models=local)
    if spread[1] > 2 * spread[0]:
        reason = f"the gain differs {spread[1] / spread[0]:.1f}-fold or more from one stretch to another"
        return replace(refusal, reason=reason)
    if explained < least_explained:
        reason = (
            f"no simple linear model reproduces more than {100 * max(explained, 0):.0f} % of the response"
        )
        return replace(refusal, reason=reason, local_models=())
    # A master controller answers this loop's own upsets, so its SP is not wholly from outside.
    if any(s.closed and s.restless for s in fitted.stretches) and (misfit > 3 or validated is None):
        reason = "SP is driven by something else, and PV does not follow it as a linear process would"
        return replace(refusal, reason=reason, local_models=())
    if validated is not None and validated < least_explained - 0.1:
        reason = f"the model predicts only {100 * max(validated, 0):.0f} % of stretches left out of its fit"
        return replace(refusal, reason=reason)
    if gain_error > most_gain_error:
        return replace(refusal, reason=f"the moves leave the gain uncertain by {100 * gain_error:.0f} %")
    plausible, uncertainty = plausible_models(family, cost.scaled(misfit), best, spread, convert, timing_s)
    return replace(
        refusal, model=convert(float(best.slope), best.shape), plausible=plausible, uncertainty=uncertainty
    )


def _gain_variance(family: LagFamily, best: Fits) -> float:
    """Of the log of the step response at the time when it is best known."""
    times = family.edges[family.edges > math.expm1(best.shape[DELAY]) + 1].astype(float)
    if not times.size:
        return math.inf
    logs = np.log(family.step(best.shape + np.vstack([np.zeros(3), 1e-3 * np.eye(3)]), times))
    slopes = np.vstack([np.ones(len(times)), (logs[1:] - logs[0]) / 1e-3])
    return float(((covariance(best.information) @ slopes) * slopes).sum(axis=0).min())
