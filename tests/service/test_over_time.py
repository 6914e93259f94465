from dataclasses import replace

import pytest

from loopmonitor import store_audit
from loopmonitor._service import _trends
from service_rig import DAY, MONDAY, audit_of, result


@pytest.fixture
def days(plant):
    """Stores one more day's audit for each result or list of results, and returns the last history."""
    config, stored = plant.config, []

    def add(*audits):
        for loops in audits:
            stored.append(loops)
            plant.time = MONDAY + len(stored) * DAY
            history = store_audit(
                config, audit_of(len(stored), *(loops if isinstance(loops, list) else [loops]))
            )
        return history

    return add


def changes(history):
    return [(change.kind, change.loop, change.code) for change in history.changes]


def test_scores_of_loops_areas_and_plant_are_weighted_by_criticality(days):
    def day(score):
        crude = [
            result("A", score=score, area="Crude", criticality=3),
            result("B", area="Crude", criticality=1),
        ]
        return [
            *crude,
            result("C", score=50, area="Power", criticality=4),
            result("D", score=False, area="Power"),
        ]

    history = days(day(20), day(60))
    assert [point.score for point in history.loop("A").points] == [20, 60]
    assert [point.score for point in history.areas["Crude"]] == [40, 70]
    assert [point.score for point in history.areas["Power"]] == [50, 50]
    assert [(point.end, point.score) for point in history.plant] == [
        (MONDAY + DAY, 45),
        (MONDAY + 2 * DAY, 60),
    ]


def test_new_worse_and_fixed(days):
    first = days([result("A"), result("B", "noise", score=70), result("C", "stiction"), result("D", "noise")])
    assert first.changes == []
    second = days(
        [result("A", "stiction"), result("B", "noise", score=55), result("C"), result("D", "noise", score=33)]
    )
    assert changes(second) == [("new", "A", "stiction"), ("worse", "B", "noise"), ("fixed", "C", "stiction")]


@pytest.mark.parametrize("veil", [result("A", score=False), result("A", "manual")], ids=["no data", "manual"])
def test_a_fault_that_cannot_be_seen_is_not_fixed_and_keeps_its_age(days, veil):
    days(result("A"), result("A", "stiction"))
    assert "fixed" not in [change.kind for change in (*days(veil).changes, *days(veil).changes)]
    history = days(result("A", "stiction"))
    fault = history.loop("A").faults["stiction"]
    assert (fault.since, fault.audits) == (MONDAY + DAY, 2)
    assert ("new", "A", "stiction") not in changes(history)


def test_a_fault_that_gives_way_to_another_is_not_called_fixed(days):
    assert changes(days(result("A", "oscillation"), result("A", "stiction"))) == [("new", "A", "stiction")]


def test_a_fault_keeps_its_age_beyond_the_audits_that_are_loaded(days, monkeypatch):
    monkeypatch.setattr(_trends, "TREND_RUNS", 3)
    loop = days(result("A"), *[result("A", "stiction")] * 7).loop("A")
    assert len(loop.points) == 3
    assert (loop.faults["stiction"].since, loop.faults["stiction"].audits) == (MONDAY + DAY, 7)


def test_audits_added_out_of_order_fall_into_place(plant):
    for day in (3, 1, 2, 2, 4):
        history = store_audit(plant.config, audit_of(day, result("A", "stiction", score=day)))
    assert [point.score for point in history.plant] == [1, 2, 3, 4]
    assert history.loop("A").faults["stiction"].since == MONDAY


def test_a_repair_is_measured(days):
    before = [result("A", "stiction", variability=v, travel=200) for v in (1.9, 2.0, 2.1)]
    [found] = (
        days(result("A"), *before, *[result("A", variability=0.5, travel=195)] * 2).loop("A").before_after
    )
    assert (found.at, found.audits, found.variability) == (MONDAY + 4 * DAY, (3, 2), (2.0, 0.5))
    assert found.event == "Fault gone: sticky valve"
    assert found.summary.startswith("Variability fell 75 % and valve travel stayed within its usual scatter")


def test_a_retuning_that_cures_a_fault_is_one_event(days):
    history = days(result("A", "sluggish_tuning", kc=1.0), result("A", kc=2.0, travel=150))
    [found] = history.loop("A").before_after
    assert found.event == "Settings changed: Kc 1 to 2"
    assert "valve travel rose 50 %" in found.summary


