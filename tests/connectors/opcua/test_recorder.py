import asyncio
import itertools
import threading
import time
from contextlib import closing, contextmanager, suppress
from types import SimpleNamespace

import numpy as np
import pytest
from asyncua import ua
from filelock import FileLock

from loopmonitor import TagInfo, Window
from loopmonitor.testing.connectors import START_S
from loopmonitor_opcua._recorder import Recorder, Stamper
from loopmonitor_opcua._recording import RecordingWriter
from opcua_rig import data_value
from source_rig import STEP_S, connector_for, plant, utc, verdicts, write_toml
from tcp_relay import TcpRelay, free_port

NAN = np.nan


def recorded(path, tag):
    with connector_for("opcua", url="opc.tcp://127.0.0.1", recording=str(path)) as connector:
        return connector.read([tag], Window())[tag]


@contextmanager
def running(recorder):
    loop = asyncio.new_event_loop()
    task = loop.create_task(recorder.run())
    thread = threading.Thread(target=loop.run_until_complete, args=(asyncio.wait([task]),), daemon=True)
    thread.start()
    try:
        yield
    finally:
        while thread.is_alive():
            loop.call_soon_threadsafe(task.cancel)
            thread.join(3)
    with suppress(asyncio.CancelledError):
        task.result()


def wait_for(condition, meanwhile=lambda: None):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        meanwhile()
        time.sleep(0.05)


def test_it_survives_an_outage_and_marks_it_as_a_gap(server, tmp_path):
    nodes = server.add("Live", {"LIC1.PV": [(0, 0.0)], "LIC1.MODE": [(0, "AUTO")]}, historise=False)
    server.run(nodes["LIC1.MODE"].write_value(data_value(START_S, "AUTO")))
    count, told, path = itertools.count(1.0), [], tmp_path / "recording.db"

    def move():
        server.run(nodes["LIC1.PV"].write_value(data_value(time.time(), next(count))))

    with TcpRelay(server.port) as relay:
        source = connector_for("opcua", url=f"opc.tcp://127.0.0.1:{relay.port}", sample_time_s=0.1).source
        recorder = Recorder(source, [*nodes, "LIC1.ABSENT"], path, told.append)
        with running(recorder):
            wait_for(lambda: recorder.samples > 6, move)
            relay.refusing, tries = True, relay.connections
            relay.cut()
            wait_for(lambda: relay.connections > tries + 1, move)
            relay.refusing, before, up_s = False, recorder.samples, time.time()
            wait_for(lambda: recorder.samples > before + 6, move)

    mode, pv = recorded(path, "LIC1.MODE"), recorded(path, "LIC1.PV")
    assert mode.stepped and mode.states == ("AUTO",)
    assert mode.state.tolist() == [0, -1, 0, -1]
    assert mode.time[1] < up_s - 0.11 < mode.time[2]
    gap, end = np.flatnonzero(np.isnan(pv.value))
    assert end == len(pv) - 1 and pv.value[gap + 1] - pv.value[gap - 1] > 1
    assert any("LIC1.ABSENT (not found)" in line for line in told)
    assert any("Nothing is recorded until it is back" in line for line in told)


def test_a_wrong_clock_in_the_server_is_corrected(server, tmp_path, monkeypatch):
    node = server.add("Ahead", {"LIC2.PV": [(0, 0.0)]}, historise=False)["LIC2.PV"]
    true_time, told = time.time, []
    monkeypatch.setattr(
        "loopmonitor_opcua._recorder.time",
        SimpleNamespace(time=lambda: true_time() - 7200, monotonic=time.monotonic),
    )
    source = connector_for("opcua", url=server.url, sample_time_s=0.1).source
    recorder = Recorder(source, ["LIC2.PV"], tmp_path / "r.db", told.append)
    with running(recorder):
        wait_for(
            lambda: recorder.samples > 3,
            lambda: server.run(node.write_value(data_value(time.time(), time.time()))),
        )
    assert recorded(tmp_path / "r.db", "LIC2.PV").time == pytest.approx(time.time() - 7200, abs=200)
    assert any("is corrected" in line for line in told)


