"""The README's snippet, the manual's code blocks and the examples all run."""

import re
import runpy

import numpy as np
import pytest

from tests.conftest import ROOT

run_page = runpy.run_path(str(ROOT / "docs" / "run_examples.py"))["run_page"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def _grid_tutorial(weakest, study, fault, **_):
    assert (round(weakest.frequency, 2), round(weakest.damping, 3)) == (0.65, 0.034)
    assert study.damping.met
    assert 0.05 < study.damping.guaranteed < 0.15 < study.damping.closed_loop
    assert abs(fault.damping - fault.predicted_damping) < 0.01


def _controller_tutorial(worst, culprit, naive, design, radius, **_):
    assert 3 < worst.lower <= worst.upper < 3.2
    assert culprit["m"] == pytest.approx(2)
    assert all(design.parameters[gain] < naive.parameters[gain] for gain in ("kp", "ki", "kd"))
    assert design.goals[1].value <= 1.5
    assert design.certificate.verify()
    assert 2 < radius.lower < 2.5


def _distillation(tuned, **_):
    assert tuned <= 1.1


def _truss(B, load, volumes, radius, **_):
    stiffness = B * volumes.np @ B.T
    assert load @ np.linalg.solve(stiffness, load) == pytest.approx(1.025, rel=1e-4)
    assert radius.value**2 / np.linalg.eigvalsh(stiffness)[0] == pytest.approx(1.025, rel=1e-4)


def _building(placed, design, **_):
    assert placed.selected.tolist() == [0, 10, 15]
    assert 3931.58 <= design.cost <= 1.1 * 3931.58  # the worst corner's own LQR, by enumeration


# What a page's or an example's text says of its own results.
CLAIMS = {
    "place_design_prove": _building,
    "robust_truss": _truss,
    "tutorial-controller": _controller_tutorial,
    "tutorial-grid": _grid_tutorial,
    "tune_distillation": _distillation,
}


def _assert_same_output(printed, shown):
    """The words must be the same, and each number within one unit of its last shown digit."""
    number = r"(\d+\.\d+)"
    printed, shown = (re.split(number, " ".join(text.split())) for text in (printed, shown))
    assert printed[::2] == shown[::2]
    for found, expected in zip(printed[1::2], shown[1::2], strict=True):
        digits = len(expected.partition(".")[2])
        assert float(found) == pytest.approx(float(expected), abs=1.5 * 10.0**-digits)


@pytest.fixture(autouse=True)
def _outside_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_draws_the_figures_that_it_shows(page, capsys):
    from matplotlib import pyplot

    text = page.read_text(encoding="utf-8")
    if re.search(r"^import andes$", text, re.MULTILINE):
        pytest.importorskip("andes")
    names = {}
    assert run_page(page, names) == text.count("```python")
    if page.stem in CLAIMS:
        CLAIMS[page.stem](**names)
    if page.stem == "README":
        shown = "".join(re.findall(r"^```text\n(.*?)^```", text, re.MULTILINE | re.DOTALL))
        _assert_same_output(capsys.readouterr().out, shown)
    assert len(pyplot.get_fignums()) == len(re.findall(rf"figures/{page.stem}-\d+\.png\)", text))


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_runs_and_reports(script, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(script)])
    names = runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()
    if script.stem in CLAIMS:
        CLAIMS[script.stem](**names)
