"""The manual's links lead somewhere, and its commands and examples work."""

import re
import shlex
import shutil
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path

import pytest
import typer

from dlmp.cli import app, main

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "CONTRIBUTING.md"]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return [
        textwrap.dedent(block)
        for block in re.findall(rf"^ *```{language}\n(.*?)^ *```", text, re.M | re.S)
    ]


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    found = [shlex.split(line, comments=True) for line in lines if line.startswith("dlmp ")]
    return [[word for word in words[1:] if word != "&"] for words in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_to_a_file_and_a_heading(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), target


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:-1] if f"(docs/{page.name})" not in readme] == []


@each_page
def test_every_command_line_parses_and_every_table_is_toml(page):
    group = typer.main.get_command(app)
    for name, *words in commands(page):
        assert group.commands[name].make_context(name, words).params
    assert all(map(tomllib.loads, blocks(page, "toml")))


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_readmes_commands_run(checkout):
    for words in commands(PAGES[0]):
        with pytest.raises(SystemExit) as stop:
            main(words)
        assert not stop.value.code
    assert all((checkout / name).stat().st_size for name in ("report.html", "village/prices.csv"))


@pytest.mark.parametrize("name", ["networks.md", "simulator.md"])
def test_python_examples_run(checkout, name):
    for code in blocks(ROOT / "docs" / name, "python"):
        assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_help_gives_each_commands_whole_summary(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    assert "..." not in capsys.readouterr().out.partition("Commands:")[2]


def test_every_file_and_function_that_the_architecture_names_is_there():
    source = ROOT / "src" / "dlmp"
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    paths = re.findall(r"`([a-z_/]+\.py)`", page)
    assert len(paths) > 40
    assert [
        path for path in paths if not (source / path).exists() and not (ROOT / path).exists()
    ] == []
    for names, path in re.findall(r"^\| \d+ \| (.*?) \| `(.*?)` \|", page, re.M):
        for name in re.findall(r"\w+", names):
            assert re.search(rf"(def|class) {name}\b", (source / path).read_text("utf-8")), name
