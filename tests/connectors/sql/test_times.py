"""Every spelling of time, and the nights on which the clocks change."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
import sqlalchemy as sa

from loopmonitor import InputError, Window
from loopmonitor.testing.connectors import START_S
from source_rig import connector_for, naive, utc
from sql_layouts import STAMP, TEXT

BERLIN = ZoneInfo("Europe/Berlin")
AUTUMN_S = datetime(2025, 10, 26, 1, tzinfo=UTC).timestamp()
SPRING_S = datetime(2025, 3, 30, 1, tzinfo=UTC).timestamp()


def local(seconds):
    return naive(seconds, BERLIN)


def store(db, times, kind, spell, **more):
    """Tag A, whose value is its true time, so that a misplaced sample shows."""
    db.add("history", [("A", spell(t), t) for t in times], tag=TEXT, ts=kind, value=sa.Double, **more)


def read(db, start_s, end_s, tag="A", **keys):
    with connector_for("sql", zone="Europe/Berlin", url=db.url, **keys) as connector:
        return connector.read([tag], Window(start_s, end_s))[tag], connector


def assert_exact(samples, times):
    np.testing.assert_allclose(samples.value, times, rtol=0, atol=1e-3)
    np.testing.assert_allclose(samples.time, times, rtol=0, atol=1e-3)


SPELLINGS = {
    "seconds": (sa.Double, float, {}),
    "milliseconds": (sa.BigInteger, lambda t: round(t * 1e3), {}),
    "microseconds": (sa.BigInteger, lambda t: round(t * 1e6), {}),
    "nanoseconds": (sa.BigInteger, lambda t: round(t * 1e3) * 10**6, {}),
    "filetime": (sa.BigInteger, lambda t: round(t * 1e3) * 10**4 + 116444736 * 10**9, {}),
    "julian": (sa.Double, lambda t: t / 86400 + 2440587.5, {}),
    "excel": (sa.Double, lambda t: (t + 3600) / 86400 + 25569, {"time_format": "excel"}),
    "local epoch": (sa.Double, lambda t: t + 3600, {"local_epoch": True}),
    "local text": (TEXT, lambda t: local(t).isoformat(" "), {}),
    "local text with T": (TEXT, lambda t: local(t).isoformat(), {}),
    "text in another zone": (TEXT, lambda t: naive(t - 5 * 3600).isoformat(), {"timezone": "America/Lima"}),
    "Z": (TEXT, lambda t: naive(t).isoformat(timespec="milliseconds") + "Z", {}),
    "seven decimals": (TEXT, lambda t: naive(t).isoformat(timespec="microseconds") + "0Z", {}),
    "offset": (TEXT, lambda t: utc(t).astimezone(ZoneInfo("Asia/Kolkata")).isoformat(" "), {}),
    "T from the second day on": (TEXT, lambda t: local(t).isoformat("T" if t > START_S else " "), {}),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_gives_the_same_instants(db, spelling):
    kind, spell, keys = SPELLINGS[spelling]
    times = START_S + 600.25 * np.arange(-200, 200)
    store(db, times.tolist(), kind, spell)
    samples, connector = read(db, times[260] + 300, times[290] + 1, **keys)
    assert_exact(samples, times[260:291])
    assert connector.latest() == pytest.approx(times[-1], abs=1e-3)


def test_a_timestamp_with_a_zone_is_not_shifted_by_the_plants_or_the_servers(server_db):
    times = (AUTUMN_S + 600 * np.arange(-20, 20)).tolist()
    store(server_db, times, sa.TIMESTAMP(timezone=True), utc if server_db.kind == "postgresql" else naive)
    samples, _ = read(server_db, times[5], times[30], table="history")
    assert_exact(samples, times[5:30])


@pytest.mark.parametrize("window", [(-120, 120), (-30, 30), (15, 45), (-45, -15), (61, 90)], ids=str)
def test_the_night_the_clocks_go_back(any_db, window):
    times = AUTUMN_S + 60 * np.arange(-180, 180)
    # Through the index, the two passes of 02:00 to 03:00 come shuffled together.
    store(any_db, times.tolist(), STAMP, local, serial=True, index=("tag", "ts"))
    samples, connector = read(any_db, *(AUTUMN_S + 60 * np.array(window)), hours_per_query=0.5)
    assert_exact(samples, AUTUMN_S + 60 * np.arange(*window))
    assert not connector.warnings


def test_that_night_in_a_wide_table_and_in_text_with_offsets(db):
    times = (AUTUMN_S + 60 * np.arange(-180, 180)).tolist()
    db.add("trend", [(local(t), t) for t in times], ts=STAMP, A=sa.Double, index=["ts"])
    store(db, times, TEXT, lambda t: utc(t).astimezone(BERLIN).isoformat(), index=("tag", "ts"))
    for table in ("trend", "history"):
        for first, last in ((100, 300), (150, 170), (190, 200)):
            assert_exact(read(db, times[first], times[last], table=table)[0], times[first:last])


def test_a_repeated_hour_that_cannot_be_told_apart_is_a_gap_with_a_warning(db):
    times = AUTUMN_S + 60 * np.arange(-180, 180)
    store(db, sorted(times.tolist(), key=local), STAMP, local)
    samples, connector = read(db, times[0], times[-1] + 1)
    known = np.isfinite(samples.value)
    assert_exact(samples.take(known), np.r_[times[:120], times[240:]])
    assert samples.time[~known].tolist() == [AUTUMN_S - 3600]
    assert "columns.order" in connector.warnings[0]


def test_the_night_the_clocks_go_forward(db):
    times = (SPRING_S + 60 * np.arange(-180, 180)).tolist()
    store(db, times, STAMP, local)
    for first, last in ((0, 359), (170, 181), (181, 200)):
        assert_exact(read(db, times[first], times[last])[0], times[first:last])


def test_utc_taken_for_local_time_is_noticed_in_spring(db):
    store(db, (SPRING_S + 60 * np.arange(-180, 180)).tolist(), STAMP, naive)
    assert 'timezone = "UTC"' in read(db, SPRING_S - 9000, SPRING_S + 9000)[1].warnings[0]


@pytest.mark.parametrize(
    ("kind", "spell", "cause"),
    [
        (TEXT, lambda t: f"{utc(t):%d/%m/%Y %H:%M}", "history.ts: .* does not sort by time"),
        (sa.Double, lambda t: t / 86400 + 25569, "set `time_format`"),
        (TEXT, lambda t: naive(t).isoformat() + "x" * (t == START_S + 150), "00:02:30x' cannot be read"),
        (TEXT, lambda t: naive(t).isoformat() + "Z" * (t == START_S + 150), "some times name a zone"),
    ],
)
def test_times_that_cannot_be_read_are_refused(db, kind, spell, cause):
    store(db, [START_S + i for i in range(400)], kind, spell)
    with pytest.raises(InputError, match=cause):
        read(db, START_S - 9000, START_S + 9000)


def test_a_row_from_a_clock_gone_wild_is_not_the_latest(db):
    store(db, [START_S, START_S + 5, START_S + 30 * 365 * 86400], sa.Double, float)
    assert read(db, START_S, START_S + 9)[1].latest() == START_S + 5


def test_the_last_value_is_found_across_an_autumn_in_a_table_with_no_key(db):
    times = [AUTUMN_S - 5 * 86400, AUTUMN_S + 20 * 86400]
    store(db, times, STAMP, local)
    assert_exact(read(db, times[1] - 60, times[1] + 60)[0], times)
