"""Systems that are built from another, to answer a question about it."""

import math

import control
import numpy as np

from ctrlrobust.linalg.types import Matrix
from ctrlrobust.models.blocks import ComplexBlock
from ctrlrobust.models.lft.transformation import LFT, total
from ctrlrobust.models.regions import LMIRegion
from ctrlrobust.models.systems import sampling_time
from ctrlrobust.models.uncertain import UncertainSystem


def with_performance_block(system: UncertainSystem) -> UncertainSystem:
    """Return the system that stays stable for a last block of norm 1/γ if its gain is below γ.

    This is the main loop theorem. Entries are only copied, so nothing is rounded.
    """
    sys = system.nominal
    feedthrough = np.block([[system.feedthrough, system.right_input], [system.left_output, sys.D]])
    blocks = [*system.blocks, ComplexBlock(sys.B, sys.C)]
    return UncertainSystem(sys, blocks, feedthrough=feedthrough)


def whole_matrix(system: UncertainSystem) -> Matrix:
    """Return the map from ``(x, w, u)`` to ``(x', z, y)``."""
    sys = system.nominal
    return np.block(
        [
            [sys.A, system.left, sys.B],
            [system.right, system.feedthrough, system.right_input],
            [sys.C, system.left_output, sys.D],
        ]
    )


def from_matrix(like: UncertainSystem, matrix: Matrix, states: int) -> UncertainSystem:
    """Return the system with another `whole_matrix`, and the same blocks and signal names."""
    own, n = like.nominal, states
    outputs, inputs = np.add(like.feedthrough.shape, n)
    top, middle, bottom = matrix[:n], matrix[n:outputs], matrix[outputs:]
    nominal = control.ss(
        *(rows[:, columns] for rows in (top, bottom) for columns in (np.s_[:n], np.s_[inputs:])),
        own.dt,
        inputs=own.input_labels,
        outputs=own.output_labels,
        remove_useless_states=False,
    )
    parts = like._partition()._replace(
        nominal=nominal,
        left=top[:, n:inputs],
        left_output=bottom[:, n:inputs],
        right=middle[:, :n],
        right_input=middle[:, inputs:],
        feedthrough=middle[:, n:inputs],
    )
    return like._rebuilt(parts)


def decaying(system: UncertainSystem, rate: float) -> UncertainSystem:
    """Return a system that is stable where all of this one's poles decay faster than ``rate``."""
    if step := sampling_time(system.nominal):
        return _with_mapped_poles(system, math.exp(rate * step), 0)
    return _with_mapped_poles(system, 1, rate)


def damped(system: UncertainSystem, ratio: float) -> UncertainSystem:
    """Return a system that is stable only where all of this one's poles have a damping ratio.

    Its poles are this one's, turned either way about the origin. In discrete time they are mapped
    from the two discs whose intersection `LMIRegion.of_damping` describes.
    """
    step = sampling_time(system.nominal)
    region = LMIRegion.of_damping(ratio, step)
    if not step:
        return _with_mapped_poles(system, region.linear, 0)
    centre, radius = region.disc()
    return _with_mapped_poles(system, 1 / radius, -centre / radius)


def _with_mapped_poles(system: UncertainSystem, factor: complex, shift: complex) -> UncertainSystem:
    """Return a system with the poles ``factor p + shift`` and their conjugates, for every plant."""
    n, copies = system.nstates, 2 if factor.imag or shift.imag else 1

    def times(number: complex) -> Matrix:
        real = np.array([[number.real, -number.imag], [number.imag, number.real]], dtype=float)
        return np.kron(real[:copies, :copies], np.eye(n))

    states = np.eye(n, n + system.noutputs), np.eye(n + system.ninputs, n)
    A, size = system._lft().system_matrix().between(*states), n * copies
    A = total([A.repeated(copies).between(times(factor), np.eye(size)), LFT.constant(times(shift))])
    # One idle input and output make it a system.
    padded = A.between(np.eye(size + 1, size), np.eye(size, size + 1))
    return UncertainSystem._of_lft(padded.with_states([None] * size, system.dt), system._unknowns)
