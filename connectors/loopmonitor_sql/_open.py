"""Choosing the layout that reads a database."""

from __future__ import annotations

from typing import Any, cast

from loopmonitor import Connector
from loopmonitor_sql._catalogue import Catalogue
from loopmonitor_sql._database import Database
from loopmonitor_sql._ignition import Ignition
from loopmonitor_sql._layout import Layout, Site
from loopmonitor_sql._long import Long
from loopmonitor_sql._query import Query
from loopmonitor_sql._recognise import completed, is_kepware_wide, roles, tag_roles
from loopmonitor_sql._settings import SqlSettings
from loopmonitor_sql._wide import Wide


def open_layout(database: Database, connector: Connector) -> Layout:
    given = cast(SqlSettings, connector.source.settings)
    catalogue = Catalogue(database, given.db_schema)
    settings = completed(given, catalogue)
    site = Site(database, catalogue, settings, connector.source.timezone, connector.notes, connector.warnings)
    if settings.layout == "kepware" and is_kepware_wide(catalogue.table(str(settings.table))):
        return Wide(site)
    layouts: dict[str | None, type[Layout]] = {"query": Query, "ignition": Ignition, "wide": Wide}
    return layouts.get(settings.layout, Long)(site)


def recognise(database: Database, given: SqlSettings) -> dict[str, Any]:
    """The keys for plant.toml that say what was recognised, so that a new table cannot change the choice."""
    catalogue = Catalogue(database, given.db_schema)
    settings = completed(given, catalogue)
    keys: dict[str, Any] = {"layout": settings.layout}
    if settings.layout in ("long", "wide", "kepware"):
        keys["table"] = settings.table
    if settings.layout in ("long", "wide"):
        wanted = ("time",) if settings.layout == "wide" else ("tag", "time", "value", "text")
        found = roles(catalogue.table(str(settings.table)), settings.columns)
        keys["columns"] = {role: found[role] for role in wanted if role in found}
    if settings.layout == "long" and settings.tag_table:
        keys["tag_table"] = settings.tag_table
        keys["tag_columns"] = tag_roles(catalogue.table(settings.tag_table), settings.tag_columns)
    return keys
