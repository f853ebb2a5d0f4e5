"""What holds for every kind of model and result: it pickles, and it prints anywhere."""

import json
import pickle
import warnings
from xml.etree import ElementTree

import pytest

import ctrlrobust as cr
from tests.stored import objects

TABLES = [
    *("radius", "constant radius", "stability", "decay", "h2", "hinf", "feedback"),
    *("design", "validation", "solution", "study", "law", "hinf law", "placement"),
    *("tuned", "tuning validation", "performance", "mu", "damping study", "link margins"),
]


@pytest.fixture(scope="module")
def results():
    with warnings.catch_warnings(action="ignore", category=cr.CtrlRobustWarning):
        return objects.everything()


def test_every_result_pickles(results):
    for name, value in results.items():
        again = pickle.loads(pickle.dumps(value))
        assert type(again) is type(value), name
        assert " at 0x" in repr(value) or repr(again) == repr(value), name


def test_every_result_gives_strict_json(results):
    exported = {name: results[name] for name in TABLES}
    exported |= {"mode": results["modes"][0], "link": results["links"][0]}
    exported |= {"goal": results["tuned"].goals[0], "H2": results["constant h2"]}
    for name, result in exported.items():
        data = result.to_dict()
        assert json.loads(json.dumps(data, allow_nan=False)) == data, name
    radius, feedback = results["radius"], results["feedback"]
    assert radius.to_dict()["lower"] == radius.lower
    assert radius.to_dict()["certificate"]["P"] == radius.certificate.P.tolist()
    assert feedback.to_dict()["K"] == feedback.K.tolist()


def test_every_result_prints_under_the_windows_code_page(results):
    texts = {name: f"{value} {value!r}" for name, value in results.items()}
    lossy = [name for name, text in texts.items() if "\\u" in _escaped(text)]
    assert not lossy


def _escaped(text):
    return text.encode("cp1252", "backslashreplace").decode("cp1252")


@pytest.mark.parametrize("name", TABLES)
def test_studies_designs_and_margins_show_as_tables_in_a_notebook(results, name):
    page = ElementTree.fromstring(f"<div>{results[name]._repr_html_()}</div>")
    assert len(page.findall(".//table//tr")) >= 2
