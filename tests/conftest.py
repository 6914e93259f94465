import json
import os

import pytest
from click.testing import CliRunner

from loopmonitor import Plugins
from loopmonitor.cli import main

# The tests run side by side, so threads inside BLAS would only fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("LOOPMONITOR_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"LOOPMONITOR_NO_SKIPS is set, and this test skipped: {report.longrepr[2]}"
    return report


def _not_json(constant):
    raise AssertionError(f"{constant} is not strict JSON")


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run the real command line in an empty folder. Under --json the result has `.json`."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, plugins=(), status=0, input=None):
        arguments = [str(argument) for argument in arguments]
        result = CliRunner().invoke(
            main, arguments, obj=Plugins(*plugins), catch_exceptions=False, input=input
        )
        assert result.exit_code == status, result.output
        if "--json" in arguments and result.stdout:
            result.json = json.loads(result.stdout, parse_constant=_not_json)
        return result

    return run
