"""Simulated relay tests, made with scipy.signal so that they share no code with the analysis."""

from dataclasses import dataclass

import numpy as np
from scipy import signal


@dataclass
class Recording:
    t: np.ndarray
    pv: np.ndarray
    op: np.ndarray
    sp: np.ndarray
    relay: np.ndarray | None = None

    def save(self, path, sp=True):
        columns = {"t": self.t, "pv": self.pv, "op": self.op}
        columns |= {"sp": self.sp} if sp else {}
        columns |= {"relay": self.relay} if self.relay is not None else {}
        np.savetxt(
            path, np.transpose(list(columns.values())), "%.9g", ",", header=",".join(columns), comments=""
        )
        return path

    def __getitem__(self, rows):
        return Recording(*(None if x is None else x[rows] for x in vars(self).values()))


def polynomials(model):
    numerator, denominator = [model.gain], [1.0]
    for lead in model.leads_s:
        numerator = np.polymul(numerator, [lead, 1])
    factors = [[lag, 1] for lag in model.lags_s] + [[1, 0]] * model.integrating
    if model.unstable_lag_s:
        factors.append([model.unstable_lag_s, -1])
    if model.underdamped:
        time, damping = model.underdamped
        factors.append([time**2, 2 * damping * time, 1])
    for factor in factors:
        denominator = np.polymul(denominator, factor)
    return numerator, denominator


def record(
    model,
    dt,
    duration,
    *,
    heights=(1.0,),
    noise=0.0,
    hysteresis=0.0,
    slope=None,
    output_bias=0.0,
    input_bias=0.0,
    dead_band=0.0,
    load=0.0,
    load_at=0.0,
    drift=0.0,
    pi=None,
    lead_in=0,
    op0=0.0,
    pv0=0.0,
    seed=0,
):
    """A relay that acts on each noisy sample. The heights share the time; ``pi`` is (kc, ti) behind it."""
    system = signal.tf2ss(*polynomials(model))
    whole, part = divmod(model.dead_time_s, dt)
    whole = int(whole)
    early, from_old = signal.cont2discrete(system, part)[:2]
    late, from_new = signal.cont2discrete(system, dt - part)[:2]
    transition, from_old, from_new = late @ early, (late @ from_old)[:, 0], from_new[:, 0]
    count = lead_in + round(duration / dt)
    rng = np.random.default_rng(seed)
    pv = rng.normal(0, noise, count)
    wander = np.cumsum(rng.normal(0, drift / np.sqrt(count), count))
    op, relay, valve = np.zeros(count), np.zeros(count), np.zeros(count + whole + 1)
    state, sign = np.zeros(len(transition)), 1.0 if pi else np.sign(model.gain)
    direction, position, integral = 1.0, 0.0, 0.0
    for k in range(count):
        pv[k] += system[2][0] @ state
        if k >= lead_in:
            height = heights[(k - lead_in) * len(heights) // (count - lead_in)]
            error = input_bias - pv[k]
            if abs(error) > hysteresis:
                direction = np.sign(error)
            relay[k] = (
                np.clip(slope * error, -height, height)
                if slope and k > lead_in + whole
                else direction * height
            )
            op[k] = sign * relay[k] + output_bias
            if pi:
                op[k] = pi[0] * (relay[k] + (integral + relay[k] * dt / 2) / pi[1])
                integral += relay[k] * dt
        position = min(max(position, op[k] - dead_band / 2), op[k] + dead_band / 2)
        valve[k + whole + 1] = position + wander[k] + (load if (k - lead_in) * dt >= load_at else 0.0)
        state = transition @ state + from_old * valve[k] + from_new * valve[k + 1]
    return Recording(dt * np.arange(count), pv + pv0, op + op0, np.full(count, pv0), relay if pi else None)


def standard(model, *, samples=80, cycles=6, noise=0.03, **options):
    """A test sized from the process's cycle. Noise is a share of the amplitude; hysteresis is twice it."""
    from loopmonitor.control import PID, limit_cycle

    height = options.get("heights", (1.0,))[0] - options.get("dead_band", 0.0) / 2
    cycle = limit_cycle(model, PID(*options["pi"]) if options.get("pi") else None, height=height)
    options.setdefault("hysteresis", 2 * noise * cycle.amplitude)
    cycle_s = limit_cycle(
        model,
        PID(*options["pi"]) if options.get("pi") else None,
        height=height,
        hysteresis=options["hysteresis"],
    ).period_s
    return record(model, cycle_s / samples, cycles * cycle_s, noise=noise * cycle.amplitude, **options)
