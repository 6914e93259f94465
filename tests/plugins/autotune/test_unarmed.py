"""Plans and rehearsals, which are also how the book's interacting plants are tested."""

import numpy as np
import pytest

from autotune_plants import BLENDING, CROSSED_WOOD_BERRY, T4, WOOD_BERRY, is_stable, matrix_toml, true_ms
from loopmonitor import LoopSpec
from loopmonitor.control import PID, Model, ultimate
from loopmonitor.simulation import Loop, Sensor, simulate, steps
from loopmonitor_autotune._interaction import Interaction, interaction_from
from loopmonitor_autotune._settings import AutotuneSettings
from loopmonitor_autotune._target import Target, in_order

PROCESS = Model(1.5, [40], 8)


def export(folder, setpoint):
    loop = Loop(PROCESS, PID(1.2, 40), setpoint=setpoint, sensor=Sensor(0.05))
    simulate(loop, 3600, 1).to_frame("FIC7").to_csv(folder / "export.csv")
    (folder / "plant.toml").write_text('[sources.file]\nconnector = "csv"\npath = "export.csv"\n')


def rehearse(cli, folder, matrix, **settings):
    names = matrix_toml(folder / "plant.toml", matrix, **settings)
    return cli("autotune", "plant.toml", *names, "--json").json["rehearsal"]


def test_rehearses_on_the_model_from_a_file_with_no_table(cli, tmp_path):
    export(tmp_path, steps(3, 5, 600))
    result = cli("autotune", "plant.toml", "FIC7", "--json").json
    relay = result["rehearsal"]["tests"][0]["relay"]
    assert relay["ultimate_gain"] == pytest.approx(ultimate(PROCESS).gain, rel=0.1)
    assert relay["steady_gain"] == pytest.approx(1.5, rel=0.1)
    assert not result["armed"] and "csv only reads" in result["plan"]["loops"][0]["needs"][0]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["export.csv", "plant.toml"]


def test_plan_without_a_model(cli, tmp_path):
    export(tmp_path, 0.0)
    shown = cli("autotune", "plant.toml", "FIC7").stdout
    assert "No rehearsal" in shown and "allow_writes = true in [loops.FIC7.autotune]" in shown
    assert "did you mean 'FIC7'" in cli("autotune", "plant.toml", "FIC8", status=2).stderr
    assert "cannot arm" in cli("autotune", "plant.toml", "FIC7", "--arm", status=2, input="FIC7\n").stderr


@pytest.mark.parametrize(
    "flags", [["A"], ["--monitor"], ["--kc", 1], ["--monitor", "--kc", "nan", "--ti", 1]]
)
def test_wrong_flags(cli, tmp_path, flags):
    matrix_toml(tmp_path / "plant.toml", [[PROCESS]])
    cli("autotune", "plant.toml", "Y1", *["Y1" if flag == "A" else flag for flag in flags], status=2)


def test_wood_berry_converges(cli, tmp_path):
    result = rehearse(cli, tmp_path, WOOD_BERRY)
    assert result["status"] == "done" and len(result["tests"]) <= 4
    assert result["interaction"]["relative_gains"][0][0] == pytest.approx(2.01, abs=0.08)
    tunings = list(result["tuning"].values())
    assert is_stable(WOOD_BERRY, tunings)
    assert not is_stable(WOOD_BERRY, [tuning | {"kc": 4 * tuning["kc"]} for tuning in tunings])


def test_wrong_pairing_is_reported(cli, tmp_path):
    result = rehearse(cli, tmp_path, CROSSED_WOOD_BERRY)
    assert (result["status"], result["tuning"]) == ("wrong_pairing", {})
    assert result["warnings"][0].startswith("Wrong pairing")


def test_blending_would_be_better_paired_the_other_way(cli, tmp_path):
    result = rehearse(cli, tmp_path, BLENDING)
    assert result["interaction"]["relative_gains"][0][0] == pytest.approx(0.2, abs=0.02)
    assert "the PV of Y1 with the OP of Y2" in result["warnings"][0]


def test_three_by_three_column_ends_stable(cli, tmp_path):
    result = rehearse(cli, tmp_path, T4, height=1, op_limits=[0, 100], sample_time_s=0.15, time_limit_s=3000)
    assert result["status"] == "done"
    names = ("Y1", "Y2", "Y3")
    tunings = [result["tuning"][name] for name in names]
    assert is_stable(T4, tunings) and true_ms(T4, tunings).max() < 2.6
    assert [result["ms_together"][name] for name in names] == pytest.approx(true_ms(T4, tunings), rel=0.1)


def test_gains_from_tests_with_a_loop_closed():
    gains = np.array([[-18.9, 12.8], [-19.4, 6.6]])
    op = np.array([[1.0, 0.0], [12.8 / 18.9, 1.0]])
    found = interaction_from("AB", op @ gains.T, op)
    assert found.relative_gains[0, 0] == pytest.approx(-1.01, abs=0.005) and found.wrong
    assert "the PV of A with the OP of B (2.01)" in found.warnings()[1]
    assert interaction_from("AB", op @ gains.T, np.ones((2, 2))) is None
    assert Interaction("AB", gains[:, ::-1]).warnings() == []


def test_levels_come_first_and_then_the_fastest():
    def order(*loops):
        targets = [
            Target(LoopSpec(name=name, type=kind), AutotuneSettings(), model) for name, kind, model in loops
        ]
        return "".join(target.name for target in in_order(targets))

    assert order(("T", "temperature", None), ("F", "flow", None), ("L", "level", None)) == "LFT"
    slow_flow, level = Model(1, [50], 20), Model(0.01, [], 60, integrating=True)
    assert order(("F", "flow", slow_flow), ("T", "temperature", PROCESS), ("L", "other", level)) == "LTF"
