"""Stored results over time, as reporters see them."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class History:
    """What the store knows of the audits up to this one."""
