"""Generated tables come back as they were written, and damaged ones raise only our own error."""

import contextlib
import csv
import io
from datetime import UTC, datetime, timedelta

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from loopmonitor import InputError

seeded = settings(
    derandomize=True, deadline=None, database=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
SPELLINGS = ["%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%y %H:%M:%S.000"]
names = st.text('ABé流 ,;"/-', max_size=6).map(lambda middle: f"X{middle}1.PV")
cells = st.one_of(
    st.integers(-(10**8), 10**8).map(lambda n: n / 100), st.sampled_from(["Bad", "I/O Timeout"])
)


@st.composite
def exports(draw):
    """A file's bytes, and the times and the cells of each tag that it holds."""
    tags = draw(st.lists(names, min_size=2, max_size=4, unique_by=str.casefold))
    start = datetime(
        2026, draw(st.integers(1, 12)), draw(st.integers(13, 27)), draw(st.integers(0, 23)), tzinfo=UTC
    )
    seconds = sorted(draw(st.sets(st.integers(0, 4000), min_size=3, max_size=8)))
    times = [start + timedelta(seconds=s) for s in seconds]
    table = {tag: [draw(cells) for _ in times[1:]] + [0.25] for tag in tags}
    spelling, mark, grouped = (
        draw(st.sampled_from(SPELLINGS)),
        draw(st.sampled_from(".,")),
        draw(st.booleans()),
    )

    def spell(cell):
        if isinstance(cell, str):
            return cell
        text = f"{cell:,.2f}" if grouped else f"{cell:.2f}"
        return text.translate(str.maketrans(".,", ",.")) if mark == "," else text

    rows = [(f"{time:{spelling}}", [spell(table[tag][i]) for tag in tags]) for i, time in enumerate(times)]
    rows = rows[:: draw(st.sampled_from([1, -1]))]
    layouts = [
        [["Time", *tags], *([time, *own] for time, own in rows)],
        [
            ["Tag", "Time", "Value"],
            *([tag, time, c] for time, own in rows for tag, c in zip(tags, own, strict=True)),
        ],
        [
            [h for tag in tags for h in ("Time", tag)],
            *([x for c in own for x in (time, c)] for time, own in rows),
        ],
    ]
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    ).writerows(
        draw(st.sampled_from([[], [["Report"], ["Rows", "12"], []]])) + draw(st.sampled_from(layouts))
    )
    content = text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))
    return content, [time.timestamp() for time in times], table


@seeded
@given(export=exports())
def test_a_generated_table_comes_back(read, export):
    content, times, table = export
    found = read(content)
    assert (set(found.samples), found.warnings) == (set(table), [])
    for tag, samples in found.samples.items():
        states = [-1] * len(samples) if samples.state is None else samples.state
        assert [
            samples.states[s] if s >= 0 else v for v, s in zip(samples.value, states, strict=True)
        ] == table[tag]
        assert samples.time.tolist() == times


@seeded
@given(export=exports(), place=st.floats(0, 1), length=st.integers(0, 30), junk=st.binary(max_size=8))
def test_a_damaged_table_is_read_in_order_or_refused(read, export, place, length, junk):
    at = int(place * len(export[0]))
    with contextlib.suppress(InputError):
        for samples in read(export[0][:at] + junk + export[0][at + length :]).samples.values():
            assert len(samples.value) == len(samples.time)
            assert samples.time.tolist() == sorted(samples.time)
