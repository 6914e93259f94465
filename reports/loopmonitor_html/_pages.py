"""Rendering the pages and laying them out in the report's folder."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from loopmonitor import (
    Audit,
    Document,
    History,
    LoopResult,
    Panel,
    Table,
    atomic_write,
    diagnosis_title,
    format_duration,
    format_metric,
    format_number,
    safe_file_name,
)
from loopmonitor_html import _charts, _sparklines, _views
from loopmonitor_html._clock import Clock

_STATIC = Path(__file__).parent / "static"
_MARK = '<meta name="generator" content="loopmonitor">'


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    templates.filters |= {
        "diagnosis": diagnosis_title,
        "duration": format_duration,
        "number": format_number,
        "percent": lambda value: format_metric("_fraction", value),
        "band": _views.band,
        "evidence_rows": _views.evidence_rows,
        "numeric_columns": _views.numeric_columns,
        "trend_paths": _sparklines.trend_paths,
        "score_path": _sparklines.score_path,
        "chart_element": _charts.chart_element,
        "chart_json": _charts.chart_json,
        "trend_json": _charts.trend_json,
        "download": _download_name,
    }
    templates.tests |= {"table": lambda item: isinstance(item, Table), "wide": _charts.is_wide}
    return templates


def _page(path: Path, template: str, panels: Iterable[Panel] = (), /, **values: Any) -> list[Path]:
    """Write a page, and beside it the tables that it offers as files."""
    written = [
        atomic_write(path.with_name(_download_name(item, path.stem)), item.to_csv())
        for panel in panels
        for item in panel.items
        if isinstance(item, Table) and item.download
    ]
    return [
        *written,
        atomic_write(path, _templates().get_template(template).render(stem=path.stem, **values)),
    ]


def _download_name(table: Table, stem: str) -> str:
    return f"{stem}.{safe_file_name(table.download.upper()).lower()}.csv"


def write_audit(audit: Audit, out: Path, history: History | None) -> list[Path]:
    view = _views.PlantView(audit, history or History())
    assets, written = _write_assets(out, view.history.assets)
    inner = {name: f"../{link}" for name, link in assets.items()}
    for rank, loop in enumerate(audit.loops):
        written += _loop_page(out / "loops" / view.files[loop.name], view, rank, loop, inner)
    for number, group in enumerate(audit.oscillation_groups, 1):
        path = out / "groups" / f"{number}.html"
        written += _page(
            path, "group.html", group.panels, view=view, group=group, assets=inner, clock=view.clock
        )
    # Last, so that it never links to a page that is not there yet.
    plant = {"view": view, "assets": assets, "clock": view.clock, "inline_style": None}
    written += _page(out / "index.html", "plant.html", audit.panels, **plant)
    _remove_stale(out, set(written))
    return written


def write_summary(audit: Audit, out: Path, history: History | None) -> list[Path]:
    """The plant's page as one file to forward."""
    view = _views.PlantView(audit, history or History())
    style = (_STATIC / "report.css").read_text(encoding="utf-8")
    return _page(out / "summary.html", "plant.html", view=view, clock=view.clock, inline_style=style)


def _loop_page(
    path: Path, view: _views.PlantView, rank: int, loop: LoopResult, assets: dict[str, str]
) -> list[Path]:
    clock = Clock(None if loop.elapsed else view.audit.timezone)
    values = {"view": view, "item": loop, "rank": rank, "assets": assets, "clock": clock}
    values |= {"pv_op": _views.pv_op_chart(loop), "dates": Clock(view.audit.timezone)}
    try:
        panels = [*loop.panels, *(panel for finding in loop.findings for panel in finding.panels)]
        return _page(path, "loop.html", panels, **values, broken=None)
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        # A plugin's malformed chart costs this loop's panels, not the report.
        return _page(path, "loop.html", **values, broken=f"{type(error).__name__}: {error}")


def write_document(document: Document, out: Path) -> list[Path]:
    assets, written = _write_assets(out, None)
    values = {"document": document, "assets": assets, "clock": Clock(document.timezone)}
    return _page(out / "index.html", "document.html", document.panels, **values) + written


def _write_assets(out: Path, shared: str | None) -> tuple[dict[str, str], list[Path]]:
    """Links by name, and the files. The large chart script may live in a folder that runs share."""
    written = [
        atomic_write(out / "assets" / path.name, path.read_bytes()) for path in sorted(_STATIC.iterdir())
    ]
    links = {path.name: f"assets/{path.name}" for path in written}
    plotly = distribution("plotly")
    script = Path(str(plotly.locate_file("plotly/package_data/plotly.min.js")))
    links["plotly"] = f"{shared or 'assets'}/plotly-{plotly.version}.min.js"
    copy = (out / links["plotly"]).resolve()
    if not copy.is_file() or copy.stat().st_size != script.stat().st_size:
        atomic_write(copy, script.read_bytes())
    return links, written


def _remove_stale(out: Path, fresh: set[Path]) -> None:
    """Delete our own pages of an earlier audit, and their tables, lest old advice pass for new."""
    for path in {*out.glob("loops/*.html"), *out.glob("groups/*.html")} - fresh:
        with suppress(OSError):
            if _MARK.encode() in path.read_bytes()[:400]:
                path.unlink()
    for path in set(out.glob("loops/*.*.csv")) - fresh:
        with suppress(OSError):
            if path.with_suffix("").with_suffix(".html") in fresh:
                path.unlink()
