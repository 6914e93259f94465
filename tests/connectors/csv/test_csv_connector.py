import sqlite3
import tracemalloc
from contextlib import closing

import numpy as np
import pytest

from loopmonitor import InputError, Source, Window
from loopmonitor._discovery import discover
from loopmonitor.exports import _containers, _merge
from loopmonitor_csv._connector import CsvConnector, CsvSettings


def connect(folder, files, path=".", timezone="UTC", **settings):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
    return CsvConnector(
        Source("files", "csv", CsvSettings(path=path, **settings), folder=folder, timezone=timezone)
    )


def day(date, names="pv,op", first=0):
    return f"time,{names}\n" + "".join(f"{date} 08:00:{s:02},{first + s},1\n" for s in range(10))


def loops(connector):
    found = discover(connector.tags()).loops
    return {loop.name: connector.read([loop.pv], Window())[loop.pv].value.tolist() for loop in found}


def test_which_targets_it_takes(tmp_path):
    with closing(sqlite3.connect(tmp_path / "log.dat")) as database:
        database.execute("create table t (a)")
    for target in ("plant.TOML", "postgresql://host/db", str(tmp_path / "log.dat")):
        assert CsvConnector.settings_for(target) is None
    assert CsvConnector.settings_for("exports/*.csv") == {"path": "exports/*.csv"}


def test_folders_globs_and_lists(tmp_path):
    files = dict.fromkeys(
        ["in/A.csv", "in/B [2].CSV", "in/deep/C.txt", "in/~$A.csv", "in/x.png"], day("2026-03-14")
    )
    for path, names in {"in": "AB", "in/B [2].CSV": "B", "**/*.txt": "C", ("in/A.csv", "in/A*"): "A"}.items():
        connector = connect(tmp_path, files, path if isinstance(path, str) else list(path))
        assert "".join(name[0] for name in loops(connector)) == names
        assert not connector.warnings


@pytest.mark.parametrize(
    ("path", "cause"), [("a.csv", "no such file"), ("*.csv", "no file matches"), (".", "no export")]
)
def test_a_path_that_finds_nothing(tmp_path, path, cause):
    with pytest.raises(InputError, match=cause):
        connect(tmp_path, {}, path).tags()


def test_an_unreadable_file_costs_only_its_own_loops(tmp_path):
    connector = connect(tmp_path, {"A.csv": day("2026-03-14"), "B.csv": ""})
    assert list(loops(connector)) == ["A"]
    assert "B.csv: the file is empty" in connector.warnings[0]


def test_daily_files_merge_and_one_settles_the_order_of_the_others_dates(tmp_path):
    files = {"1.csv": day("12/03/2026", "A.PV,A.OP"), "2.csv": day("13/03/2026", "a.pv,a.op", 10)}
    connector = connect(tmp_path, files)
    assert list(loops(connector).values()) == [list(range(20))]
    assert (connector.warnings, connector.latest()) == ([], 1773388809)


def test_dated_files_of_one_loop_merge(tmp_path):
    files = {"A_2026-03-12.csv": day("2026-03-12"), "A_2026-03-13.csv": day("2026-03-13", first=10)}
    assert loops(connect(tmp_path, files)) == {"A": list(range(20))}


@pytest.mark.parametrize(
    ("names", "columns", "expected"),
    [
        (("north/A.csv", "south/A.csv"), "pv,op", {"north/A": 0, "south/A": 50}),
        (("A.csv", "B.csv"), "Flow,Valve", {"A": 0, "B": 50}),
        (("A.csv", "B.csv"), "C1.PV,C1.OP", {"A/C1": 0, "B/C1": 50}),
    ],
)
def test_two_files_of_one_loop_each_never_collide(tmp_path, names, columns, expected):
    files = {names[0]: day("2026-03-14", columns), names[1]: day("2026-03-14", columns, 50)}
    assert {name: values[0] for name, values in loops(connect(tmp_path, files)).items()} == expected


def test_the_plants_zone_is_the_default_and_a_window_keeps_the_sample_before_it(tmp_path):
    files, start = {"A.csv": day("2026-03-14")}, 1773471600
    connector = connect(tmp_path, files, timezone="Europe/Berlin")
    found = connector.read(["A.PV", "absent"], Window(start + 2.5, start + 5))
    assert {tag: samples.value.tolist() for tag, samples in found.items()} == {"A.PV": [2, 3, 4]}


def test_memory_does_not_grow_with_the_number_of_files(tmp_path, monkeypatch):
    monkeypatch.setattr(_merge, "MEMORY_BYTES", 0)
    monkeypatch.setattr(_containers, "FIRST_BLOCK_BYTES", 100_000)
    rows = 5000
    text = "t,pv,op,mode\n" + "".join(f"{i},{i},1,AUTO\n" for i in range(rows))
    connect(tmp_path, {"L0.csv": text}).tags()  # imports and caches are not the files' memory
    connector = connect(tmp_path, {f"L{i}.csv": text for i in range(12)})
    tracemalloc.start()
    connector.tags()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 4 * rows * 28
    found = connector.read(["L0.PV", "L0.MODE"], Window())
    np.testing.assert_array_equal(found["L0.PV"].value, np.arange(rows))
    assert (found["L0.MODE"].states, set(found["L0.MODE"].state)) == (("AUTO",), {0})


def test_a_tag_may_be_asked_for_as_the_header_spells_it(tmp_path):
    connector = connect(tmp_path, {"A.csv": day("2026-03-14", "Flow (t/h),Valve (%)")})
    assert [tag.name for tag in connector.tags()] == ["A.PV", "A.OP"]
    found = connector.read(["Flow (t/h)", "valve", "a.op", "Level"], Window())
    assert {tag: samples.value[0] for tag, samples in found.items()} == {
        "Flow (t/h)": 0,
        "valve": 1,
        "a.op": 1,
    }
