"""The electromechanical modes of a grid model, and what keeps one from decaying."""

from dataclasses import dataclass

import control
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eig
from scipy.sparse import csr_matrix

from ctrlrobust.checks import as_matrix
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.linear import NEGLIGIBLE, oscillating
from ctrlrobust.grid.machines import Machines
from ctrlrobust.grid.wording import named
from ctrlrobust.linalg.types import ComplexArray, Indices, Matrix, Vector
from ctrlrobust.runtime.results import Result

# A bus takes part in a mode if its participation is this fraction of the largest.
_PARTICIPATING = 0.1
_INTER_AREA_HZ = 1.1
# Machines that move with their neighbours swing more slowly than each would on its own.
_COHERENT = 0.9
# A machine with this many times the median inertia stands for a whole area. Its swing is between
# areas if it is also this slow, in Hz, which is the textbooks' limit for such modes.
_AREA_INERTIA, _AREA_HZ = 3.0, 0.8
# A pole that is damped more than this, or in which the rotors take less part, is no swing of areas.
_OVERDAMPED, _ROTOR_SHARE = 0.7, 0.2
# Eigenvalues this small, relative to the largest, are zero to the accuracy of a double root.
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class Mode(Result):
    """One oscillation of the grid.

    Attributes
    ----------
    eigenvalue : complex
        The eigenvalue with positive imaginary part, in 1/s.
    frequency : float
        The damped frequency in Hz.
    damping : float
        The damping ratio; negative for a growing oscillation.
    buses : tuple of int
        The buses whose machines take part, the most involved first.
    participation : tuple of float
        The share of each of those buses in the participation factors of all speeds.
    groups : tuple of two tuples of int
        The buses that swing against each other, each side's most involved first. The second
        side is empty where the first swings against an infinite bus.
    inter_area : bool
        Whether groups of machines swing as a whole: the mode is below 1.1 Hz, and slower than its
        buses would swing one at a time against a grid at rest. Below 0.8 Hz it is enough that its
        main machine is so heavy as to stand for an area. A mode of the controls is never one.
    shape : tuple of complex
        The swing in speed at each of ``buses``, scaled so that the largest is 1.
    rotor_share : float
        The share of the speeds in the participation factors of all states, doubled to count the
        angles. It is near 1 for a swing of the rotors, and near 0 for a mode of the controls.
    """

    eigenvalue: complex
    frequency: float
    damping: float
    buses: tuple[int, ...]
    participation: tuple[float, ...]
    groups: tuple[tuple[int, ...], tuple[int, ...]]
    inter_area: bool
    shape: tuple[complex, ...] = ()
    rotor_share: float = 1.0

    def __repr__(self) -> str:
        sides = " against ".join(named("bus", side) for side in self.groups if side)
        kind = "inter-area" if self.inter_area else "local"
        if self.rotor_share <= _ROTOR_SHARE:
            kind = "of the controls, seen in the rotors"
        return f"Mode({self.frequency:.3f} Hz, damping {self.damping:.2%}, {kind}: {sides})"


@dataclass(frozen=True, eq=False)
class SpeedModes:
    """Eigenvalues, with a column for each on how the machines' speeds take part."""

    values: ComplexArray
    shapes: ComplexArray
    shares: Matrix  # the speeds' participation factors, scaled to sum to 1
    in_speeds: Vector  # their share in the participation factors of all states

    @classmethod
    def of(cls, A: Matrix, speeds: Indices) -> "SpeedModes":
        """Decompose a state matrix in which the speeds are at these positions."""
        values, left, right = eig(A, left=True)
        return cls.from_vectors(values, left, right, speeds)

    @classmethod
    def from_vectors(
        cls, values: ComplexArray, left: ComplexArray, right: ComplexArray, speeds: Indices
    ) -> "SpeedModes":
        """Take eigenvalues whose left and right vectors are known."""
        tiny = np.finfo(float).tiny
        shapes, everywhere = right[speeds], abs(left * right)
        factors = everywhere[speeds]
        in_speeds = factors.sum(axis=0) / everywhere.sum(axis=0).clip(min=tiny)
        # At a defective eigenvalue the factors vanish, and the shape alone says who moves.
        factors = np.where(factors.any(axis=0), factors, abs(shapes) + tiny)
        return cls(values, shapes, factors / factors.sum(axis=0), in_speeds)


