from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from loopmonitor import InputError
from loopmonitor.exports import local_to_utc


def table(times, heading="time"):
    return f"{heading}\tpv\top\n" + "".join(f"{time}\t{i}.5\t7\n" for i, time in enumerate(times))


def utc(text):
    return datetime.fromisoformat(text + "Z").timestamp()


def times_of(export):
    return export.samples["loop.PV"].time.tolist()


@pytest.mark.parametrize(
    "stamp",
    [
        *(
            "2026-03-14T13:05:09",
            "2026-03-14 13:05:09Z",
            "2026-03-14T14:05:09+01:00",
            "2026-03-14 08:05:09 -0500",
        ),
        *(
            "2026-03-14 13:05:09.0000000",
            "2026-03-14 13:05:09,000",
            "2026/3/14 13:05:09",
            "2026-03-14_13:05:09",
        ),
        *("14/03/2026 13:05:09", "3/14/2026 1:05:09 PM", "3/14/26 1:05:09 p.m.", "14.03.26 13:05:09"),
        *("14-Mar-26 13:05:09", "14-MAR-26 13:05:09.0", "14. März 2026 13:05:09", "14MAR2026 13:05:09"),
        *("Mar 14, 2026, 1:05:09 PM", "Saturday, March 14, 2026 1:05:09 PM", "Sat Mar 14 14:05:09 CET 2026"),
        *("2026年3月14日 13:05:09", "2026/3/14 下午 1:05:09", "20260314T130509", "20260314130509"),
        *("14.3.2026 13.05.09", "03/14/2026 13:05:09;000", "2026-03-14 15:05:09 UTC+2"),
        *("1773493509", "1773493509000", "1773493509000000000", "1773493509:0", "134179671090000000"),
    ],
)
def test_spellings_of_one_instant(read, stamp):
    export = read(table([stamp]))
    assert times_of(export) == [utc("2026-03-14 13:05:09")]
    assert not export.samples["loop.PV"].elapsed


def test_noon_midnight_and_a_date_alone(read):
    stamps = ["3/13/2026 12:00:00 AM", "3/13/2026 12:00:00 PM", "3/14/2026", "3/14/2026 12:00:00.5 AM"]
    assert np.subtract(times_of(read(table(stamps))), utc("2026-03-13 00:00")).tolist() == [
        0,
        43200,
        86400,
        86400.5,
    ]


@pytest.mark.parametrize(
    ("dates", "first"),
    [
        (["12/03/2026", "13/03/2026"], "2026-03-12"),
        (["01/02/2026", "02/02/2026"], "2026-02-01"),
        (["01/02/2026", "01/03/2026"], "2026-01-02"),
        (["01.02.2026", "01.02.2026"], "2026-02-01"),
        (["26/03/01", "26/03/02"], "2026-03-01"),
        (["03/03/2026", "03/03/2026"], "2026-03-03"),
    ],
)
def test_the_whole_column_decides_the_order_of_dates(read, dates, first):
    export = read(table([f"{dates[0]} 08:00", f"{dates[1]} 09:00"]))
    assert times_of(export)[0] == utc(f"{first} 08:00")


def test_an_order_that_cannot_be_decided_is_asked_for(read):
    text = table(["01/02/2026 08:00", "01/02/2026 08:01"])
    with pytest.raises(InputError, match=r"01/02/2026.*--date-order dmy.*date_order"):
        read(text)
    assert times_of(read(text, date_order="mdy"))[0] == utc("2026-01-02 08:00")
    with pytest.raises(InputError, match="no date with the month first"):
        read(table(["14/02/2026 08:00"]), date_order="mdy")


@pytest.mark.parametrize(
    "text",
    [
        "Time;Date;pv;op\n1:05:09 PM;14.03.2026;1;2\n",
        "Date;Time;pv;op\n2026-03-14 00:00:00;13:05:09;1;2\n",
        "Date;Time;pv;op\n46095;0,545243056;1;2\n",
        "Date;Time;pv;op\n20260314;13:05:09;1;2\n",
        "Local time;Time (UTC);pv;op\n2026-03-14 14:05:09;2026-03-14 13:05:09;1;2\n",
    ],
)
def test_a_clock_in_two_columns(read, text):
    assert times_of(read(text)) == [utc("2026-03-14 13:05:09")]


@pytest.mark.parametrize(
    ("heading", "cells", "options", "seconds"),
    [
        ("t", [45000, 45000.01], {}, [45000, 45000.01]),
        ("Time (min)", [0, 0.5], {}, [0, 30]),
        ("t_ms", [0, 500], {}, [0, 0.5]),
        ("Hours", [0, 2], {}, [0, 7200]),
        ("t", [0, 2], {"time_unit": "min"}, [0, 120]),
        ("Time", ["23:59:59", "00:00:01"], {}, [86399, 86401]),
        ("Time", ["59:59.5", "00:00.5"], {}, [3599.5, 3600.5]),
        ("Time", ["0 days 23:00:00", "1 days 01:00:00"], {}, [82800, 90000]),
        ("level", [4, 4], {"sample_time": 2.5}, [0, 2.5]),
    ],
)
def test_elapsed_time(read, heading, cells, options, seconds):
    export = read(table(cells, heading), **options)
    assert times_of(export) == seconds
    assert export.samples["loop.PV"].elapsed


def test_a_unit_of_time_in_the_row_of_units(read):
    assert times_of(read("Time,pv,op\nmin,degC,%\n0,1,2\n1,1,2\n")) == [0, 60]


