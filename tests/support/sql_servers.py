"""PostgreSQL and MariaDB on loopback, each with throw-away data, and tables to put in any database."""

import os
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
import sqlalchemy as sa

from tcp_relay import free_port

PASSWORD = "s3cret-horse"


def _program(name, *folders):
    found = shutil.which(name, path=os.pathsep.join([*map(str, folders), os.environ.get("PATH", "")]))
    return found or pytest.skip(f"{name} is not installed; .ci/servers installs it")


@contextmanager
def _home(user):
    """A folder, and the arguments that run a program as its owner: neither server will run as root."""
    owner = {"user": user} if getattr(os, "geteuid", lambda: 1)() == 0 else {}
    with tempfile.TemporaryDirectory() as folder:
        if owner:
            shutil.chown(folder, user)
        yield Path(folder), {"cwd": folder, **owner}


@contextmanager
def _running(command, url, stop, how):
    log = how["cwd"] + "/log"
    with Path(log).open("wb") as out, subprocess.Popen(command, stdout=out, stderr=out, **how) as server:
        try:
            engine = sa.create_engine(url, poolclass=sa.NullPool)
            while True:
                try:
                    engine.connect().close()
                    break
                except sa.exc.OperationalError:
                    assert server.poll() is None, Path(log).read_text(encoding="utf-8", errors="replace")
                    time.sleep(0.1)
            yield url
        finally:
            server.send_signal(stop)


@contextmanager
def postgresql():
    pytest.importorskip("psycopg")
    initdb = Path(_program("initdb", *Path("/usr/lib/postgresql").glob("*/bin")))
    with _home("postgres") as (folder, how):
        (folder / "password").write_text(PASSWORD, encoding="utf-8")
        setup = [initdb, "-D", "data", "-U", "plant", "--pwfile=password", "-A", "md5", "-E", "UTF8"]
        subprocess.run([*setup, "--no-locale", "--no-sync"], check=True, capture_output=True, **how)
        port = free_port()
        # A zone that is neither UTC nor a plant's shows any reliance on the server's own.
        options = [f"--port={port}", "--listen_addresses=127.0.0.1", "--unix_socket_directories="]
        options += ["--fsync=off", "--timezone=America/Denver"]
        url = f"postgresql+psycopg://plant:{PASSWORD}@127.0.0.1:{port}/postgres"
        with _running([initdb.with_name("postgres"), "-D", "data", *options], url, signal.SIGINT, how):
            yield url


@contextmanager
def mariadb():
    pytest.importorskip("pymysql")
    server, install = _program("mariadbd", "/usr/sbin"), _program("mariadb-install-db")
    with _home("mysql") as (folder, how):
        common = ["--no-defaults", f"--datadir={folder}/data", "--innodb-log-file-size=8M"]
        subprocess.run([install, *common, "--skip-test-db"], check=True, capture_output=True, **how)
        (folder / "init.sql").write_text(
            "CREATE DATABASE plant CHARACTER SET utf8mb4;\n"
            f"GRANT ALL ON *.* TO plant@'127.0.0.1' IDENTIFIED BY '{PASSWORD}';\n",
            encoding="utf-8",
        )
        port = free_port()
        options = [f"--port={port}", "--bind-address=127.0.0.1", f"--socket={folder}/socket"]
        options += [f"--init-file={folder}/init.sql", "--skip-name-resolve", "--default-time-zone=-07:00"]
        options += ["--innodb-flush-log-at-trx-commit=0"]
        url = f"mysql+pymysql://plant:{PASSWORD}@127.0.0.1:{port}/plant"
        with _running([server, *common, *options], url, signal.SIGKILL, how):
            yield url


class Tables:
    """Fills a database. Columns are given as `name=type`."""

    def __init__(self, url):
        self.url = url
        self.engine = sa.create_engine(url)
        self.kind = self.engine.dialect.name
        self._metadata = sa.MetaData()

    def add(self, name, rows, /, *extras, index=(), **columns):
        serial = [sa.Column("id", sa.Integer, primary_key=True)] if columns.pop("serial", False) else []
        table = sa.Table(name, self._metadata, *serial, *(sa.Column(*c) for c in columns.items()), *extras)
        if index:
            sa.Index(f"by_{len(self._metadata.tables)}", *(table.c[column] for column in index))
        with self.engine.begin() as connection:
            if self.kind == "mysql":
                connection.exec_driver_sql("SET time_zone = '+00:00'")
            table.create(connection)
            if rows := [dict(zip(columns, row, strict=True)) for row in rows]:
                connection.execute(table.insert(), rows)

    def execute(self, statement):
        with self.engine.begin() as connection:
            result = connection.exec_driver_sql(statement)
            return result.all() if result.returns_rows else None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._metadata.drop_all(self.engine)
        self.engine.dispose()
