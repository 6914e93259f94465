"""Process control numerics with exact dead time, usable on their own from a notebook.

Times are seconds and frequencies rad/s. Importing this package loads numpy alone.
"""

from loopmonitor.control._margins import Bode, Margins, Ultimate, bode, margins, tuning_json, ultimate
from loopmonitor.control._model import PID, Model
from loopmonitor.control._simulate import Response, first_order_filter, simulate, simulate_loop

__all__ = [
    "PID",
    "Bode",
    "Margins",
    "Model",
    "Response",
    "Ultimate",
    "bode",
    "first_order_filter",
    "margins",
    "simulate",
    "simulate_loop",
    "tuning_json",
    "ultimate",
]