def test_a_file_with_no_clock_names_the_flags(read):
    with pytest.raises(InputError, match=r"--time .*--sample-time"):
        read("T (degC),pv,op\n20,1,2\n21,2,3\n")


@pytest.mark.parametrize("day", ["2026-03-29", "2026-10-25"])
@pytest.mark.parametrize("step", [1, -1])
def test_both_clock_changes(read, day, step):
    instants = pd.date_range(f"{day} 00:00", periods=60, freq="3min", tz="UTC") - pd.Timedelta("30min")
    stamps = instants.tz_convert("Europe/Berlin").strftime("%d.%m.%Y %H:%M:%S")
    export = read(table(stamps[::step]), timezone="Europe/Berlin")
    assert times_of(export) == [instant.timestamp() for instant in instants]
    assert not export.warnings


def test_the_repeated_hour_is_never_shuffled_in_without_a_zone(read):
    stamps = pd.date_range("2026-10-24 23:30", periods=60, freq="3min", tz="UTC").tz_convert("Europe/Berlin")
    export = read(table(stamps.tz_localize(None)))
    assert (np.diff(export.samples["loop.PV"].value) > 0).all()
    assert "20 samples cover a time again" in export.warnings[0]
    assert "--timezone" in export.warnings[0]


@pytest.mark.parametrize(
    "zone", ["America/New_York", "Australia/Lord_Howe", "Asia/Kolkata", "America/Santiago"]
)
def test_local_to_utc_agrees_with_pandas_for_a_year(zone):
    instants = pd.date_range("2026-01-01", "2027-01-01", freq="10min", tz="UTC", unit="s")
    wall = instants.tz_convert(zone).tz_localize(None).astype("int64")
    np.testing.assert_array_equal(local_to_utc(wall, zone), instants.astype("int64"))


def test_times_that_cannot_be_placed_are_nan():
    assert np.isnan(local_to_utc([utc("2026-03-29 02:30")], "Europe/Berlin")).all()
    sorted_together = utc("2026-10-25 01:00") + 600 * np.r_[0:6, np.repeat(np.r_[6:12], 2), 12:18]
    assert np.isnan(local_to_utc(sorted_together, "Europe/Berlin")).sum() == 12


def test_seconds_that_excel_dropped_are_put_back(read):
    instants = pd.date_range("2026-03-14 08:00:40", periods=28, freq="10s")
    export = read(table(instants.strftime("%m/%d/%Y %H:%M")))
    assert times_of(export) == [instant.timestamp() for instant in instants]
    assert "no seconds" in export.warnings[0]


def test_two_rows_at_a_step_both_stay_but_a_copied_row_goes(read):
    export = read("t,pv,op\n0,20,0\n0,20,50\n1,21,50\n1,21,50\n2,22,50\n")
    assert (times_of(export), export.samples["loop.OP"].value.tolist()) == ([0, 0, 1, 2], [0, 50, 50, 50])


def test_rows_in_any_order_and_a_pasted_overlap(read):
    for order in (np.random.default_rng(1).permutation(40), np.r_[0:30, 20:40], np.r_[25:40, 0:25]):
        export = read("t,pv,op\n" + "".join(f"{i},{i},1\n" for i in order))
        assert (export.samples["loop.PV"].value.tolist(), export.warnings) == (list(range(40)), [])


def test_a_stray_time_in_1970_is_left_out_and_named(read):
    stamps = [f"2026-03-14 08:00:{s:02}" for s in range(30)]
    stamps[7] = "1970-01-01 00:00:00"
    export = read(table(stamps))
    assert np.ptp(times_of(export)) == 29
    assert "line 9" in export.warnings[0]


def test_a_stray_date_does_not_hide_the_order_of_the_others(read):
    stamps = ["01/01/1970 00:00:00"] + [f"0{1 + s // 15}/02/2026 08:00:{s:02}" for s in range(30)]
    assert times_of(read(table(stamps)))[0] == utc("2026-02-01 08:00")


def test_unreadable_times_are_named_and_many_are_refused(read):
    stamps = [f"2026-03-14 08:00:{s:02}" for s in range(30)]
    stamps[12] = "2026-02-30 08:00:00"
    assert "line 14, column 'time': '2026-02-30 08:00:00'" in read(table(stamps)).warnings[0]
    with pytest.raises(InputError, match="no time that can be read"):
        read(table(stamps[:12] + ["########"] * 11 + stamps[20:]))


@pytest.mark.parametrize(("heading", "between"), [("Date,Time,AM/PM", ","), ("Time,", " ")])
def test_am_and_pm_in_a_column_of_their_own(read, heading, between):
    rows = [("12:30:00", "AM"), ("11:59:00", "AM"), ("12:01:00", "PM"), ("1:05:00", "PM")]
    export = read(f"{heading},pv,op\n" + "".join(f"3/14/2026{between}{t},{half},1,2\n" for t, half in rows))
    assert times_of(export) == [utc(f"2026-03-14 {time}") for time in ("00:30", "11:59", "12:01", "13:05")]
    assert len(export.tags) == 2


def test_times_both_across_and_down_are_refused(read):
    stamps = [f"2026-03-14 08:00:{second:02}" for second in range(40)]
    with pytest.raises(InputError, match="both along its first row and down"):
        read("," + ",".join(stamps) + "\n" + "".join(f"{stamp},1\n" for stamp in stamps))
