import pytest

from mail_rig import MailServer
from service_rig import Plant


@pytest.fixture
def plant(tmp_path, monkeypatch):
    """The scripted plant, on a clock that stands at `plant.time`."""
    plant = Plant(tmp_path).write()
    plant.keep_time(monkeypatch)
    return plant


@pytest.fixture
def smtp():
    with MailServer() as server:
        yield server
