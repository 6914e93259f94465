"""Find the loops among a source's tags."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from loopmonitor._data import TagInfo
from loopmonitor._settings import LoopSpec


@dataclass(frozen=True)
class Discovery:
    """The tags of a source, sorted into loops, lone measurements and the rest."""

    loops: list[LoopSpec]
    indicators: list[LoopSpec]
    unpaired: list[str]


def loop_type(name: str) -> str:
    """The kind of process that a loop's name gives."""
    found = re.search(r"([FPLTAS])[A-Z]?C", name.upper())
    kinds = {"F": "flow", "P": "pressure", "L": "level", "T": "temperature", "A": "quality", "S": "speed"}
    return kinds[found[1]] if found else "other"


def discover(tags: Sequence[TagInfo], pattern: str | None = None) -> Discovery:
    """Pair tags by their suffixes."""
    groups: dict[str, dict[str, Any]] = {}
    for tag in tags:
        if found := re.search(
            pattern or r"(?i)(?P<loop>.+)[._/](?P<role>PV|SP|OP|MODE|POSITION|RELAY)$", tag.path or tag.name
        ):
            groups.setdefault(found["loop"], {})[found["role"].lower()] = tag.name
    loops, used = [], set()
    for name, roles in groups.items():
        if "pv" in roles and "op" in roles:
            used |= set(roles.values())
            extra = {"relay": roles.pop("relay")} if "relay" in roles else {}
            loops.append(LoopSpec(name=name, type=loop_type(name), extra=extra, **roles))
    return Discovery(loops, [], [tag.name for tag in tags if tag.name not in used])
