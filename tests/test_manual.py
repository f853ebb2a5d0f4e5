"""The README's snippet, the manual's code blocks and the examples all run."""

import re
import runpy

import pytest

from tests.conftest import ROOT

run_page = runpy.run_path(str(ROOT / "docs" / "run_examples.py"))["run_page"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def _outside_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_draws_the_figures_that_it_shows(page):
    from matplotlib import pyplot

    text = page.read_text(encoding="utf-8")
    assert run_page(page) == text.count("```python")
    assert len(pyplot.get_fignums()) == len(re.findall(rf"\(figures/{page.stem}-\d+\.png\)", text))


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_runs_and_reports(script, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()
