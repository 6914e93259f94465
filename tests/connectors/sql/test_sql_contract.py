"""The connector contract, for every layout in SQLite and the main ones in each server."""

import pytest

import sql_layouts
from loopmonitor.testing.connectors import HISTORY, PASSWORD, ConnectorContract
from source_rig import connector_for
from sql_servers import Tables
from tcp_relay import free_port

MAIN = ["long", "lookup", "wide", "query", "ignition", "factorytalk_by_name"]
CASES = [f"sqlite-{layout}" for layout in (*MAIN, "factorytalk", "kepware", "kepware_wide")]
CASES += [f"postgresql-{layout}" for layout in ("long", "wide", "query", "ignition")]
CASES += [f"mariadb-{layout}" for layout in ("long", "lookup", "factorytalk_by_name")]


class TestSql(ConnectorContract):
    lower_case = False

    @pytest.fixture(scope="class", params=CASES)
    @staticmethod
    def keys(request, tmp_path_factory):
        server, layout = request.param.split("-")
        if server == "sqlite":
            url = f"sqlite:///{tmp_path_factory.mktemp('sql') / 'history.db'}"
        else:
            url = request.getfixturevalue(server)
        with Tables(url) as tables:
            yield {"url": url, **getattr(sql_layouts, layout)(tables, HISTORY)}

    @pytest.fixture
    def connector(self, keys):
        self.lower_case = keys.get("layout") == "ignition"
        with connector_for("sql", **keys) as connector:
            yield connector

    def name_of(self, tag):
        return tag.lower() if self.lower_case else tag

    @pytest.fixture(params=["sqlite", "postgresql", "mysql"])
    def unreachable(self, request, tmp_path):
        place = (
            f"/{tmp_path}/absent.db"
            if request.param == "sqlite"
            else f"me:{PASSWORD}@127.0.0.1:{free_port()}/x"
        )
        with connector_for("sql", url=f"{request.param}://{place}", retries=0) as connector:
            yield connector
