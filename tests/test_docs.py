"""The manual is executed: Python blocks, `$ testbed` commands, and the files that its blocks are titled as."""

import importlib
import re
import shlex
import tomllib
from pathlib import Path

import pytest

from testbed.cli import main
from testbed.fields import Table
from testbed.scenario import Scenario

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def text_of(*names):
    return "".join((ROOT / "docs" / name).read_text(encoding="utf-8") for name in names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "manual"}
    for language, title, body in BLOCK.findall(text):
        if title:
            Path(title).parent.mkdir(exist_ok=True)
            Path(title).write_text(body, encoding="utf-8")
        elif language == "python":
            exec(body, names)
        elif language == "toml":
            tomllib.loads(body)
        elif language == "console":
            for command in re.findall(r"^\$ testbed (.*)", body.replace("\\\n", " "), re.MULTILINE):
                assert main(shlex.split(command, comments=True)) == 0, command
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", BLOCK.sub("", text)):
        assert (page.parent / target).exists(), target


def subclasses(table):
    return {found for child in table.__subclasses__() for found in (child, *subclasses(child))}


def test_the_reference_and_the_schema_have_the_same_keys():
    keys = {
        field.alias or name for table in {Scenario, *subclasses(Table)} for name, field in table.model_fields.items()
    }
    pages = text_of("scenario.md", "profiles.md", "forecasts.md", "central.md", "shadow-price.md", "cosimulation.md")
    documented = {word for code in re.findall("`([^`\n]+)`", pages) for word in re.findall(r"\w+", code)}
    assert keys - documented == set()

    first_cells = re.findall(r"^\|(?: \|)?( `\w+`(?:, `\w+`)*) \|", text_of("scenario.md"), re.MULTILINE)
    others = {"grid_kw", "battery_kw", "soc", "60", "defaults", "table"}  # conventions, and the keys of [sites]
    assert set(re.findall(r"\w+", "".join(first_cells))) - keys - others == set()


@pytest.mark.parametrize("package", ["testbed", "feeders", "dms", "microgrids"])
def test_every_public_name_is_listed(package):
    section = text_of("python.md").split(f"## {package}\n")[1].split("```")[0]
    rows = "".join(re.findall(r"^\| (`.*?) \|", section, re.MULTILINE))
    assert set(re.findall(r"`(\w+)[`(]", rows)) == set(importlib.import_module(package).__all__)


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
