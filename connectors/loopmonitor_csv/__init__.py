"""The `csv` connector: exported files, folders of them and globs."""

from __future__ import annotations

from typing import TYPE_CHECKING

from loopmonitor import hookimpl

if TYPE_CHECKING:
    from loopmonitor import Connector

__all__ = ["register_connectors"]


@hookimpl
def register_connectors() -> list[type[Connector]]:
    from loopmonitor_csv._connector import CsvConnector

    return [CsvConnector]
