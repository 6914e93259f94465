from loopmonitor import Plugins
from loopmonitor_demo import _history
from loopmonitor_demo._export import write_plant
from mail_rig import body, parse


def test_the_mail_tells_what_changed_between_the_simulated_days(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(_history, "DAYS", 2)
    report, mail = _history.write_history(write_plant(tmp_path), Plugins())
    text = body(parse(mail.read_bytes()), "plain")
    assert "New: TIC304: frozen sensor" in text and "Fixed: AIC307: in manual" in text
    assert "Since the last report" in report.read_text(encoding="utf-8")
    runs = cli("history", "plant.toml", "--json").json["runs"]
    assert [run["end"][:10] for run in runs] == ["2026-03-14", "2026-03-15"]