def test_the_command_records_node_opcua(node_url, cli, tmp_path):
    source = {"connector": "opcua", "url": node_url, "recording": "r.db", "sample_time_s": 0.1}
    write_toml(tmp_path / "plant.toml", {"sources.plc": source})
    for duration in (2, 8, 30):  # longer only on a machine too busy to have got going
        with suppress(AssertionError):
            if (
                cli("opcua", "record", "plant.toml", "--duration", duration, "--json").json["sources"]["plc"][
                    "samples"
                ]
                > 9
            ):
                break
    with connector_for("sql", url=f"sqlite:///{tmp_path / 'r.db'}") as connector:
        tags = {tag.path: tag.name for tag in connector.tags()}
        live = connector.read([tags["Plant/Live"]], Window())[tags["Plant/Live"]]
        still = connector.read([tags["Plant/FIC101.SP"]], Window())[tags["Plant/FIC101.SP"]]
    assert still.time[0] == pytest.approx(live.time[0], abs=60), "a value is known only since we connected"
    assert live.stepped and np.isnan(live.value[-1])
    assert len(live) > 3 and (np.diff(live.value[np.isfinite(live.value)]) > 0).all()


def test_the_command_refuses_what_cannot_work(cli, tmp_path):
    source = {"connector": "opcua", "url": f"opc.tcp://127.0.0.1:{free_port()}"}

    def record(status, **keys):
        path = write_toml(tmp_path / "plant.toml", {"sources.plc": source | keys})
        return cli("opcua", "record", path, "--duration", 0.3, status=status).stderr

    assert "recording = " in record(2)
    assert "Source plc" in record(1, recording="r.db")
    with FileLock(tmp_path / "r.db.lock"):
        assert "another recorder" in record(1, recording="r.db")
    assert "not a database" in record(1, recording="plant.toml")


def test_the_file_always_says_where_it_ends_and_forgets_the_old(tmp_path):
    path = tmp_path / "recording.db"
    with closing(RecordingWriter(path)) as writer:
        writer.begin([TagInfo("PV"), TagInfo("SP")])
        writer.write([("SP", 10.0, 5.0), ("PV", 10.0, 1.0)], 11.0)
        writer.write([("PV", 20.0, 2.0), ("PV", 30.0, 3.0)], 31.0)
        # As a kill would leave it.
        np.testing.assert_allclose(recorded(path, "SP").time, [10, 31.001])
        np.testing.assert_array_equal(recorded(path, "PV").value, [1, 2, 3, NAN])
        writer.prune(25.0)
    np.testing.assert_array_equal(recorded(path, "PV").value, [2, 3, NAN])
    np.testing.assert_array_equal(recorded(path, "SP").value, [5, NAN])


def message(number, arrived_s, *values):
    items = [ua.MonitoredItemNotification(0, value) for value in values]
    return ua.NotificationMessage(
        number, None, [ua.DataChangeNotification(items)] if items else []
    ), arrived_s


def test_stamps_stay_in_order_and_losses_show():
    stamper = Stamper(["PV"], {}, 1.0)
    assert stamper.rows(*message(1, 1000, data_value(5, 1.0))) == [("PV", 999, 1.0)]
    assert stamper.rows(*message(2, 1001)) == [] and stamper.heard_s == 1001
    assert stamper.rows(*message(2, 1002, data_value(1001.5, 2.0, good=False))) == [("PV", 1001.5, None)]
    assert stamper.rows(*message(3, 1003, data_value(7, 3.0))) == [("PV", 1003, 3.0)]
    overflowed = ua.DataValue(4.0, ua.StatusCode(0x480), utc(1004))
    assert [value for *_, value in stamper.rows(*message(4, 1004, overflowed))] == [None, 4.0]
    with pytest.raises(ConnectionError, match="lost"):
        stamper.rows(*message(6, 1006, data_value(1006, 5.0)))


def test_a_recording_of_changes_gives_the_verdicts_of_the_csv(cli, tmp_path, from_csv):
    changes = [
        (tag, *next(same))
        for tag, points in plant().items()
        for _, same in itertools.groupby(points, lambda p: p[1])
    ]
    with closing(RecordingWriter(tmp_path / "r.db")) as writer:
        writer.begin([TagInfo(f"ns=2;i={i}", path=tag) for i, tag in enumerate(plant())])
        names = {tag: f"ns=2;i={i}" for i, tag in enumerate(plant())}
        writer.write([(names[tag], t, value) for tag, t, value in changes], START_S + 3 * 3600 - STEP_S)
    source = {"connector": "opcua", "url": "opc.tcp://127.0.0.1", "recording": "r.db"}
    for target in (write_toml(tmp_path / "plant.toml", {"sources.plc": source}), "r.db"):
        found = verdicts(cli("audit", target, "--no-report", "--workers", 0, "--json").json)
        assert {name: v[:2] for name, v in found.items()} == {name: v[:2] for name, v in from_csv.items()}
