"""Which loops a source holds, and reading their tags."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from loopmonitor._config import Config, tags_of
from loopmonitor._connector import Connector, Source
from loopmonitor._data import Samples, Window
from loopmonitor._discovery import discover
from loopmonitor._errors import InputError, LoopMonitorError, SourceError, describe, nearest
from loopmonitor._evaluate import Evaluated, Task, failed
from loopmonitor._secrets import scrub
from loopmonitor._settings import LoopSpec
from loopmonitor._text import listing

_log = logging.getLogger("loopmonitor")

# Loops read at once: few queries, and little memory.
_BATCH = 32
# A site's historian holds far more tags than an audit should read unasked.
_MAX_INDICATORS = 2000
_DEFAULT_WINDOW_S = 86400.0


@dataclass
class Inventory:
    """What there is to audit in one source."""

    loops: list[LoopSpec]
    indicators: list[LoopSpec] = field(default_factory=list)
    unpaired: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def loose_tags(self) -> list[str]:
        """All that are in no loop."""
        return [*(spec.pv for spec in self.indicators), *self.unpaired]


@dataclass
class Reading:
    """One source in the course of an audit."""

    connector: Connector
    inventory: Inventory
    tasks: list[Task] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    error: LoopMonitorError | None = None

    def batches(self) -> list[list[Task]]:
        return [self.tasks[i : i + _BATCH] for i in range(0, len(self.tasks), _BATCH)]

    @staticmethod
    def explain(source: Source, error: Exception) -> LoopMonitorError:
        """Whatever a connector raised, as an error that is fit to show."""
        _log.debug("source %s failed", source.name, exc_info=error)
        told = str(error) if isinstance(error, LoopMonitorError) else f"{source.name}: {describe(error)}"
        return (InputError if isinstance(error, InputError) else SourceError)(scrub(told))

    def fail(self, error: Exception) -> None:
        self.error = self.error or self.explain(self.connector.source, error)

    def lost(self, tasks: Sequence[Task]) -> list[Evaluated]:
        return [failed(task.spec, f"The source could not be read: {self.error}") for task in tasks]


def listed_loops(config: Config, source: str) -> list[LoopSpec]:
    """The loops that plant.toml puts in this source."""
    modes = config.sources[source].modes
    specs = [spec for spec in config.loops.values() if spec.source == source]
    return [spec.model_copy(update={"modes": spec.modes or modes}) for spec in specs]


def take_inventory(config: Config, connector: Connector) -> Inventory:
    """The loops that the configuration lists, completed by those that discovery finds."""
    source = connector.source
    listed = listed_loops(config, source.name)
    wants_all = config.audit.discover or not config.loops
    inventory = Inventory(listed)
    if wants_all or connector.bounded or not all(spec.pv for spec in listed):
        found = discover(connector.tags(), source.pattern)
        given = {"type": source.type, "op_range": source.op_range}
        common = {"source": source.name, "modes": source.modes} | {k: v for k, v in given.items() if v}
        by_name = {spec.name: spec.model_copy(update=common) for spec in found.loops}
        inventory.loops = [spec if spec.pv else _completed(spec, by_name) for spec in listed]
        inventory.warnings += [
            f"Source {source.name} has no loop {spec.name}{nearest(spec.name, by_name)}"
            for spec in inventory.loops
            if not spec.pv
        ]
        used = {tag for spec in inventory.loops for tag in tags_of(spec).values()}
        if wants_all:
            inventory.loops += [
                s for s in by_name.values() if s.name not in config.loops and s.pv not in used
            ]
        inventory.unpaired = [tag for tag in found.unpaired if tag not in used]
        if wants_all or connector.bounded:
            inventory.indicators = [spec for spec in found.indicators if spec.pv not in used]
    if source.indicators is not None:
        known = {spec.pv: spec for spec in inventory.indicators}
        inventory.indicators = [known.get(tag) or LoopSpec(name=tag, pv=tag) for tag in source.indicators]
    elif len(inventory.indicators) > _MAX_INDICATORS:
        inventory.warnings.append(
            f"Source {source.name} has {len(inventory.indicators):,} tags in no loop, above the limit of "
            f"{_MAX_INDICATORS:,}; list those to search for shared oscillations under `indicators`."
        )
        inventory.indicators = []
    return inventory


def _completed(listed: LoopSpec, found: dict[str, LoopSpec]) -> LoopSpec:
    if listed.name not in found:
        return listed
    given = {key: getattr(listed, key) for key in listed.model_fields_set}
    return found[listed.name].model_copy(update=given | {"extra": found[listed.name].extra | listed.extra})


def no_loop_error(config: Config, tags: Sequence[str]) -> InputError:
    found = f"The tags are: {listing(sorted(set(tags)), 30)}." if tags else "There are no tags."
    return InputError(
        f"{config.label}: no loop found. {found} A loop needs a PV and an OP with a common name, like "
        "FIC101.PV and FIC101.OP. Name the columns with --pv and --op, give a --pattern, or list the loops "
        "in plant.toml."
    )


def window_for(connector: Connector, window: Window) -> Window:
    """The window to read. Unless told, an export is read whole and a historian for its newest day."""
    if connector.bounded or (window.start_s is not None and window.end_s is not None):
        return window
    end_s = window.end_s
    if end_s is None:
        newest = connector.latest()
        end_s = time.time() if newest is None else min(newest + 1e-3, time.time() + _DEFAULT_WINDOW_S)
    start_s = end_s - _DEFAULT_WINDOW_S if window.start_s is None else window.start_s
    return Window(start_s, max(end_s, start_s + 1))


def read_batch(connector: Connector, tasks: Sequence[Task], missing: list[str]) -> Iterator[Task | Evaluated]:
    """Each task with its samples, or its result where it lacks a tag. Those tags are added to `missing`."""
    names = dict.fromkeys(tag for task in tasks for tag in tags_of(task.spec).values())
    samples = connector.read(list(names), tasks[0].window)
    missing += [tag for tag in names if tag not in samples]
    for task in tasks:
        roles = tags_of(task.spec)
        absent = {role: f"{tag} ({role.upper()})" for role, tag in roles.items() if tag not in samples}
        told = f"Not found in source {connector.source.name}: {', '.join(absent.values())}."
        if not task.spec.pv:
            reason = f"loops.{task.spec.name}: no loop of that name was found; give its pv and op tags."
            yield replace(failed(task.spec, reason), bad_input=True)
        # Without the SP or mode that the user named, a verdict could be wrong and not look it.
        elif absent.keys() & {"pv", "op", "sp", "mode"}:
            yield failed(task.spec, told)
        else:
            found = {role: samples[tag] for role, tag in roles.items() if tag in samples}
            yield replace(task, tags=_sharing_times(found), warnings=[told] if absent else [])


def _sharing_times(tags: dict[str, Samples]) -> dict[str, Samples]:
    """Tags on PV's clock get the very same array, so that it travels to a worker only once."""
    time = tags["pv"].time
    return {
        role: replace(tag, time=time) if np.array_equal(tag.time, time) else tag for role, tag in tags.items()
    }
