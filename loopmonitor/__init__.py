"""Plant-wide monitor for PID control loops.

The names load on first use, so that the command line starts without importing numpy or pydantic.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from loopmonitor._errors import InputError, LoopMonitorError, ServiceError, SourceError
from loopmonitor.hookspecs import hookimpl

if TYPE_CHECKING:
    from loopmonitor._api import audit, read_loop, write_document, write_report
    from loopmonitor._config import Config, load_config
    from loopmonitor._connector import Connector, Source
    from loopmonitor._courier import Courier, Digest, Refusal
    from loopmonitor._data import LoopData, Samples, Span, TagInfo, Window, runs
    from loopmonitor._extensions import Context, LoopAnalysis, PlantAnalysis, PlantOutcome, Reporter
    from loopmonitor._files import atomic_write, safe_file_name
    from loopmonitor._history import (
        Acknowledgement,
        BeforeAfter,
        Change,
        Fault,
        History,
        LoopHistory,
        LoopPoint,
        ScorePoint,
    )
    from loopmonitor._live import LiveLoop, Reading
    from loopmonitor._panels import Chart, Document, Heatmap, Panel, Series, Table, thin
    from loopmonitor._plugins import Plugins
    from loopmonitor._results import (
        Audit,
        Deduction,
        Finding,
        LoopResult,
        Metric,
        OscillationGroup,
        Outcome,
        SourceReport,
    )
    from loopmonitor._service._api import preview, record
    from loopmonitor._settings import LoopSpec, Section
    from loopmonitor._text import diagnosis_title, format_duration, format_metric, format_number
    from loopmonitor._trend import Trend

_HOMES = {
    "_api": ("audit", "read_loop", "write_document", "write_report"),
    "_config": ("Config", "load_config"),
    "_connector": ("Connector", "Source"),
    "_data": ("LoopData", "Samples", "Span", "TagInfo", "Window", "runs"),
    "_extensions": ("Context", "LoopAnalysis", "PlantAnalysis", "PlantOutcome", "Reporter"),
    "_courier": ("Courier", "Digest", "Refusal"),
    "_history": (
        "Acknowledgement",
        "BeforeAfter",
        "Change",
        "Fault",
        "History",
        "LoopHistory",
        "LoopPoint",
        "ScorePoint",
    ),
    "_service._api": ("preview", "record"),
    "_files": ("atomic_write", "safe_file_name"),
    "_live": ("LiveLoop", "Reading"),
    "_panels": ("Chart", "Document", "Heatmap", "Panel", "Series", "Table", "thin"),
    "_plugins": ("Plugins",),
    "_results": (
        "Audit",
        "Deduction",
        "Finding",
        "LoopResult",
        "Metric",
        "OscillationGroup",
        "Outcome",
        "SourceReport",
    ),
    "_settings": ("LoopSpec", "Section"),
    "_text": ("diagnosis_title", "format_duration", "format_metric", "format_number"),
    "_trend": ("Trend",),
}

__all__ = [
    "Acknowledgement",
    "Audit",
    "BeforeAfter",
    "Change",
    "Chart",
    "Config",
    "Connector",
    "Context",
    "Courier",
    "Deduction",
    "Digest",
    "Document",
    "Fault",
    "Finding",
    "Heatmap",
    "History",
    "InputError",
    "LiveLoop",
    "LoopAnalysis",
    "LoopData",
    "LoopHistory",
    "LoopMonitorError",
    "LoopPoint",
    "LoopResult",
    "LoopSpec",
    "Metric",
    "OscillationGroup",
    "Outcome",
    "Panel",
    "PlantAnalysis",
    "PlantOutcome",
    "Plugins",
    "Reading",
    "Refusal",
    "Reporter",
    "Samples",
    "ScorePoint",
    "Section",
    "Series",
    "ServiceError",
    "Source",
    "SourceError",
    "SourceReport",
    "Span",
    "Table",
    "TagInfo",
    "Trend",
    "Window",
    "atomic_write",
    "audit",
    "diagnosis_title",
    "format_duration",
    "format_metric",
    "format_number",
    "hookimpl",
    "load_config",
    "preview",
    "read_loop",
    "record",
    "runs",
    "safe_file_name",
    "thin",
    "write_document",
    "write_report",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
