"""Write one table of tags as each historian exports it.

Every writer takes a folder and a DataFrame with a naive DatetimeIndex, and returns the path to read.
"""

import gzip
import zipfile

import pandas as pd

WRITERS = {}


def writer(function):
    WRITERS[function.__name__] = function
    return function


def save(path, lines, encoding="utf-8", end="\r\n"):
    path.write_bytes((end.join(lines) + end).encode(encoding))
    return path


def samples(frame):
    for time, *values in frame.itertuples():
        for tag, value in zip(frame.columns, values, strict=True):
            yield time, tag, value


def stamped(frame, spelling):
    """The samples, with each time spelt once."""
    return samples(frame.set_axis(frame.index.strftime(spelling)))


def wide(frame, spelling, mark=","):
    return [mark.join(map(str, row)) for row in frame.set_axis(frame.index.strftime(spelling)).itertuples()]


def serial(time):
    return (time - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)


def comma(value):
    return str(value).replace(".", ",")


def changes(column):
    """A setpoint or a mode as a historian keeps it."""
    return column[column != column.shift()] if column.name.endswith((".SP", ".MODE")) else column


@writer
def clean(folder, frame):
    frame.to_csv(folder / "clean.csv", index_label="Timestamp")
    return folder / "clean.csv"


@writer
def pi_vision(folder, frame):
    rows = [rf"\\PI1\{tag},{time},{value}" for time, tag, value in stamped(frame, "%Y-%m-%d %H:%M:%S.%f")]
    return save(folder / "vision.csv", ["Data Source,Time,Value", *rows], "utf-8-sig")


@writer
def pi_datalink_sampled(folder, frame):
    head = ["Unit 21 loops", "Start,*-1d", "End,*", "Interval,5s", "", "," + ",".join(frame.columns)]
    below = ["Description," + ",".join("Some loop" for _ in frame), "Units," + ",".join("%" for _ in frame)]
    return save(folder / "sampled.csv", [*head, *below, *wide(frame, "%d-%b-%y %H:%M:%S")])


@writer
def pi_datalink_compressed(folder, frame):
    kept = [changes(frame[tag]) for tag in frame]
    cells = [
        [f"{t},{v}" for t, v in zip(c.index.strftime("%d-%b-%y %H:%M:%S"), c, strict=True)] for c in kept
    ]
    rows = [",".join(own[i] if i < len(own) else " , " for own in cells) for i in range(len(frame))]
    head = [",".join(f"{tag}," for tag in frame), ",".join(f"Number of Values:,{len(c)}" for c in kept)]
    return save(folder / "compressed.csv", head + rows)


@writer
def pi_datalink_in_rows(folder, frame):
    frame.T.to_csv(folder / "rows.csv")
    return folder / "rows.csv"


@writer
def wincc_panel(folder, frame):
    time_ms = {
        time: (f"{time:%d/%m/%Y %H:%M:%S}", comma(round(serial(time) * 1e6, 4))) for time in frame.index
    }
    rows = [f'"{tag}";"{time_ms[t][0]}";{comma(v)};1;{time_ms[t][1]}' for t, tag, v in samples(frame)]
    head = '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"'
    return save(folder / "panel.csv", [head, *rows, f'"$RT_COUNT$";{len(rows)};;;;'], "latin-1")


@writer
def wincc_trend_control(folder, frame):
    head = ";".join(f'"{tag} Time";"{tag} ValueY"' for tag in [*frame.columns, "Trend 9"])
    times = frame.index.strftime("%m/%d/%Y %I:%M:%S %p")
    rows = [";".join(f"{t};{v}" for v in row) + ";;" for t, row in zip(times, frame.to_numpy(), strict=True)]
    return save(folder / "trend.csv", [head, *rows], "utf-16")


@writer
def studio_5000(folder, frame):
    tags = ",".join(f'"{tag}"' for tag in frame)
    head = [
        *("Controller Name:,Line1", "Trend Name:,Loops", f"Trend Tags:,{tags}", "Sample Period:,5 s", ""),
        *(
            "Description:,",
            "Start Trigger:,No Trigger",
            f"Start Time:,{frame.index[0]:%m/%d/%Y,%H:%M:%S};000",
            "",
        ),
        f"Header:,Date,Time,{tags}",
    ]
    return save(folder / "logix.csv", head + wide(frame, "Data,%m/%d/%Y,%H:%M:%S;000"))


@writer
def factorytalk(folder, frame):
    index = {tag: i for i, tag in enumerate(frame)}
    names = [f"{tag:<40},{i:>5},2,1" for tag, i in index.items()]
    save(folder / "2026 03 14 0000 (Tagname).csv", [";Tagname,TTagIndex,TagType,TagDataTyp", *names])
    rows = [f"{t},  0,{index[tag]:>5},{v:>17}, , ,   -1" for t, tag, v in stamped(frame, "%m/%d/%Y,%H:%M:%S")]
    head = ";Date,Time,Millitm,TagIndex,Value,Status,Marker,Internal"
    return save(folder / "2026 03 14 0000 (Float).csv", [head, *rows])


@writer
def ignition(folder, frame):
    names = ",".join(f'"[default]Unit/{tag.replace(".", "/")}"' for tag in frame)
    types = ",".join('"D"' for _ in frame)
    head = ['"#NAMES"', f'"t_stamp",{names}', '"#TYPES"', f'"date",{types}', f'"#ROWS","{len(frame)}"']
    return save(folder / "ignition.csv", head + wide(frame, '"%a %b %d %H:%M:%S UTC %Y"'))