def oscillations(
    found: SpeedModes,
    band: tuple[float, float],
    machines: Machines,
    own_frequency: Vector,
    centers: Matrix,
) -> tuple[Mode, ...]:
    """Return the oscillatory modes in a band of Hz, slowest first.

    ``own_frequency`` is the frequency in Hz at which each machine's bus would swing alone, and
    ``centers`` maps the speeds to those of their centres of inertia.
    """
    values, shares = found.values, found.shares
    # Where loads follow the voltage, a swing also moves the centre, and may look all in phase.
    shapes = found.shapes - centers @ found.shapes
    swings = np.flatnonzero(oscillating(values, band))
    buses, bus_of = np.unique(machines.bus, return_inverse=True)
    at_bus = csr_matrix((np.ones(len(machines)), (bus_of, np.arange(len(machines)))))
    inertia = at_bus @ (machines.H * machines.rating)
    is_area = inertia >= _AREA_INERTIA * np.median(inertia)
    modes = []
    for k in swings[np.argsort(values[swings].imag)]:
        value = complex(values[k])
        share = at_bus @ shares[:, k]
        frequency = value.imag / (2 * np.pi)
        leading = _leading(share)
        swing = at_bus @ (shares[:, k] * shapes[:, k])
        in_phase = (swing * np.conj(swing[leading[0]])).real >= 0
        ours, theirs = (buses[_leading(share * side)] for side in (in_phase, ~in_phase))
        shape = swing[leading] / share[leading]
        largest = shape[abs(shape).argmax()] or 1
        coherent = frequency**2 < _COHERENT**2 * (shares[:, k] @ own_frequency**2)
        is_of_areas = frequency < _AREA_HZ and is_area[leading[0]]
        damping, rotor_share = -value.real / abs(value), min(1.0, 2 * float(found.in_speeds[k]))
        is_swing = damping < _OVERDAMPED and rotor_share > _ROTOR_SHARE
        modes.append(
            Mode(
                eigenvalue=value,
                frequency=frequency,
                damping=damping,
                buses=tuple(buses[leading].tolist()),
                participation=tuple(share[leading].tolist()),
                groups=(tuple(ours.tolist()), tuple(theirs.tolist())),
                inter_area=bool(
                    is_swing and (is_of_areas or (frequency < _INTER_AREA_HZ and coherent))
                ),
                shape=tuple((shape / largest).tolist()),
                rotor_share=rotor_share,
            )
        )
    return tuple(modes)


def instability(found: SpeedModes, machines: Machines, *, lossless: bool) -> str | None:
    """Explain a classical model's least stable mode and the way forward; None if all decay."""
    values, shares = found.values, found.shares
    zero = min(_ROUNDING * abs(values).max(), NEGLIGIBLE)
    worst = int(values.real.argmax())
    if values[worst].real < -zero:
        return None
    growth = values[worst].real
    frequency = abs(values[worst].imag) / (2 * np.pi)
    involved = _leading(shares[:, worst])
    where = f"the machines at {named('bus', machines.bus[involved])}"
    more_damping = (
        'Give the machines damping, as in load_case(..., machines={"D": 2}) or a CSV file'
    )
    if not machines.D.any() and (growth <= zero or frequency > zero):
        return f"Every machine has D = 0, so no swing decays. {more_damping}."
    if growth <= zero:
        return f"A mode at {frequency:.2f} Hz, in {where}, does not decay. {more_damping}."
    other_model = "" if lossless else ', or use the lossless model (network="lossless")'
    if frequency > zero:
        return (
            f"An oscillation at {frequency:.2f} Hz, in {where}, doubles every "
            f"{np.log(2) / growth:.3g} s: the network's losses feed it faster than D damps it. "
            f"Check those machines' data and raise their D{other_model}."
        )
    cause = (
        "a negative reactance nearby outweighs theirs"
        if lossless
        else "they are loaded beyond their steady-state limit"
    )
    return (
        f"Without oscillating, {where} drift out of step, doubling their angle every "
        f"{np.log(2) / growth:.3g} s: {cause}. Check their rating and xd' (machines= in "
        f"load_case) and the branches that connect them{other_model}."
    )


def state_matrix(A: ArrayLike | control.StateSpace | None, own: Matrix) -> Matrix:
    """Check the state matrix of a loop whose first states are those of ``own``, the default."""
    if A is None:
        return own
    matrix = as_matrix(A.A if isinstance(A, control.StateSpace) else A, "A")
    if not len(own) <= matrix.shape[0] == matrix.shape[1]:
        raise ModelError(
            f"A must have shape {own.shape}, or be square with further states, but its shape is "
            f"{matrix.shape}."
        )
    return matrix


def least_stable(found: SpeedModes, machines: Machines) -> str | None:
    """Name the mode of a detailed model that grows fastest; None if none grows."""
    if not (found.values.real > NEGLIGIBLE).any():
        return None
    worst = int(found.values.real.argmax())
    value = found.values[worst]
    where = named("bus", machines.bus[_leading(found.shares[:, worst])])
    doubles = f"doubles every {np.log(2) / value.real:.3g} s"
    if abs(value.imag) > NEGLIGIBLE:
        return (
            f"An oscillation at {abs(value.imag) / (2 * np.pi):.2f} Hz, seen most in the machines "
            f"at {where}, {doubles}. Check their exciters and stabilisers."
        )
    return (
        f"A pole at +{value.real:.3g} 1/s, seen most in the machines at {where}, {doubles} "
        "without oscillating. Check their exciters' KE and their loading."
    )


def _leading(share: Vector) -> Indices:
    """Return the positions of the shares that matter, largest first."""
    order = np.argsort(-share, kind="stable")
    return order[share[order] > max(_PARTICIPATING * share.max(), 1e-9)]
