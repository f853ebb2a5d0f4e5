"""Every public function and method documents its parameters and its result."""

import inspect
import re
from operator import attrgetter

import pytest

import ctrlrobust
from tests.conftest import ROOT


def public(module):
    """Yield the name of each public function and method, and the thing itself."""
    for key in module.__all__:
        value = getattr(module, key)
        if inspect.ismodule(value):
            yield from public(value)
        elif inspect.isfunction(value):
            yield value.__qualname__, value
        elif not issubclass(value, Exception | Warning):
            if not is_result(value):
                yield f"{value.__module__}.{value.__qualname__}", value
            for name, member in inspect.getmembers(value, is_method):
                own = getattr(member, "__module__", None) or ""
                if not name.startswith("_") and own.startswith("ctrlrobust"):
                    yield f"{own}.{member.__qualname__}", member


def is_method(member):
    return inspect.isfunction(member) or inspect.ismethod(member)


def is_result(cls):
    doc = inspect.getdoc(cls)
    return "Attributes\n---" in doc and "Parameters\n---" not in doc


def section(doc, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\S[^\n]*\n---|\Z)", doc, re.MULTILINE | re.DOTALL)
    return found[1] if found else ""


PUBLIC = dict(public(ctrlrobust))


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_documented(name):
    heads = re.findall(r"^(\S[^:\n]*)", section(inspect.getdoc(PUBLIC[name]), "Parameters"), re.M)
    documented = set(re.findall(r"\w+", " ".join(heads)))
    assert set(inspect.signature(PUBLIC[name]).parameters) - {"self"} <= documented


@pytest.mark.parametrize("name", [name for name in PUBLIC if not inspect.isclass(PUBLIC[name])])
def test_the_result_is_described(name):
    function = PUBLIC[name]
    doc = inspect.getdoc(function)
    returns_nothing = inspect.signature(function).return_annotation in (None, "None")
    described = re.search(r"^ +\S", section(doc, "Returns") or section(doc, "Yields"), re.M)
    assert returns_nothing or described


def test_the_summary_of_the_reference_lists_every_function_and_only_real_names():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = [attrgetter(name)(ctrlrobust) for name in re.findall(r"`~ctrlrobust\.([\w.]+)`", text)]
    functions = {name for name in PUBLIC if "." not in name}
    assert functions <= {value.__name__ for value in listed}
