"""Counts and lists of buses, worded for messages."""

import numpy as np
from numpy.typing import ArrayLike

_LISTED = 6


def plural(noun: str, count: int) -> str:
    """Return the noun in the form that goes with the count."""
    if count == 1:
        return noun
    return noun + ("es" if noun.endswith(("s", "ch")) else "s")


def counted(count: int, noun: str) -> str:
    """Word a count.

    >>> counted(1, "bus"), counted(2, "branch")
    ('1 bus', '2 branches')
    """
    return f"{count} {plural(noun, count)}"


def named(noun: str, numbers: ArrayLike) -> str:
    """Name the distinct numbers in their order, or the first few of many.

    >>> named("bus", [30, 39, 30, 31])
    'buses 30, 39 and 31'
    """
    words = [f"{number:.15g}" for number in dict.fromkeys(np.ravel(numbers).tolist())]
    if len(words) > _LISTED:
        words[_LISTED - 1 :] = [f"{len(words) - _LISTED + 1} more"]
    listed = " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
    return f"{plural(noun, len(words))} {listed}"
