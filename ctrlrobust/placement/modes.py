"""Which modes a selection leaves out of reach."""

from typing import NamedTuple

import numpy as np

from ctrlrobust.linalg.gramians import Gramians
from ctrlrobust.linalg.gramians_modal import modal_reach
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.parts import balance_parts, coupled_parts
from ctrlrobust.linalg.spectrum import growth, name_eigenvalue
from ctrlrobust.linalg.types import EPS, ComplexArray, Matrix, Vector
from ctrlrobust.placement.plants import DensePlant
from ctrlrobust.runtime.notices import warn

# A mode whose eigenvector meets the inputs by less than this cannot be told from a missed one.
_UNREACHED = 1e-10
# In units that may be poor, only a reach above this is believed.
_PLAINLY_REACHED = 1e-6
# The size of sin(k π), relative to its neighbours, up to the hundredth mode.
_NODE = 1e-13
_NAMED = 3  # modes in a warning: what fits in a line


class Coverage(NamedTuple):
    """The eigenvalues that are out of reach, and the one that is reached least."""

    missed: ComplexArray
    weakest: complex


def check_modes(
    plants: list[DensePlant], wiring: Matrix | None = None, *, quiet: bool = False
) -> Coverage:
    """Find the modes that the chosen signals miss in any plant, and warn about them."""
    missed, weakest = [], []
    for plant in plants:
        B = _without_rounding(
            plant.B, np.eye(plant.B.shape[1]) if wiring is None else wiring, plant.C
        )
        poles, reach = plant.symmetric.reach(B) if plant.symmetric else _reach(plant.gramians, B)
        noise = 32 * EPS * np.abs(poles).max()
        poles = poles.real * (np.abs(poles.real) > noise) + 1j * poles.imag * (poles.imag > noise)
        order = np.argsort(-growth(poles, plant.gramians.discrete), kind="stable")
        poles, reach = poles[order], np.where(reach < _UNREACHED, 0, reach)[order]
        weakest.append((reach.min(), complex(poles[reach.argmin()])))
        lost = poles[reach == 0]
        missed += [lost, lost[lost.imag > 0].conj()]
        if lost.size and not quiet:
            warn(_describe(plant, lost))
    return Coverage(np.concatenate(missed), min(weakest, key=lambda pair: pair[0])[1])


def _without_rounding(B: Matrix, wiring: Matrix, C: Matrix) -> Matrix:
    """Return the chosen columns, with zeros where they hold only what rounding leaves of a node.

    A small entry may also be due to its state's unit. It is not if other candidates drive that
    state as usual; nor, where none does, if the outputs do not make up for it.
    """
    chosen = B @ wiring
    chosen[np.abs(chosen) <= _NODE * (np.abs(B) @ np.abs(wiring))] = 0  # the ends of a link cancel
    others = _relative(np.abs(B)).max(axis=1, keepdims=True)
    own = _relative(np.abs(chosen))
    seen = _relative(own * np.abs(C).max(axis=0, initial=0)[:, None])
    is_node = (own < _NODE * others) | ((others < _NODE) & (seen < _NODE))
    rows = np.abs(B).max(axis=1, keepdims=True)
    by_state = _relative(np.abs(chosen) / np.where(rows > 0, rows, 1))
    return np.where(is_node & ((by_state < _NODE) | (others < _NODE)), 0, chosen)


def _relative(sizes: Matrix) -> Matrix:
    """Divide each column by its largest entry."""
    largest = sizes.max(axis=0, initial=0)
    return sizes / np.where(largest > 0, largest, 1)


def _reach(gramians: Gramians, B: Matrix) -> tuple[ComplexArray, Vector]:
    """Return each mode's reach, with a second opinion before any is called missed.

    Full balancing makes a cascade with faint feedback look as if its stages were hardly coupled.
    Units that stay close to the user's own do not.
    """
    poles, reach = modal_reach(gramians.schur, B)
    if reach.min() < _UNREACHED:
        A = gramians.A
        own = balance_parts(A, coupled_parts(A))
        if np.ptp(np.log10(own / gramians.schur.scaling)) > 3:
            others, second = modal_reach(Lyapunov(A, gramians.discrete, own), B)
            if (second < _PLAINLY_REACHED).sum() < (reach < _UNREACHED).sum():
                return others, second
    return poles, reach


def _describe(plant: DensePlant, lost: ComplexArray) -> str:
    signals, state = ("sensors", "unobservable") if plant.dual else ("actuators", "uncontrollable")
    named = ", ".join(map(name_eigenvalue, lost[:_NAMED]))
    modes = f"the mode at {named}" if len(lost) == 1 else f"the modes at {named}"
    more = f" and {len(lost) - _NAMED} more" if len(lost) > _NAMED else ""
    owner = "" if plant.name == "sys" else f" in {plant.name}"
    return (
        f"The chosen {signals} leave {modes}{more} {state}{owner}, to working precision. If that "
        'matters, choose more or other candidates: metric="logdet" spreads them over the modes.'
    )
