"""What is promised for good. Add to these lists with care, and never take from them."""

import re
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from pkgutil import iter_modules

import click
import pytest

from loopmonitor import Plugins, hookspecs
from loopmonitor.cli import main

NAMES = {
    "loopmonitor": """Audit Chart Config Connector Context Courier Deduction DeliveryRefusal Digest
        Document Finding Heatmap History InputError LiveLoop LiveReading LoopAnalysis LoopData
        LoopMonitorError LoopPoint LoopResult LoopSpec LoopTrend LowHigh Metric OscillationGroup Outcome
        Panel PlantAnalysis PlantOutcome Plugins Reporter Samples ScorePoint Section Series ServiceError
        Source SourceError Span Table TagInfo Window atomic_write audit diagnosis_title format_duration
        format_metric format_number hookimpl load_config preview_digests read_loop safe_file_name
        store_audit thin_series true_runs write_document write_report""",
    "loopmonitor.cli": """emit_json file_options json_option main rule_option say show_document
        system_options warn""",
    "loopmonitor.control": """CONTROL_SYSTEMS PID TUNING_RULES ControlSystem ControllerEstimate
        CyclingTest Identification LocalModel Margins Model ModelSchedule Recommendation RelayTest
        RelayTestError ShapeVerdict TakagiSugeno TuningGoal TuningRule TypedSetting UltimatePoint
        analyse_relay_test bode category_model characteristic_polynomial closed_loop_poles
        continuous_cycling dead_band_from_heights describing_function_gain detune_until_safe
        estimate_controller half_rule identify imc_compensator limit_cycle load_iae margins
        model_from_peak models_from_ultimate pade reaction_curve recommend robust_performance_region
        robustness_map root_locus routh shape_category shape_factor simulate_loop simulate_process
        stable_gains tuning_json ultimate""",
    "loopmonitor.exports": """EXTENSIONS Export QualityScheme ReadOptions good_quality local_to_utc
        read_export read_frame read_table""",
    "loopmonitor.simulation": """FAULTS Case Loop Record Sensor Signal SteppedPlant Valve
        drift exception_filter moves random_case simulate simulate_plant sine steps swinging_door""",
    "loopmonitor.testing": "analyse make_loop",
    "loopmonitor.testing.connectors": "HISTORY PASSWORD START_S ConnectorContract Sample",
}

_SOURCE = """type op-range modes pattern time pv sp op mode sample-time timezone date-order time-unit encoding
    delimiter decimal quality sheet header-row tag-column value-column"""
FLAGS = {
    "acknowledge": "note finding by withdraw json",
    "audit": f"out no-report json loop workers scheduler start end {_SOURCE}",
    "autotune": "arm monitor kc ti out json",
    "backfill": "periods start job reports json",
    "check": "json",
    "demo": "out no-history json",
    "demo-server": "out port speed history",
    "gain-schedule": "at blend ms rule kc ti td system pv-range decimal sheet out json",
    "history": "job last run json",
    "identify": f"""loop test integrating self-regulating kc ti td ms controller system pv-range out start
        end json {_SOURCE}""",
    "init": f"out force json {_SOURCE}",
    "note": "at by json",
    "opcua certificate": "out host days json",
    "opcua record": "duration json",
    "plugins": "json",
    "preview": "job out json",
    "relay": f"kc ti system pv-range loop out start end json {_SOURCE}",
    "run": "once due job log json",
    "snooze": "until note finding by json",
    "tune": """gain lags dead-time integrating leads unstable-lag kc ti td tf ms controller uncertainty
        noise noise-pct system pv-range band integral-unit derivative-unit percent-of-span
        engineering-units op-range rule any-range closed-loop-time gain-margin phase-margin damping
        attenuation period out json""",
}


@pytest.mark.parametrize("package", NAMES)
def test_the_public_names_are_these(package):
    module = import_module(package)
    assert sorted(module.__all__) == sorted(NAMES[package].split())
    assert all(hasattr(module, name) for name in module.__all__)


@pytest.mark.parametrize("package", NAMES)
def test_each_is_in_the_manual(package):
    page = (Path(__file__).parents[1] / "docs/python.md").read_text(encoding="utf-8")
    section = page.split(f"## `{package}`\n")[1].split("\n## ")[0]
    assert set(NAMES[package].split()) <= set(re.findall(r"`(\w+)`", section))


def test_no_other_module_looks_public():
    plugins = [
        entry.value for entry in entry_points(group="loopmonitor") if entry.dist.name == "pid-loopmonitor"
    ]
    modules = {
        module.name
        for package in (*NAMES, *plugins)
        for module in iter_modules(getattr(import_module(package), "__path__", ()), f"{package}.")
    }
    assert {name for name in modules if "._" not in name} <= {*NAMES, hookspecs.__name__}


def test_the_hooks_are_these():
    kinds = """commands connectors couriers live_loops loop_analyses plant_analyses reporters sections
        tuning_rules"""
    hooks = {name for name in vars(hookspecs) if name.startswith("register_")}
    assert hooks == {f"register_{kind}" for kind in kinds.split()}


@pytest.mark.parametrize("line", FLAGS)
def test_no_flag_has_gone(line):
    command, context = main, click.Context(main, obj=Plugins())
    for word in line.split():
        command = command.get_command(context, word)
    flags = {flag for parameter in command.params for flag in (*parameter.opts, *parameter.secondary_opts)}
    assert {f"--{name}" for name in FLAGS[line].split()} <= flags
