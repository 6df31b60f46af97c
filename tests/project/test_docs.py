"""The README and docs/: their examples run and print what they say, and their links resolve.

A page's examples run in order, in one folder and one namespace. A block that opens with a comment
naming a file is saved as that file. Every TOML block with a [model] is solved.
"""

import re
from decimal import Decimal
from pathlib import Path

import pytest
import pyvista
from launch import in_process

import ldf_fem as ldf

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
FILE_NAME = re.compile(r"(?:#|//) (\w+\.\w+)\n")
PRINTED_NUMBER = re.compile(r"^print\((.+)\)  # (-?[\d.]+)$", re.MULTILINE)
LINK = re.compile(r"\]\((?!\w+:)([^)#\s]*)(?:#([^)\s]+))?\)")
HEADING = re.compile(r"^#+ (.+)$", re.MULTILINE)


def examples(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(language, text) for language, text in blocks if language in ("python", "toml", "geo")]


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = HEADING.findall(prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def assert_shown(value, digits):
    """Allow the rounding, and a little more for a value that lies near a tie."""
    last_place = 10.0 ** Decimal(digits).as_tuple().exponent
    assert value == pytest.approx(float(digits), abs=0.7 * last_place)


@pytest.fixture
def folder(page, tmp_path, monkeypatch):
    """An empty working folder, but for the time series that the page on pictures opens."""
    monkeypatch.chdir(tmp_path)
    if page.name == "pictures.md":
        ldf.solve(ldf.System(ldf.SSEP, ldf.interval(), {"all": 0.5}), 0.6).export("out")
        monkeypatch.setattr(pyvista.DataSet, "plot", lambda grid, scalars: grid[scalars])
    return tmp_path


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run_and_print_what_they_say(page, folder):
    namespace = {"assert_shown": assert_shown}
    for language, text in examples(page):
        if language == "python":
            checked = PRINTED_NUMBER.sub(r'assert_shown(\1, "\2")', text)
            exec(compile(checked, f"an example in {page.name}", "exec"), namespace)
            continue
        named = FILE_NAME.match(text)
        file = folder / (named[1] if named else f"example.{language}")
        file.write_text(text, encoding="utf-8")
        if "[model]" in text:
            run = in_process("solve", file, "--no-plots")
            assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    def resolves(path, anchor):
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors(target))

    assert [link for link in LINK.findall(prose(page)) if not resolves(*link)] == []
