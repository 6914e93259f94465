import subprocess
import sys

import pytest

from loopmonitor import InputError
from loopmonitor_demo._practice import write_practice
from tcp_relay import free_port


def test_served_plant_can_be_audited_and_its_plan_rehearsed(cli, tmp_path):
    flags = ["--port", str(free_port()), "--history", "0.2", "--out", "practice"]
    command = [sys.executable, "-u", "-m", "loopmonitor", "demo-server", *flags]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as server:
        try:
            assert any(b"opc.tcp://127.0.0.1:" in line for line in server.stdout)
            audit = cli(
                "audit", "practice/plant.toml", "--loop", "FIC101", "--workers", 0, "--no-report", "--json"
            )
        finally:
            server.kill()
    [loop] = audit.json["loops"]
    assert loop["status"] == "ok" and loop["metrics"]["auto_fraction"] == 1
    plan = cli("autotune", "practice/plant.toml", "FIC101", "--json").json
    assert plan["plan"]["loops"][0]["needs"] == [] and plan["rehearsal"]["status"] == "done"


def test_a_strangers_configuration_is_not_overwritten(tmp_path):
    (tmp_path / "plant.toml").write_text("[plant]\n")
    with pytest.raises(InputError, match="would be overwritten"):
        write_practice(tmp_path, "opc.tcp://127.0.0.1:1")
