"""What keeps a historian safe from us, and us from a historian that fails."""

import re

import pytest
import sqlalchemy as sa
from pydantic import ValidationError

from loopmonitor import InputError, LoopMonitorError, SourceError, Window
from loopmonitor.testing.connectors import START_S
from source_rig import connector_for
from sql_layouts import TEXT
from sql_servers import PASSWORD
from tcp_relay import TcpRelay

ROWS = 12_000
WINDOW = Window(START_S, START_S + ROWS)
QUERY = "SELECT tag, ts, {value} AS value FROM history WHERE tag IN :tags AND ts >= :start AND ts < :end"


def fill(db, rows=ROWS):
    db.add("history", [("A", START_S + i, i) for i in range(rows)], tag=TEXT, ts=sa.Double, value=sa.Double)


def read(url, **keys):
    with connector_for("sql", url=url, **keys) as connector:
        return connector.read(["A"], WINDOW)["A"].value.tolist()


def through(relay, url):
    return url.replace(f":{relay.target_port}/", f":{relay.port}/")


def test_a_connection_dropped_mid_read_is_read_again_or_is_an_error(server_db, caplog):
    fill(server_db)
    with TcpRelay(sa.make_url(server_db.url).port) as relay:
        relay.limit, relay.faults = 200_000, 1
        assert read(through(relay, server_db.url)) == list(range(ROWS))
        assert relay.faults == 0
        relay.faults = 9
        with pytest.raises(SourceError, match=rf"Source historian \(\w+://127.0.0.1:{relay.port}/"):
            read(through(relay, server_db.url), retries=1)
        assert relay.faults == 7
    assert not caplog.records


def test_a_server_that_falls_silent_is_given_up(server_db):
    fill(server_db, 10)
    with TcpRelay(sa.make_url(server_db.url).port) as relay:
        connector = connector_for("sql", url=through(relay, server_db.url), timeout_s=1.5, retries=0)
        with connector, pytest.raises(SourceError, match=r"(?i)no answer within|timed out|timeout|exceeded"):
            connector.tags()
            relay.limit, relay.faults, relay.stall = 0, 1, True
            connector.read(["A"], WINDOW)


def test_a_slow_query_is_ended(any_db):
    fill(any_db, 10)
    slow = {
        "sqlite": "(WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n)",
        "postgresql": "pg_sleep(500)::text",
        "mysql": "(SELECT max(seq * seq) FROM seq_1_to_100000000000)",
    }
    with pytest.raises(SourceError, match=r"(?i)no answer within|timeout|timed out|max_statement_time"):
        read(any_db.url, query=QUERY.format(value=slow[any_db.kind]), time_format="epoch_s", timeout_s=0.3)


def test_the_server_itself_refuses_a_write_hidden_in_a_query(server_db):
    fill(server_db, 10)
    server_db.execute("CREATE SEQUENCE counter")
    step = "nextval('counter')" if server_db.kind == "postgresql" else "nextval(counter)"
    try:
        with pytest.raises(LoopMonitorError, match=r"(?i)read.only transaction"):
            read(server_db.url, query=QUERY.format(value=step), time_format="epoch_s")
    finally:
        server_db.execute("DROP SEQUENCE counter")


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM history WHERE tag IN :tags AND ts > :start AND ts < :end",
        QUERY + "; DROP TABLE history",
        "WITH gone AS (DELETE FROM history RETURNING *) " + QUERY,
        QUERY.replace("FROM", "INTO copy FROM"),
        "SELECT tag, ts, value FROM history WHERE tag IN :tags",
        QUERY.replace(":start", "':start'"),
    ],
)
def test_a_query_that_writes_or_has_no_bounds_is_refused(query):
    with pytest.raises(ValidationError, match=r"only reads|must use the parameters"):
        connector_for("sql", url="sqlite:///x.db", query=query)


def test_a_row_limit_in_a_query_does_not_pass_for_the_whole(db):
    fill(db, 3000)
    keys = {"time_format": "epoch_s", "query": QUERY.format(value="value")}
    assert read(db.url, **keys) == list(range(3000))
    assert read(db.url, **keys | {"query": keys["query"].replace("IN :tags", "= :tag")}) == list(range(3000))
    with pytest.raises(SourceError, match="cut short at 1,000 rows"):
        read(db.url, **keys | {"query": keys["query"] + " LIMIT 1000"})
    with pytest.raises(SourceError, match="max_rows = 2,000"):
        read(db.url, max_rows=2000)


def test_a_wrong_password_is_tried_once_and_never_shown(server_db):
    with TcpRelay(sa.make_url(server_db.url).port) as relay:
        with pytest.raises(SourceError, match=r"authentication failed|Access denied") as refusal:
            read(through(relay, server_db.url).replace(PASSWORD, "wrong@horse/9"))
        assert relay.connections == 1
    assert "horse" not in str(refusal.value)
    fill(server_db, 2)
    assert read(server_db.url.replace(f":{PASSWORD}", ""), password=PASSWORD) == [0, 1]


def test_an_unknown_kind_of_database_is_bad_input():
    with pytest.raises(InputError, match="knows no database of the kind 'postgress'"):
        read("postgress://me:hunter2@127.0.0.1/x")


def test_odd_identifiers_are_quoted(any_db):
    columns = {"tag": "select", "time": 'The "time" :x', "value": "a b; 5% --"}
    kinds = dict(zip(columns.values(), (TEXT, sa.Double, sa.Double), strict=True))
    any_db.add("Plant history", [], **kinds)
    table = any_db.engine.dialect.identifier_preparer.quote("Plant history")
    any_db.execute(f"INSERT INTO {table} VALUES ('A', {START_S}, 7)")
    assert read(any_db.url, table="Plant history", columns=columns) == [7]


def test_queries_are_batched_sliced_bounded_and_hold_no_tag(db):
    tags = [f"TAG{i}" for i in range(10)]
    db.add("history", [(tag, START_S, 1.0) for tag in tags], tag=TEXT, ts=sa.Double, value=sa.Double)
    seen = []

    def note(connection, cursor, statement, *_):
        seen.append(statement)

    with connector_for("sql", url=db.url, tags_per_query=4, hours_per_query=12) as connector:
        connector.tags()
        sa.event.listen(sa.Engine, "before_cursor_execute", note)
        try:
            assert len(connector.read(tags, Window(START_S, START_S + 86400))) == 10
        finally:
            sa.event.remove(sa.Engine, "before_cursor_execute", note)
    assert len(seen) == 3 * 2
    assert all(re.search(r"ts >= \? AND history.ts < \?", text) and "TAG" not in text for text in seen)