@writer
def proficy(folder, frame):
    rows = [f"{tag}.F_CV,{time},{value},Good" for time, tag, value in stamped(frame, "%m/%d/%y %H:%M:%S")]
    head = ["* Exported from HIST1", "* 21 °C", "[Data]", "Tagname,TimeStamp,Value,DataQuality"]
    return save(folder / "proficy.csv", head + rows, "cp1252")


@writer
def proficy_etl(folder, frame):
    rows = [f"{tag},{int(time.timestamp())}:0,{value},GOOD" for time, tag, value in samples(frame)]
    return save(folder / "etl.csv", ["Tagname,TimeStamp,Value,DataQuality", *rows])


@writer
def ip21(folder, frame):
    rows = sorted(stamped(frame, "%d-%b-%y %H:%M:%S.0"), key=lambda row: row[1])[::-1]
    lines = [f"{tag}\t{time.upper()}\t{value}\tGood" for time, tag, value in rows]
    head = ["NAME\tIP_TREND_TIME\tIP_TREND_VALUE\tIP_TREND_QSTATUS", "----\t----\t----\t----"]
    return save(folder / "ip21.txt", [*head, *lines, "", f"{len(lines)} rows selected."])


@writer
def deltav(folder, frame):
    fields = {"PV": "PV.CV", "SP": "SP.CV", "OP": "OUT.CV", "MODE": "MODE.ACTUAL"}
    names = [f"{loop}/PID1/{fields[role]}" for loop, role in (tag.split(".") for tag in frame)]
    return save(
        folder / "deltav.csv", [",".join(["Date/Time", *names]), *wide(frame, "%m/%d/%Y %I:%M:%S %p")]
    )


@writer
def wonderware(folder, frame):
    rows = [f"{time},{tag},{value},0,192" for time, tag, value in stamped(frame, "%Y-%m-%d %H:%M:%S.0000000")]
    return save(folder / "insql.csv", ["DateTime,TagName,Value,Quality,QualityDetail", *rows])


@writer
def phd(folder, frame):
    rows = [f"{tag},{time},{value},100" for time, tag, value in stamped(frame, "%d/%m/%Y %H:%M:%S")]
    return save(folder / "phd.csv", ["Tag,Timestamp,Value,Confidence", *rows])


@writer
def kepware_wide(folder, frame):
    head = ",".join(f"{tag}_VALUE,{tag}_TIMESTAMP,{tag}_QUALITY" for tag in frame)
    rows = [
        ",".join([str(i), *(f"{v},{t},Good" for v in row)]) for i, (t, *row) in enumerate(frame.itertuples())
    ]
    return save(folder / "kepware.csv", ["id," + head, *rows])


@writer
def stored_on_change(folder, frame):
    pd.concat([changes(frame[tag]) for tag in frame], axis=1).to_csv(folder / "sparse.csv")
    return folder / "sparse.csv"


@writer
def a_row_for_each_loop(folder, frame):
    split = frame.set_axis(pd.MultiIndex.from_tuples(tuple(tag.split(".")) for tag in frame), axis=1)
    split.stack(0, future_stack=True).to_csv(folder / "stacked.csv", index_label=["time", "loop"])
    return folder / "stacked.csv"


@writer
def two_row_header(folder, frame):
    loops = [tag.split(".")[0] if tag.endswith(".PV") else "" for tag in frame]
    head = [",".join(["", *loops]), ",".join(["Time", *(tag.split(".")[1] for tag in frame)])]
    return save(folder / "grouped.csv", head + wide(frame, "%Y/%m/%d %H:%M:%S"))


@writer
def german_excel(folder, frame):
    rows = [";".join([f"{t:%d.%m.%Y %H:%M}", *map(comma, row)]) for t, *row in frame.itertuples()]
    return save(folder / "excel.csv", [";".join(["Zeit", *frame.columns]), *rows], "cp1252")


@writer
def excel_serials(folder, frame):
    frame.set_axis([round(serial(t), 6) for t in frame.index]).to_csv(
        folder / "serial.csv", index_label="Time"
    )
    return folder / "serial.csv"


@writer
def workbook(folder, frame):
    with pd.ExcelWriter(folder / "plant.xlsx", engine="xlsxwriter") as book:
        frame.to_excel(book, sheet_name="Trend", startrow=2, startcol=1)
        book.sheets["Trend"].write(0, 0, "Unit 21")
    return folder / "plant.xlsx"


@writer
def parquet(folder, frame):
    frame.tz_localize("UTC").to_parquet(folder / "plant.parquet")
    return folder / "plant.parquet"


@writer
def gzipped(folder, frame):
    (folder / "plant.csv.gz").write_bytes(gzip.compress(frame.to_csv().encode(), 1))
    return folder / "plant.csv.gz"


def overlapping(frame):
    half = len(frame) // 2
    return {"b.csv": frame[: half + 30], "a.csv": frame[half - 30 :]}


@writer
def zipped(folder, frame):
    with zipfile.ZipFile(folder / "plant.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in overlapping(frame).items():
            archive.writestr(name, part.to_csv())
    return folder / "plant.zip"


@writer
def daily_files(folder, frame):
    for name, part in overlapping(frame).items():
        part.to_csv(folder / name)
    return folder


@writer
def a_file_a_loop(folder, frame):
    for loop in {tag.split(".")[0] for tag in frame}:
        own = frame.filter(like=loop).rename(columns=lambda tag: tag.split(".")[1].lower())
        own.to_csv(folder / f"{loop}.csv", index_label="t")
    return folder


@writer
def a_file_a_tag(folder, frame):
    for tag in frame:
        changes(frame[tag]).rename("Value").to_csv(folder / f"{tag}.csv", index_label="Timestamp")
    return folder
