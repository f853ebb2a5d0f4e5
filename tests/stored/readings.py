"""The numbers that a user can read from a stored object, through its public attributes.

To record what a release reads from its own pickles, run ``python -m tests.stored.readings VERSION``
with that release installed.
"""

import gzip
import json
import pickle
import sys
from pathlib import Path

import control
import numpy as np

import ctrlrobust

DEPTH = 3  # reaches a study's link's margins, and a design's certificate's matrices
KEPT = 12  # entries of each array or list, spread evenly, so that the record stays small


def pickles(version):
    with gzip.open(Path(__file__).with_name(f"{version}.pickle.gz")) as file:
        return pickle.load(file)


def recorded(version):
    with gzip.open(Path(__file__).with_name(f"{version}.readings.json.gz")) as file:
        return json.load(file)


def spread(count):
    return np.unique(np.linspace(0, count - 1, min(count, KEPT)).astype(int)).tolist()


def numbers(value):
    """Return an array's size, and the real and imaginary parts of some of its entries."""
    flat = np.ravel(value).astype(complex)
    kept = flat[spread(len(flat))]
    return [len(flat), *kept.real.tolist(), *kept.imag.tolist()]


def readings(value, path=(), depth=DEPTH):
    """Yield the path of attributes and keys to each number or array, and its `numbers`."""
    if isinstance(value, int | float | complex | np.number | np.bool_ | np.ndarray):
        if np.asarray(value).dtype.kind in "biufc":
            yield path, numbers(value)
    elif isinstance(value, list | tuple | dict):
        for key in list(value) if isinstance(value, dict) else spread(len(value))[:3]:
            if isinstance(key, str | int):
                yield from readings(value[key], (*path, [key]), depth)
    elif isinstance(value, control.StateSpace):
        yield from (((*path, name), numbers(getattr(value, name))) for name in "ABCD")
    elif depth and is_public(type(value)):
        for name in dir(value):
            if not name.startswith("_") and name != "parameter":  # a PICOS object
                yield from readings(getattr(value, name), (*path, name), depth - 1)


def is_public(cls):
    exported = [getattr(ctrlrobust, name) for name in ctrlrobust.__all__]
    return cls in exported or any(cls.__name__ in getattr(each, "__all__", ()) for each in exported)


def follow(value, path):
    for step in path:
        value = getattr(value, step) if isinstance(step, str) else value[step[0]]
    return value


if __name__ == "__main__":
    version = sys.argv[1]
    found = {name: list(readings(pickle.loads(each))) for name, each in pickles(version).items()}
    with gzip.open(Path(__file__).with_name(f"{version}.readings.json.gz"), "wt") as file:
        json.dump(found, file)
