"""Where the classes that a release could pickle live today.

A pickle names the module of each class. Each package has a table here, ``MOVED``, whose rows hold a
former module, the present module and the classes. A renamed class is written "Former:Present".

A module that no longer exists is registered as an empty stand-in, which imports a class from its
present home when a pickle asks for it. A module that still exists, but has lost a class, ends with
``__getattr__ = former_names(__name__)``.
"""

import os
import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

from ctrlrobust._stored import counterparts, goals, grid, lmi, models, placement, scenario, tuning

_TABLES = counterparts, goals, grid, lmi, models, placement, scenario, tuning
_MOVED = [row for table in _TABLES for row in table.MOVED]
_ROOT = os.path.dirname(os.path.dirname(__file__))


def former_names(module: str) -> Callable[[str], Any]:
    """Return a module's ``__getattr__``, which finds the classes that it once held."""
    return partial(_find, module.removeprefix("ctrlrobust."))


def register() -> None:
    """Make the former modules, and the former packages around them, importable."""
    for parts in {tuple(former.split(".")) for former, _, _ in _MOVED}:
        while not _exists(parts):
            module = ModuleType(".".join(["ctrlrobust", *parts]))
            vars(module).update(__getattr__=former_names(module.__name__), __path__=[])
            sys.modules[module.__name__] = module
            parts = parts[:-1]


def _exists(parts: tuple[str, ...]) -> bool:
    # Asking importlib would import the packages above the module, which takes seconds.
    path = os.path.join(_ROOT, *parts)
    return os.path.isfile(f"{path}.py") or os.path.isfile(os.path.join(path, "__init__.py"))


def _find(module: str, name: str) -> Any:
    for former, present, classes in _MOVED:
        for entry in classes.split() if former == module else ():
            old, _, new = entry.partition(":")
            if old == name:
                return getattr(import_module(f"ctrlrobust.{present}"), new or old)
    raise AttributeError(f"module 'ctrlrobust.{module}' has no attribute {name!r}")
