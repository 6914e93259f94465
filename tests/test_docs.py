"""The manual's links lead somewhere, its configuration is valid, its commands parse and its code runs."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import click
import pytest

from loopmonitor import Plugins
from loopmonitor._config import build_config
from loopmonitor._toml import Origin
from loopmonitor.cli import main
from loopmonitor_demo._export import write_plant

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def blocks(page, language):
    return [text for kind, text in _FENCE.findall(page.read_text(encoding="utf-8")) if kind == language]


def pages_with(language):
    return pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name)


def prose(page):
    return _FENCE.sub("", page.read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def demo_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    write_plant(folder)
    # Two hours are enough to show that a command works.
    export = folder / "export.csv"
    export.write_bytes(b"".join(export.read_bytes().splitlines(keepends=True)[:1441]))
    return folder


@pytest.fixture
def workplace(demo_files, tmp_path, monkeypatch):
    shutil.copytree(demo_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(linked), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
    assert page.name == "README.md" or f"docs/{page.name}" in prose(PAGES[0])


@pages_with("toml")
def test_configuration_is_valid(page):
    for text in blocks(page, "toml"):
        text = re.sub(r"\$\{\w+_URL\}", "sqlite:///plant.db", text)
        tables = {"sources": {"export": {"connector": "csv", "path": "export.csv"}}} | tomllib.loads(text)
        assert build_config(tables, {}, Plugins(), Origin(page.name, text), None, page.name).sources


@pages_with("python")
def test_code_runs(page, workplace):
    names = {"__name__": "example"}
    for text in blocks(page, "python"):
        exec(compile(text, page.name, "exec"), names)


def runs_here(words):
    """A command that needs no server, no file but the demo's, and ends by itself."""
    files = [
        word
        for word in words
        if re.search(r"[/*]|\.(csv|toml|xlsx|txt|db|zip)$", word) and "Europe" not in word
    ]
    return (
        words[0] in ("audit", "init", "check", "tune", "plugins")
        and all(Path(word).exists() or words[words.index(word) - 1] == "--out" for word in files)
        and not {"--scheduler", "--pv", "--pattern"} & set(words)
        and (words[0] != "init" or "--out" in words)
    )


@pages_with("sh")
def test_commands_parse_and_those_that_can_run_do(page, workplace, cli):
    lines = [line for text in blocks(page, "sh") for line in text.replace("\\\n", " ").splitlines()]
    for words in (shlex.split(line, comments=True)[1:] for line in lines if line.startswith("loopmonitor ")):
        context = click.Context(main, obj=Plugins())
        command = main.get_command(context, words[0])
        assert command, words
        command.make_context(words[0], words[1:], parent=context)
        if runs_here(words):
            cli(*words)
