"""Name the inverters and compensators behind an instability that is not the machines'."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ctrlrobust.grid.detailed.families import MODELS
from ctrlrobust.grid.linear import NEGLIGIBLE
from ctrlrobust.linalg.types import Vector

_STATE = re.compile(r"([A-Z\d]+)_\w*?_(\d+)(?:_\d+)?")  # the model, the block, the bus, the unit
_OF_A_MACHINE = ("machine", "voltage compensator", "exciter", "stabiliser", "governor")
_NAMED = 3


def blame_devices(value: complex, participation: Vector, states: Sequence[str]) -> str | None:
    """Describe a growing mode, if most of its participation lies outside the synchronous units."""
    shares: defaultdict[str, float] = defaultdict(float)
    for name, share in zip(states, participation / participation.sum(), strict=False):
        found = _STATE.fullmatch(name)
        if found and found[1] in MODELS and MODELS[found[1]].role not in _OF_A_MACHINE:
            shares[f"{found[1]} at bus {found[2]}"] += share
    if not sum(shares.values()) > 0.5:
        return None
    leading = sorted(shares, key=shares.__getitem__, reverse=True)[:_NAMED]
    where = ", ".join(each for each in leading if shares[each] > 0.1 * shares[leading[0]])
    mode = f"A pole at +{value.real:.3g} 1/s"
    if abs(value.imag) > NEGLIGIBLE:
        mode = f"An oscillation at {abs(value.imag) / (2 * np.pi):.2f} Hz"
    return (
        f"{mode} doubles every {np.log(2) / value.real:.3g} s. It lies mostly in {where}, and not "
        "in the machines. Check the gains there."
    )
