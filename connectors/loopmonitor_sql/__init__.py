"""The `sql` connector: tag stores in any database that SQLAlchemy reaches."""

from __future__ import annotations

from typing import TYPE_CHECKING

from loopmonitor import hookimpl

if TYPE_CHECKING:
    from loopmonitor import Connector

__all__ = ["register_connectors"]


@hookimpl
def register_connectors() -> list[type[Connector]]:
    from loopmonitor_sql._connector import SqlConnector

    return [SqlConnector]
