"""The connector contract, against two servers and the recorder's file."""

from contextlib import closing

import pytest

from loopmonitor import TagInfo
from loopmonitor.testing.connectors import HISTORY, PASSWORD, ConnectorContract
from loopmonitor_opcua._recording import RecordingWriter
from opcua_rig import node_id
from source_rig import connector_for
from tcp_relay import free_port


class TestOpcUa(ConnectorContract):
    def name_of(self, tag):
        return node_id(tag)

    @pytest.fixture(params=["asyncua", "node-opcua"])
    def connector(self, request):
        if request.param == "asyncua":
            keys = {"url": request.getfixturevalue("server").url, "root": node_id("Contract")}
        else:
            keys = {"url": request.getfixturevalue("node_url")}
        # At this size one server cuts a page with no continuation point, and the other repeats its own.
        with connector_for("opcua", page_size=1000, **keys) as connector:
            yield connector

    @pytest.fixture
    def unreachable(self):
        with connector_for(
            "opcua", url=f"opc.tcp://me:{PASSWORD}@127.0.0.1:{free_port()}", retries=0
        ) as down:
            yield down


class TestRecording(ConnectorContract):
    @pytest.fixture(scope="class")
    @staticmethod
    def file(tmp_path_factory):
        path = tmp_path_factory.mktemp("recording") / "recording.db"
        with closing(RecordingWriter(path)) as writer:
            writer.begin([TagInfo(tag) for tag in HISTORY])
            rows = [
                (tag, t, value if good else None) for tag, all_ in HISTORY.items() for t, value, good in all_
            ]
            writer.write(rows, 0.0)
            with writer._db:  # the contract's history has no open ends
                writer._db.executemany(
                    "DELETE FROM recorded_samples WHERE tag_id = ? AND time = ?", writer._open_ends.items()
                )
        return path

    @pytest.fixture(params=["opcua", "sql"])
    def connector(self, request, file):
        keys = {
            "opcua": {"url": "opc.tcp://127.0.0.1", "recording": str(file)},
            "sql": {"url": f"sqlite:///{file}"},
        }
        with connector_for(request.param, **keys[request.param]) as connector:
            yield connector

    @pytest.fixture
    def unreachable(self, tmp_path):
        return connector_for("opcua", url="opc.tcp://127.0.0.1", recording=str(tmp_path / "absent.db"))
