"""Helpers for testing a plugin. `loopmonitor.testing.connectors` holds the contract for connectors."""

from loopmonitor.testing._loops import analyse, make_loop

__all__ = ["analyse", "make_loop"]
