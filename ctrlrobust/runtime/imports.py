"""Imports that wait until they are needed: optional extras, and Matplotlib's pyplot."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from ctrlrobust.errors import MissingExtraError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def require_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import ``module``, or say how to install the ``extra`` that ``purpose`` needs."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f'Install it with: pip install "ctrlrobust[{extra}]"'
        ) from error


def axes(ax: "Axes | None") -> "Axes":
    """Return ``ax``, or the axes of a new figure if it is None."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
