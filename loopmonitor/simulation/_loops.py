"""What is simulated, and what comes out."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray

from loopmonitor.control import PID, Model
from loopmonitor.simulation._signals import Floats, Signal

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Valve:
    """A control valve. The default is a perfect one.

    Attributes:
        band_pct: How far OP must travel after a reversal before the stem moves (S in the literature).
        jump_pct: How far the stem slips when it breaks free (J). Zero with a band is plain backlash.
        form: Whose two-parameter stiction model: Kano et al. (2004), Choudhury et al. (2005) or
            He et al. (2007). They differ in when a moving stem sticks again.
        lag_s: The actuator's time constant, on top of the model's lags.
        rangeability: Makes the trim equal-percentage: the process gain is the model's at `Loop.op`,
            and changes by this factor over the whole travel.
        stuck_from_s: The stem stops for good at this time.
    """

    band_pct: float = 0.0
    jump_pct: float = 0.0
    form: Literal["kano", "choudhury", "he"] = "kano"
    _: KW_ONLY
    lag_s: float = 0.0
    rangeability: float = 1.0
    stuck_from_s: float = np.inf


@dataclass(frozen=True)
class Sensor:
    """A transmitter, in PV units. The default is a perfect one.

    Attributes:
        noise: Standard deviation, before the filter.
        noise_time_s: Correlation time of the noise; zero for white.
        filter_s: Time constant of the PV filter.
        quantum: The reading is rounded to multiples of this.
        frozen_s: The reading holds its last value from the first time to the second.
    """

    noise: float = 0.0
    _: KW_ONLY
    noise_time_s: float = 0.0
    filter_s: float = 0.0
    quantum: float = 0.0
    frozen_s: tuple[float, float] = (np.inf, np.inf)


@dataclass(frozen=True)
class Loop:
    """One loop, at rest at time zero with PV = `pv` and OP = `op`.

    Attributes:
        model: From valve position in percent to PV, in engineering units.
        pid: Settings in the standard form, `kc` having the sign of the gain. None leaves OP alone,
            as for an indicator.
        span: The PV's range. It scales `upsets` and cascades.
        setpoint: Added to `pv` to give SP.
        load: Added to the valve's flow, in percent of OP.
        disturbance: Added to the process output, in PV units.
        manual: OP while the loop is in manual, NaN while it is in automatic. The return is bumpless.
        form: Which terms see the setpoint: all, P and I, or I alone.
        upsets: Other loops by name, each with the load (percent of OP) that it adds here
            for each percent of its span that it strays from its own `pv`.
        slave: Makes this a cascade's master: 1 % of OP moves that loop's SP by 1 % of its span,
            and that loop's PV stands in for the valve.
    """

    model: Model
    pid: PID | None
    _: KW_ONLY
    pv: float = 50.0
    op: float = 50.0
    span: float = 100.0
    setpoint: Signal = 0.0
    load: Signal = 0.0
    disturbance: Signal = 0.0
    manual: Signal = np.nan
    valve: Valve = Valve()
    sensor: Sensor = Sensor()
    form: Literal["PID", "PI-D", "I-PD"] = "PI-D"
    op_limits: tuple[float, float] = (0.0, 100.0)
    upsets: Mapping[str, float] = field(default_factory=dict)
    slave: str | None = None


@dataclass(frozen=True, eq=False)
class Record:
    """What a historian would log of one loop (`t` in seconds), and the valve's true `position`."""

    t: Floats
    sp: Floats
    pv: Floats
    op: Floats
    auto: NDArray[np.bool_]
    position: Floats

    def to_frame(self, name: str, start: str = "2026-01-01T00:00:00Z") -> "pd.DataFrame":
        """Columns `name.PV`, `.SP`, `.OP` and `.MODE` against the time, ready to be audited."""
        import pandas as pd

        mode = np.where(self.auto, "AUTO", "MAN")
        columns = {"PV": self.pv, "SP": self.sp, "OP": self.op, "MODE": mode}
        time = (pd.Timestamp(start) + pd.to_timedelta(self.t, unit="s")).rename("time")
        return pd.DataFrame({f"{name}.{role}": values for role, values in columns.items()}, index=time)
