import pytest

from loopmonitor.testing.connectors import HISTORY
from loopmonitor_opcua._certificates import make_certificate
from opcua_rig import AsyncuaServer, node_opcua


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    server = AsyncuaServer(tmp_path_factory.mktemp("asyncua"))
    server.add("Contract", HISTORY)
    yield server
    server.stop()


@pytest.fixture(scope="session")
def node_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("node")


@pytest.fixture(scope="session")
def node_url(node_folder):
    with node_opcua(node_folder, HISTORY) as url:
        yield url


@pytest.fixture(scope="session")
def identity(tmp_path_factory):
    certificate, key = make_certificate(tmp_path_factory.mktemp("client"), "localhost", 30)
    return {"certificate": str(certificate), "private_key": str(key)}
