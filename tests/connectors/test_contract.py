"""The contract against the CSV connector, and against connectors that break it."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from loopmonitor import Window
from loopmonitor.testing.connectors import HISTORY, ConnectorContract
from source_rig import connector_for, utc


@pytest.fixture
def connector(tmp_path):
    with (tmp_path / "history.csv").open("w", newline="", encoding="utf-8") as file:
        rows = csv.writer(file)
        rows.writerow(["tag", "time", "value", "quality"])
        for tag, samples in HISTORY.items():
            for time, value, good in samples:
                rows.writerow(
                    [tag, utc(time).isoformat(timespec="milliseconds"), value, "Good" if good else "Bad"]
                )
    with connector_for("csv", folder=tmp_path, path="history.csv") as connector:
        yield connector


class TestCsv(ConnectorContract):
    @pytest.fixture
    def unreachable(self, tmp_path):
        return connector_for("csv", folder=tmp_path, path="absent.csv")


@pytest.mark.parametrize(
    ("test", "spoil"),
    [
        ("test_reads_every_sample_in_order", lambda s, w: s.take(slice(1000))),
        ("test_a_bad_sample_has_no_value", lambda s, w: replace(s, value=np.nan_to_num(s.value))),
        ("test_gives_the_last_value_before_the_window_however_old", lambda s, w: s.take(s.time >= w.start_s)),
        ("test_keeps_fractions_of_a_second", lambda s, w: replace(s, time=np.floor(s.time))),
        ("test_text_becomes_states", lambda s, w: replace(s, state=None)),
    ],
)
def test_the_contract_catches_a_faulty_connector(connector, monkeypatch, test, spoil):
    read = connector.read

    def faulty(tags, window: Window):
        return {tag: spoil(samples, window) for tag, samples in read(tags, window).items()}

    monkeypatch.setattr(connector, "read", faulty)
    with pytest.raises(AssertionError):
        getattr(ConnectorContract(), test)(connector)
