import pytest

import sql_servers


@pytest.fixture(scope="session")
def postgresql():
    with sql_servers.postgresql() as url:
        yield url


@pytest.fixture(scope="session")
def mariadb():
    with sql_servers.mariadb() as url:
        yield url


@pytest.fixture
def sqlite(tmp_path):
    return f"sqlite:///{tmp_path / 'history.db'}"


@pytest.fixture
def db(sqlite):
    with sql_servers.Tables(sqlite) as tables:
        yield tables


@pytest.fixture(params=["sqlite", "postgresql", "mariadb"])
def any_db(request):
    with sql_servers.Tables(request.getfixturevalue(request.param)) as tables:
        yield tables


@pytest.fixture(params=["postgresql", "mariadb"])
def server_db(request):
    with sql_servers.Tables(request.getfixturevalue(request.param)) as tables:
        yield tables
