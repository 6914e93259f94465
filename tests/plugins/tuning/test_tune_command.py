import pytest

from loopmonitor import hookimpl
from loopmonitor.control import PID, TuningRule

LAG = ("tune", "--gain", 2, "--lags", 5, "--dead-time", 1)


def test_the_suggestion_beats_every_rule_that_is_as_robust(cli):
    result = cli(*LAG, "--json").json
    assert (result["ultimate_gain"], result["ultimate_period_s"]) == pytest.approx((4.251, 3.72), rel=1e-3)
    assert result["current"] is None
    assert result["tuning"]["stable"]
    assert 1.58 < result["tuning"]["ms"] <= 1.6
    robust = [other for other in result["alternatives"] if other["stable"] and other["ms"] <= 1.6]
    assert result["tuning"]["load_iae"] < min(other["load_iae"] for other in robust)
    assert "ciancone-marlin" in result["refused"]


def test_given_settings_get_their_true_margins(cli):
    flags = ("--kc", 6.8, "--ti", 3.2, "--json")
    fragile = cli("tune", "--gain", 1, "--lags", 9, "--dead-time", 1, *flags)
    figures = [fragile.json["current"][key] for key in ("gain_margin", "phase_margin_deg", "ms")]
    assert figures == pytest.approx([1.86, 30.6, 2.63], rel=0.005)
    assert "fragile" in fragile.stderr
    unstable = cli("tune", "--gain", 1, "--lags", 8, "--dead-time", 2, *flags)
    assert not unstable.json["current"]["stable"]
    assert "unstable" in unstable.stderr
    reversed_action = cli(*LAG, "--kc", -1, "--ti", 5, "--json")
    assert "wrong way" in reversed_action.stderr
    assert reversed_action.json["current"]["gain_margin"] == 0


def test_a_rule_is_given_as_published_with_a_warning(cli):
    result = cli(*LAG, "--rule", "cohen-coon", "--json")
    assert (result.json["tuning"]["rule"], result.json["tuning"]["kc"]) == (
        "cohen-coon",
        pytest.approx(2.2917, rel=1e-3),
    )
    assert "fragile" in result.stderr
    assert result.json["alternatives"][0]["rule"] == "least-iae"


def test_a_rule_that_is_unstable_is_offered_only_on_demand(cli):
    process = ("tune", "--gain", 1, "--lags", "25,25", "--dead-time", 0.05)
    result = cli(*process, "--json").json
    assert all(other["stable"] for other in result["alternatives"])
    assert "unstable" in result["refused"]["ziegler-nichols"]
    assert "unstable" in cli(*process, "--rule", "Ziegler_Nichols", status=2).stderr
    unstable = cli(*process, "--rule", "ziegler-nichols", "--any-range")
    assert "unstable on this model" in unstable.stderr
    assert "Set " not in unstable.stdout


def test_a_rule_refuses_unless_told_otherwise(cli):
    assert "--any-range" in cli(*LAG, "--rule", "ciancone-marlin", status=2).stderr
    assert cli(*LAG, "--rule", "ciancone-marlin", "--any-range", "--json").json["tuning"]["kc"] > 1


def test_a_plugin_adds_a_rule(cli):
    class Plugin:
        @hookimpl
        def register_tuning_rules(self):
            return [TuningRule("house", "House", lambda model, goal: PID(1 / model.gain, 7))]

    tuning = cli(*LAG, "--rule", "house", "--json", plugins=[Plugin()]).json["tuning"]
    assert (tuning["kc"], tuning["ti_s"]) == (0.5, 7)


def test_settings_go_in_and_come_out_as_typed(cli):
    result = cli(*LAG, "--system", "centum", "--pv-range", "-50,150", "--kc", 50, "--ti", 6, "--json").json
    assert (result["current"]["kc"], result["current"]["ti_s"]) == (1, 6)
    band = result["tuning"]["typed"]["settings"][0]
    assert (band["label"], band["value"]) == ("PB", pytest.approx(50 / result["tuning"]["kc"]))


def test_gentler_limits_give_gentler_settings(cli):
    usual = cli(*LAG, "--json").json["tuning"]["kc"]
    for flags in (("--ms", 1.3), ("--uncertainty", 25), ("--noise", 2)):
        assert cli(*LAG, *flags, "--json").json["tuning"]["kc"] < 0.8 * usual


@pytest.mark.parametrize(
    "flags", [("--integrating",), ("--dead-time", 3), ("--lags", 10), (), ("--lags", "1,1,1,1,1")]
)
def test_awkward_processes_get_settings_and_a_page(cli, tmp_path, flags):
    tuning = cli("tune", "--gain", -3, *flags, "--json", "--out", "page").json["tuning"]
    assert tuning["stable"]
    assert tuning["kc"] < 0
    assert "Nyquist" in (tmp_path / "page" / "index.html").read_text(encoding="utf-8")


def test_an_unstable_process_is_told_what_margin_it_can_have(cli):
    result = cli("tune", "--gain", 1, "--unstable-lag", 1, "--dead-time", 0.4, "--json")
    assert result.json["tuning"] is None
    assert "keep Ms" in result.json["reason"]
    assert "try --ms" in result.stderr


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (("--gain", 0), "--gain"),
        (("--gain", "nan"), "--gain"),
        (("--lags", "5,-1"), "--lags"),
        (("--lags", "5;1"), "--lags"),
        (("--dead-time", "inf"), "--dead-time"),
        (("--dead-time", 1e-11), "longest time"),
        (("--ti", 5), "need --kc"),
        (("--rule", "zn"), "ziegler-nichols"),
        (("--system", "deltav"), "--pv-range"),
        (("--system", "acme"), "centum"),
        (("--pv-range", "5,1"), "--pv-range"),
        (("--controller", "p"), "needs --rule"),
        (("--leads", "1,2"), "impossible"),
    ],
)
def test_bad_input_gets_one_clear_error(cli, flags, named):
    assert named in cli(*LAG, *flags, status=2).stderr
