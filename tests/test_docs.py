"""The manual's commands and snippets run, and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
import textwrap
import typing
from pathlib import Path

import pytest

import testbed
from testbed.bench.schema import Bench, Table

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^ *```(sh|python)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
RUN_TESTS = """
import pathlib, pytest
pathlib.Path("test_snippet.py").write_text({code!r})
assert pytest.main(["--disable-plugin-autoload", "test_snippet.py"]) == 0
"""


def script(page):
    """One Python program, so that snippets share their names and see the commands' files."""
    lines = ["import subprocess as _subprocess"]
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        code = textwrap.dedent(code)
        shell = f"_subprocess.run(['bash', '-euo', 'pipefail', '-c', {code!r}], check=True)"
        lines.append(shell if language == "sh" else code)
        if language == "python" and "\ndef test_" in code:  # Defining a test does not run it.
            lines.append(RUN_TESTS.format(code=code))
    return lines


def with_marks(page):
    needs_libiio = re.search(r"emulate|iio_|import adi", "".join(script(page)))
    return pytest.param(page, id=page.name, marks=[pytest.mark.libiio] if needs_libiio else [])


@pytest.fixture(scope="module")
def path(python, tmp_path_factory):
    """A PATH on which `testbed` runs the installed script in a fork, which starts sooner."""
    installed, folder = Path(sys.executable).parent, tmp_path_factory.mktemp("bin")
    command = shlex.join([*python, str(installed / "testbed")])
    (folder / "testbed").write_text(f'#!/bin/sh\nexec {command} "$@"\n')
    (folder / "testbed").chmod(0o755)
    return os.pathsep.join([str(folder), str(installed), os.environ["PATH"]])


@pytest.mark.parametrize("page", [with_marks(page) for page in PAGES if len(script(page)) > 1])
def test_the_examples_run(page, python, path, tmp_path):
    (tmp_path / "_page.py").write_text("\n".join(script(page)), encoding="utf-8")
    done = subprocess.run(
        [*python, "_page.py"],
        cwd=tmp_path,
        env={**os.environ, "PATH": path},
        capture_output=True,
        text=True,
        timeout=400,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        text = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to #{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def bench_keys(table):
    for key, field in table.model_fields.items():
        inner = (typing.get_args(field.annotation) or (field.annotation,))[0]
        if isinstance(inner, type) and issubclass(inner, Table):
            yield from bench_keys(inner)
        else:
            yield key


def test_every_bench_key_and_public_name_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    names = {*bench_keys(Bench), *testbed.__all__}
    assert {name for name in names if not re.search(rf"`[^`\n]*\b{name}\b", manual)} == set()
    assert all(getattr(testbed, name) for name in testbed.__all__)