def test_the_scatter_of_estimated_settings_is_no_retuning(days):
    def estimated(kc, ti_s):
        return replace(result("A"), results={"current": {"kc": kc, "ti_s": ti_s, "source": "estimated"}})

    assert days(estimated(1.0, 20), estimated(1.15, 30), estimated(1.0, None)).loop("A").before_after == []
    assert days(estimated(0.5, 20)).loop("A").before_after[0].event.endswith("Kc 1 to 0.5 (estimated)")


def test_a_fault_that_came_for_a_day_was_not_repaired(days):
    assert days(result("A"), result("A", "stiction"), result("A")).loop("A").before_after == []


def test_a_fault_that_came_back_was_not_repaired(days):
    assert days(result("A", "stiction"), result("A"), result("A", "stiction")).loop("A").before_after == []


def test_a_note_splits_the_audits_and_leaves_out_the_one_that_holds_it(days, plant):
    days(*(result("A", variability=v) for v in (4, 4, 9, 1)))
    plant("note", "A", "New positioner", "--at", "2026-03-05T02:00")
    [found] = plant("history", "A", "--json").json["before_after"]
    assert (found["event"], found["audits"], found["variability"]) == ("New positioner", [2, 1], [4, 1])
    assert found["at"] == "2026-03-05T01:00:00Z"
    assert "Variability fell 75 %" in plant("history", "A").stdout


def test_a_snooze_runs_out(days, plant):
    sticky = result("A", "stiction")
    days(sticky)
    plant("snooze", "A", "--until", "36h", "--note", "Part on order", "--by", "day shift")
    known = days(sticky).loop("A").faults["stiction"].acknowledgement
    assert (known.note, known.author, known.until) == ("Part on order", "day shift", MONDAY + 2.5 * DAY)
    assert not days(sticky).loop("A").acknowledged


def test_an_acknowledgement_covers_only_the_faults_it_names_and_can_be_withdrawn(days, plant):
    days(result("A", "stiction"))
    plant("acknowledge", "A", "--note", "Waits for the shutdown")
    assert days(result("A", "stiction")).loop("A").acknowledged
    assert not days(result("A", "stiction", "noise")).loop("A").acknowledged
    plant("acknowledge", "A", "--withdraw")
    assert not days(result("A", "stiction")).loop("A").acknowledged


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        (["acknowledge", "FIC10", "--note", "x"], "did you mean 'FIC101'"),
        (["acknowledge", "FIC101"], "--note"),
        (["acknowledge", "FIC101", "--note", " "], "1 to 500"),
        (["acknowledge", "FIC101", "--note", "x", "--finding", "stiktion"], "did you mean 'stiction'"),
        (["acknowledge", "TIC202", "--note", "x"], "no fault"),
        (["acknowledge", "FIC101", "--withdraw"], "no acknowledgement"),
        (["snooze", "FIC101", "--note", "x", "--until", "2020-01-01"], "has passed"),
        (["snooze", "FIC101", "--note", "x", "--until", "14"], "--until: '14' is not a time"),
        (["note", "FIC101", "x", "--at", "yesterday"], "--at: 'yesterday' is not a time"),
        (["history", "FIC10"], "did you mean 'FIC101'"),
        (["history", "--job", "dayly"], "did you mean 'daily'"),
        (["history", "--run", "9"], "no audit with the id 9"),
    ],
)
def test_mistakes_are_explained(days, plant, arguments, told):
    days([result("FIC101", "stiction"), result("TIC202")])
    assert told in plant(*arguments, status=2).stderr


def test_history_before_any_run_is_empty_and_creates_nothing(plant):
    assert plant("history", "--json").json["runs"] == []
    assert "No audit is stored yet" in plant("history", "FIC101").stdout
    assert [path.name for path in plant.folder.iterdir()] == ["plant.toml"]


def test_history_of_the_plant(days, plant):
    days(*([result("A", *codes, area="Crude"), result("B")] for codes in ([], [], ["stiction"])))
    found = plant("history", "--last", 2, "--json").json
    assert [(run["score"], run["areas"]) for run in found["runs"]] == [
        (100, {"Crude": 100}),
        (70, {"Crude": 40}),
    ]
    assert [(loop["name"], loop["scores"]) for loop in found["loops"]] == [
        ("A", [100, 40]),
        ("B", [100, 100]),
    ]
    assert found["loops"][0]["faults"][0]["since"] == "2026-03-04T12:00:00Z"
    assert "Sticky valve" in plant("history").stdout
    whole = plant("history", "--run", found["runs"][-1]["id"], "--json").json
    assert whole["loops"][0]["findings"][0]["action"] == "Mend the stiction."
