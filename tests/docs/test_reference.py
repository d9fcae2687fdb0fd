"""The reference pages name everything that exists, and their links lead somewhere."""

import re
from pathlib import Path

import pytest
import typer

from ssmh.cli.main import app
from ssmh.settings import Settings

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def as_documented(default):
    if isinstance(default, bool):
        return str(default).lower()
    if isinstance(default, int):
        return f"{default:,}"
    return f"`{default}`" if default else "none"


def test_the_settings_page_has_each_setting_with_its_default():
    text = (ROOT / "docs/settings.md").read_text()
    rows = dict(re.findall(r"^\| `SSMH_(\w+)` \| (.+?) \|", text, re.MULTILINE))
    assert set(rows) == {name.upper() for name in Settings.model_fields}
    for name, field in Settings.model_fields.items():
        if not field.default_factory:  # That of the cache depends on the user.
            assert rows[name.upper()] == as_documented(field.default)


def commands(group, prefix="ssmh"):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{prefix} {name}")
        else:
            yield f"{prefix} {name}", command


def test_the_command_page_has_each_command_and_flag():
    text = (ROOT / "docs/cli.md").read_text()
    for name, command in commands(typer.main.get_command(app)):
        assert re.search(f"`{name}[` ]", text), name
        for flag in (flag for each in command.params for flag in each.opts if flag[0] == "-"):
            assert re.search(f"`{flag}[` ]", text), f"{name} {flag}"


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor
