"""The commands that schedule audits and look at their history."""

from __future__ import annotations

import click

COMMANDS: list[click.Command] = []
