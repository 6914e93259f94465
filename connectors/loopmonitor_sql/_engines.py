"""Opening each kind of database read-only and with time limits."""

from __future__ import annotations

import math
import re
import sqlite3
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import sqlalchemy as sa

from loopmonitor import InputError, SourceError
from loopmonitor_sql._settings import SqlSettings

# A server that is up accepts a connection at once, however long its queries take.
_CONNECT_S = 10
_DRIVERS = {
    "postgres": "postgresql+psycopg",
    "postgresql": "postgresql+psycopg",
    "mysql": "mysql+pymysql",
    "mariadb": "mariadb+pymysql",
}
# A prepared statement belongs to a session, which a pooler may hand to another client.
_UNPREPARED = {"prepare_threshold": None}
_EXTRAS = {"psycopg": "postgresql", "pymysql": "mysql", "pyodbc": "mssql"}


def parse_url(settings: SqlSettings, folder: Path) -> sa.URL:
    text = settings.url.get_secret_value().strip()
    # An @ left bare in a password would put the rest of it in the host's name, and so in messages.
    if match := re.fullmatch(r"([^/]*//[^/:]*:)([^?]*)(@[^@?]*(?:\?.*)?)", text):
        text = match[1] + match[2].replace("@", "%40") + match[3]
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        url = None
    if url is None or "@" in (url.host or ""):
        raise InputError("`url` cannot be read; if its password has unusual signs, give it as `password`")
    url = url.set(drivername=_DRIVERS.get(url.drivername, url.drivername))
    if url.get_backend_name() == "sqlite":
        path = url.database or ""
        path = unquote(path.removeprefix("file:")) if "uri" in url.query else path
        return sa.URL.create("sqlite", database=str(folder / path))
    return url.set(password=settings.password.get_secret_value()) if settings.password else url


def label(url: sa.URL) -> str:
    """Which database, with no user, password or options."""
    if url.get_backend_name() == "sqlite":
        return str(url.database)
    port = f":{url.port}" if url.port else ""
    return f"{url.get_backend_name()}://{url.host or ''}{port}/{url.database or ''}"


def passwords(url: sa.URL) -> list[str]:
    options = ";".join(f"{key}={value}" for key, value in url.query.items())
    found = [url.password or "", *re.findall(r"(?i)(?:pwd|password|passwd)=([^;]+)", options)]
    return [spelling for word in found if word for spelling in (word, quote(word, safe=""))]


def make_engine(url: sa.URL, timeout_s: float) -> sa.Engine:
    if url.get_backend_name() == "sqlite":
        return sa.create_engine(
            "sqlite://",
            creator=lambda: _open_sqlite(Path(str(url.database)), timeout_s),
            poolclass=sa.NullPool,
        )
    connect_s = math.ceil(min(timeout_s, _CONNECT_S))
    try:
        by_driver: dict[str, dict[str, Any]] = {
            "psycopg": {"connect_timeout": connect_s, "application_name": "loopmonitor", **_UNPREPARED},
            "psycopg2": {"connect_timeout": connect_s, "application_name": "loopmonitor"},
            "pymysql": {"connect_timeout": connect_s, "read_timeout": 2 * timeout_s},
            "pyodbc": {"timeout": connect_s, "readonly": True},
        }
        options = by_driver.get(url.get_driver_name(), {})
        options = {key: value for key, value in options.items() if key not in url.query}
        return sa.create_engine(url, connect_args=options, poolclass=sa.NullPool, hide_parameters=True)
    except sa.exc.NoSuchModuleError:
        raise InputError(f"SQLAlchemy knows no database of the kind {url.drivername!r}") from None
    except ImportError as error:
        extra = _EXTRAS.get(str(error.name))
        advice = f'; run `pip install ".[{extra}]"` in the checkout' if extra else ""
        raise SourceError(f"its driver cannot be loaded ({error}){advice}") from None


def _open_sqlite(path: Path, timeout_s: float) -> sqlite3.Connection:
    if not path.is_file():
        raise SourceError("there is no such file")
    # Not Path.as_uri: SQLite refuses the host that it would write for a Windows share.
    location = quote("/" + path.absolute().as_posix().removeprefix("/"), safe="/:")
    location = f"/{location}" if location.startswith("//") and path.drive else location
    connection = sqlite3.connect(f"file://{location}?mode=ro", timeout_s, uri=True, check_same_thread=False)
    connection.execute("PRAGMA query_only = ON")
    return connection


def restrain(connection: sa.Connection, timeout_s: float) -> None:
    """Have the server itself refuse writes and end slow queries, where it can, and speak UTC."""
    dialect, milliseconds = connection.dialect, math.ceil(1000 * timeout_s)
    statements = []
    if dialect.name == "postgresql":
        # For this transaction alone: behind a pooler the session belongs to others too.
        statements = [
            f"SET TRANSACTION READ ONLY; SET LOCAL statement_timeout = {milliseconds}; "
            "SET LOCAL TIME ZONE 'UTC'; SET LOCAL cursor_tuple_fraction = 1"
        ]
    elif dialect.name in ("mysql", "mariadb"):
        is_mariadb = getattr(dialect, "is_mariadb", False)
        limit = (
            f"max_statement_time = {timeout_s:f}" if is_mariadb else f"max_execution_time = {milliseconds}"
        )
        statements = [f"SET time_zone = '+00:00', {limit}", "START TRANSACTION READ ONLY"]
    elif dialect.driver == "pyodbc":
        driver: Any = connection.connection.driver_connection
        driver.timeout = math.ceil(timeout_s)
    for statement in statements:
        connection.exec_driver_sql(statement)
