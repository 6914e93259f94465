import csv

import openpyxl

from loopmonitor import Audit, Finding, LoopResult, write_report


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    finding = Finding("stiction", 0.9, "@SUM(A1)", "http://localhost/")
    loop = LoopResult("=1+1", score=34, findings=[finding], description="a\nb", metrics={"offset": -1.5})
    write_report(Audit(None, None, [loop]), tmp_path)

    with (tmp_path / "loops.csv").open(encoding="utf-8-sig", newline="") as file:
        [row] = csv.DictReader(file)
    assert (row["name"], row["summary"], row["description"]) == ("'=1+1", "'@SUM(A1)", "a\nb")
    assert (row["score"], row["offset"]) == ("34", "-1.5")

    heading, cells = openpyxl.load_workbook(tmp_path / "loops.xlsx")["Loops"].rows
    cell = {name.value: item for name, item in zip(heading, cells, strict=True)}
    assert (cell["name"].value, cell["name"].data_type) == ("=1+1", "s")
    assert cell["action"].hyperlink is None
    assert (cell["score"].value, cell["offset"].value) == (34, -1.5)
