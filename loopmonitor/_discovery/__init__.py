"""Find the loops among a source's tags, from their names alone."""

from loopmonitor._discovery._discover import Discovery, discover
from loopmonitor._discovery._kinds import loop_type

__all__ = ["Discovery", "discover", "loop_type"]
