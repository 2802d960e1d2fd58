"""The code in the README, the manual and the docstrings runs."""

import doctest
import re
from pathlib import Path

import pytest
from pyadjoint import Tape, get_working_tape, set_working_tape
from releases import skip_on_the_previous_firedrake

import firedrake_fraclap

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCK.search(page.read_text())]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    if "refine_marked_elements(" in page.read_text():
        skip_on_the_previous_firedrake()
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in BLOCK.findall(page.read_text()):
        if "firedrake.adjoint" in code and get_working_tape() is None:
            set_working_tape(Tape())  # as the first import does
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out.splitlines()
        for expected in re.findall(r"# prints (.*)", code):
            assert expected in printed and (expected != "True" or "False" not in printed)


@pytest.mark.parametrize("name", ["BesselQuadrature", "FracLap", "FractionalSolver", "MaternCovariance"])
def test_docstring_examples(name):
    runner = doctest.DocTestRunner()
    runner.run(doctest.DocTestParser().get_doctest(getattr(firedrake_fraclap, name).__doc__, {}, name, None, 0))
    assert runner.failures == 0 < runner.tries


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    links = {ROOT / link for link in re.findall(r"\]\((?!http)([^)#]+)", (ROOT / "README.md").read_text())}
    assert [link for link in links if not link.exists()] == []
    assert set(ROOT.glob("docs/*.md")) - links == {ROOT / "docs" / "index.md"}
