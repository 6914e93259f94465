import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from loopmonitor import ServiceError, store_audit
from loopmonitor._store import Store, _database, _tables
from mail_rig import MailServer
from service_rig import DAY, MONDAY, Plant, audit_of, result
from sql_servers import PASSWORD, postgresql

TO = 'email = ["controls@example.com"]'


@pytest.fixture(scope="module")
def server():
    with postgresql() as url:
        yield sa.make_url(url)


@pytest.fixture
def sqlite(tmp_path, monkeypatch):
    plant = Plant(tmp_path).write()
    plant.keep_time(monkeypatch)
    plant.url, plant.table = sa.make_url(f"sqlite:///{tmp_path / 'loopmonitor.db'}"), ""
    return plant


@pytest.fixture
def postgres(sqlite, server):
    execute(server, "DROP SCHEMA public CASCADE", "CREATE SCHEMA public")
    sqlite.url = server
    sqlite.table = (
        f'[store]\nurl = "{server.set(drivername="postgresql").render_as_string(hide_password=False)}"\n'
    )
    return sqlite.write(more=sqlite.table)


@pytest.fixture(params=["sqlite", "postgres"])
def plant(request):
    return request.getfixturevalue(request.param)


def execute(url, *statements):
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
        for statement in statements:
            connection.exec_driver_sql(statement)


def test_the_migrations_make_todays_tables(plant):
    with plant.store() as store, store.database.transaction() as connection:
        assert compare_metadata(MigrationContext.configure(connection), _tables.metadata) == []


def test_the_migrations_file_names_give_their_revisions():
    config = Config()
    config.set_main_option("script_location", str(_database.MIGRATIONS))
    assert [s.revision for s in ScriptDirectory.from_config(config).walk_revisions()] == _database.REVISIONS[
        ::-1
    ]


def test_runs_notes_mail_and_retention_work_on_each_database(plant):
    plant.loops["Düse \0 語"] = "Crude"
    with MailServer() as smtp:
        plant.write(TO, port=smtp.port, more=(plant.table or "[store]\n") + 'keep = "1d"')
        plant("backfill", "--periods", 1)
        plant("acknowledge", "FIC101", "--note", "It's known; 100 % sure")
        for _ in range(2):
            plant.time += DAY
            plant("run", "--once")
    found = plant("history", "--json").json
    assert [len(loop["scores"]) for loop in found["loops"]] == [len(found["runs"])] * 3
    assert found["runs"][0]["due"] == "2026-03-03T12:00:00Z"
    assert len(smtp.received) == 2 and "It's known; 100 % sure" in smtp.received[1].text


def test_an_audit_comes_back_as_it_went_in(plant):
    audit = audit_of(1, result("A", "stiction", kc=1.5, variability=float("nan")), result("B", score=False))
    store_audit(plant.config, audit)
    with plant.store() as store:
        assert store.audit(store.runs()[0].id).to_json() == audit.to_json()


def test_an_audit_is_stored_whole_or_not_at_all(plant):
    with pytest.raises(ServiceError, match="the store failed"):
        store_audit(plant.config, audit_of(1, result("A"), result("B"), result("A")))
    assert plant.runs() == []


def test_a_second_instance_is_refused_until_the_first_has_gone(plant):
    config = plant.config
    with Store(config.store.url, config.folder, exclusive=True):
        assert "already running" in plant("run", "--once", status=1).stderr
    plant("run", "--once")


def test_the_lock_is_taken_again_after_the_server_drops_us(postgres):
    with Store(postgres.config.store.url, postgres.folder, exclusive=True) as store:
        others = "FROM pg_stat_activity WHERE pid <> pg_backend_pid() AND backend_type = 'client backend'"
        execute(postgres.url, f"SELECT pg_terminate_backend(pid, 60000) {others}")
        store.database.claim()
        assert store.runs() == []
        assert "already running" in postgres("run", "--once", status=1).stderr


def test_a_wrong_password_is_not_repeated(postgres):
    postgres.write(more=postgres.table.replace(PASSWORD, "not-the-password"))
    told = postgres("history", status=1).stderr
    assert "authentication failed" in told and "not-the-password" not in told


@pytest.mark.parametrize("command", [["run", "--once"], ["history"], ["backfill"], ["preview"]])
def test_a_newer_store_is_refused_untouched(sqlite, command):
    store_audit(sqlite.config, audit_of(1, result("A")))
    execute(sqlite.url, "UPDATE alembic_version SET version_num = '9999'")
    before = {path: path.read_bytes() for path in sqlite.folder.iterdir()}
    assert "newer loopmonitor" in sqlite(*command, status=1).stderr
    assert {path: path.read_bytes() for path in sqlite.folder.iterdir()} == before


def test_a_file_that_is_no_database_is_left_alone(sqlite):
    file = sqlite.folder / "loopmonitor.db"
    file.write_bytes(b"someone's notes\n" * 100)
    assert "not a database" in sqlite("run", "--once", status=1).stderr
    assert file.read_bytes() == b"someone's notes\n" * 100


def test_a_migration_that_fails_leaves_no_table_behind(sqlite):
    execute(sqlite.url, "CREATE TABLE loopmonitor_outbox (x)")
    sqlite("run", "--once", status=1)
    with closing(sqlite3.connect(sqlite.url.database)) as connection:
        assert connection.execute("SELECT name FROM sqlite_master").fetchall() == [("loopmonitor_outbox",)]


def test_a_store_of_the_first_version_opens_and_goes_on(sqlite):
    """Never write this file again. Add a new one beside it for each new version."""
    shutil.copy(Path(__file__).with_name("version_0001.sqlite"), sqlite.folder / "loopmonitor.db")
    found = sqlite("history", "--json").json
    assert [run["status"] for run in found["runs"]] == ["ok", "ok", "failed"]
    assert found["loops"][0]["faults"][0]["acknowledgement"]["note"] == "Waits for the shutdown"
    assert sqlite("history", "--run", 1, "--json").json["loops"][0]["diagnosis"] == "stiction"
    sqlite.time = MONDAY + 2 * DAY
    with MailServer() as smtp:
        sqlite.write(TO, port=smtp.port)("run", "--once")
    assert ["audit failed" in mail.subject for mail in smtp.received] == [True, False]
    assert len(sqlite.earlier["FIC101"]) == 2
    assert sqlite("history", "FIC101", "--json").json["faults"][0]["audits"] == 3
