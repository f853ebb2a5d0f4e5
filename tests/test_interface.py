"""The public names and signatures are permanent, and interface.txt lists them.

After adding to the interface, run this module to bring the list up to date.
"""

import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import ctrlrobust
from ctrlrobust import cli

PINNED = Path(__file__).with_name("interface.txt")


def signature(function):
    found = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def describe_class(name, cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("ctrlrobust")]
    members = {key for base in own for key in vars(base)}
    if dataclasses.is_dataclass(cls):
        members |= {field.name for field in dataclasses.fields(cls)}
    if issubclass(cls, Exception):
        yield f"{name} < {', '.join(base.__name__ for base in cls.__bases__)}"
    else:
        # A class that documents only its attributes is a result, which users do not construct.
        doc = inspect.getdoc(cls)
        is_result = "Attributes\n---" in doc and "Parameters\n---" not in doc
        yield name + ("" if is_result else signature(cls))
    for key in sorted(key for key in members if not key.startswith("_")):
        member = getattr(cls, key, None)
        yield f"{name}.{key}" + (
            signature(member) if inspect.isroutine(member) and callable(member) else ""
        )


def describe(module):
    for key in module.__all__:
        name, value = f"{module.__name__}.{key}", getattr(module, key)
        assert inspect.getdoc(value), f"{name} has no docstring"
        if inspect.ismodule(value):
            yield from describe(value)
        elif inspect.isclass(value):
            yield from describe_class(name, value)
        else:
            yield name + signature(value)


def flags():
    for name, command in cli._parser()._subparsers._group_actions[0].choices.items():
        for flag in command._option_string_actions:
            yield f"ctrlrobust {name} {flag}"


def interface():
    return sorted([*describe(ctrlrobust), *flags()])


def test_the_interface_is_the_pinned_one():
    assert interface() == PINNED.read_text(encoding="utf-8").splitlines()


def test_importing_loads_nothing_heavy_and_the_packages_change_no_global_state():
    script = """
import sys, ctrlrobust
assert not {"numpy", "control", "picos"} & set(sys.modules)
import control, cvxopt.solvers, matplotlib, numpy
def state():
    backend = dict.__getitem__(matplotlib.rcParams, "backend")  # without choosing one
    random = numpy.random.get_state()[1].tolist()
    options = dict(cvxopt.solvers.options), dict(control.config.defaults), numpy.geterr()
    return backend, random, options
before = state()
for name in ctrlrobust.__all__:
    getattr(ctrlrobust, name)
ctrlrobust.grid.hvdc_study("case9", 1, rng=0, time_limit=1)
assert state() == before
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n", encoding="utf-8")
