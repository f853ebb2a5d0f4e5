"""Which modes a selection leaves out of reach."""

from typing import NamedTuple

import numpy as np

from ctrlrobust.linalg.gramians_modal import modal_reach
from ctrlrobust.linalg.spectrum import growth, name_eigenvalue
from ctrlrobust.linalg.types import EPS, ComplexArray, Matrix
from ctrlrobust.placement.plants import Plant
from ctrlrobust.runtime.notices import warn

# A mode whose eigenvector meets the inputs by less than this cannot be told from a missed one.
_UNREACHED = 1e-10
_NAMED = 3


class Coverage(NamedTuple):
    """The eigenvalues that are out of reach, and the one that is reached least."""

    missed: ComplexArray
    weakest: complex


def check_modes(plants: list[Plant], wiring: Matrix) -> Coverage:
    """Find the modes that the chosen signals miss in any plant, and warn about them."""
    missed, weakest = [], []
    for plant in plants:
        poles, reach = modal_reach(plant.gramians.schur, plant.B @ wiring)
        noise = 32 * EPS * np.abs(poles).max()
        poles = poles.real * (np.abs(poles.real) > noise) + 1j * poles.imag * (poles.imag > noise)
        order = np.argsort(-growth(poles, plant.gramians.discrete), kind="stable")
        poles, reach = poles[order], np.where(reach < _UNREACHED, 0, reach)[order]
        weakest.append((reach.min(), complex(poles[reach.argmin()])))
        lost = poles[reach == 0]
        missed += [lost, lost[lost.imag > 0].conj()]
        if lost.size:
            warn(_describe(plant, lost))
    return Coverage(np.concatenate(missed), min(weakest, key=lambda pair: pair[0])[1])


def _describe(plant: Plant, lost: ComplexArray) -> str:
    signals, state = ("sensors", "unobservable") if plant.dual else ("actuators", "uncontrollable")
    named = ", ".join(map(name_eigenvalue, lost[:_NAMED]))
    modes = f"the mode at {named}" if len(lost) == 1 else f"the modes at {named}"
    more = f" and {len(lost) - _NAMED} more" if len(lost) > _NAMED else ""
    owner = "" if plant.name == "sys" else f" in {plant.name}"
    return (
        f"The chosen {signals} leave {modes}{more} {state}{owner}, to working precision. If that "
        'matters, choose more or other candidates: metric="logdet" spreads them over the modes.'
    )
