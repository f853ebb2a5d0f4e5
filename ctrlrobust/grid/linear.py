"""A grid's linear dynamics, from the power injected at its terminals to their voltage angles."""

from dataclasses import dataclass, replace

import control
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eig

from ctrlrobust.checks import as_band
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.wording import named
from ctrlrobust.linalg.types import ComplexArray, Indices, Mask, Matrix, Vector
from ctrlrobust.models.systems import state_space

# A pole closer than this to an axis, in 1/s, takes more than a day to act.
NEGLIGIBLE = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class ModalResidues:
    """The oscillatory modes, as the terminals excite and see them.

    Near mode k, the frequency at terminal i in Hz, for each MW injected at terminal j, is
    ``observability[k, i] * controllability[k, j] / (s - eigenvalues[k])``.

    Attributes
    ----------
    eigenvalues : ndarray of complex
        Those with a positive imaginary part, the least damped first.
    terminals : ndarray of int
        The bus numbers.
    observability, controllability : ndarray of complex
        A row for each mode and a column for each terminal.
    shapes : ndarray of complex
        A row for each mode: the speed of each machine, scaled so that the largest is 1. In place
        of ``observability`` it gives the residues of the speeds, in per unit.
    """

    eigenvalues: ComplexArray
    terminals: Indices
    observability: ComplexArray
    controllability: ComplexArray
    shapes: ComplexArray

    @property
    def frequency(self) -> Vector:
        """Each mode's damped frequency in Hz."""
        return self.eigenvalues.imag / (2 * np.pi)

    @property
    def damping(self) -> Vector:
        """Each mode's damping ratio."""
        return -self.eigenvalues.real / abs(self.eigenvalues)

    def __getitem__(self, which: Indices | Mask | slice) -> "ModalResidues":
        return ModalResidues(
            self.eigenvalues[which],
            self.terminals,
            self.observability[which],
            self.controllability[which],
            self.shapes[which],
        )

    def __repr__(self) -> str:
        return f"ModalResidues({len(self.eigenvalues)} modes, {len(self.terminals)} terminals)"


@dataclass(frozen=True, eq=False, repr=False)
class LinearGrid:
    """A grid in one operating condition: ``x' = A x + B p`` and ``angle = C x + D p + reference``.

    ``p`` is the active power injected at the terminals, in per unit, and the angles are in
    radians. Each island is free to rotate. Its reference angle is kept out of the states, so that
    A has no eigenvalue at zero for it, and turns at the rate ``rotation @ x``.

    Attributes
    ----------
    A, B, C, D : ndarray
        The matrices above. D is the step that an injection gives the angles at once.
    rotation : ndarray
        A row for each island; zero where an infinite bus holds it.
    terminals, islands : ndarray of int
        The bus number and the island of each terminal.
    speeds : ndarray of int
        The position of each machine's speed among the states. A reduced model has none.
    states : tuple of str
        The names of the states.
    base_mva : float
        The base of ``p``.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    rotation: Matrix
    terminals: Indices
    islands: Indices
    speeds: Indices
    states: tuple[str, ...]
    base_mva: float

    @property
    def rate(self) -> Matrix:
        """The matrix in ``angle' = rate x + C B p + D p'``."""
        return self.C @ self.A + self.rotation[self.islands]

    def system(self) -> control.StateSpace:
        """Return the system from the injections ``P_<bus>`` to the angles ``angle_<bus>``.

        Returns
        -------
        control.StateSpace
            Its last states are the reference angles of the islands that are free to rotate.
        """
        free = np.flatnonzero(self.rotation.any(axis=1))
        driven = np.vstack([self.A, self.rotation[free]])
        return state_space(
            np.pad(driven, ((0, 0), (0, len(free)))),
            np.pad(self.B, ((0, len(free)), (0, 0))),
            np.hstack([self.C, self.islands[:, None] == free]),
            self.D,
            name="grid",
            states=[*self.states, *(f"reference_{island}" for island in free)],
            inputs=[f"P_{bus}" for bus in self.terminals],
            outputs=[f"angle_{bus}" for bus in self.terminals],
        )

    def at(self, buses: ArrayLike) -> "LinearGrid":
        """Keep some of the terminals.

        Parameters
        ----------
        buses : sequence of int
            Their bus numbers.

        Returns
        -------
        LinearGrid
            The same states, with the terminals in the given order.
        """
        kept = terminal_indices(self.terminals, buses)
        return replace(
            self,
            B=self.B[:, kept],
            C=self.C[kept],
            D=self.D[np.ix_(kept, kept)],
            terminals=self.terminals[kept],
            islands=self.islands[kept],
        )

    def with_inertia(self, factors: Vector) -> "LinearGrid":
        """Scale the inertia of the machines, which divides the rows of their speeds.

        Parameters
        ----------
        factors : ndarray
            One for each machine.

        Returns
        -------
        LinearGrid
            The same states and terminals.
        """
        A, B = self.A.copy(), self.B.copy()
        A[self.speeds] /= factors[:, None]
        B[self.speeds] /= factors[:, None]
        return replace(self, A=A, B=B)

    def _with_first_states(self, names: tuple[str, ...]) -> "LinearGrid":
        """Put some states first, as in the same grid in another condition.

        Parameters
        ----------
        names : tuple of str
            The states in their order. One that this grid lacks is added, and only decays.

        Returns
        -------
        LinearGrid
            The same response, with all other states last.
        """
        states = tuple(dict.fromkeys((*names, *self.states)))
        position = {name: k for k, name in enumerate(states)}
        own, size = np.array([position[name] for name in self.states]), len(states)
        A, B = -np.eye(size), np.zeros((size, self.B.shape[1]))
        C, rotation = np.zeros((len(self.C), size)), np.zeros((len(self.rotation), size))
        A[np.ix_(own, own)], B[own], C[:, own], rotation[:, own] = (
            self.A,
            self.B,
            self.C,
            self.rotation,
        )
        return replace(
            self, A=A, B=B, C=C, rotation=rotation, speeds=own[self.speeds], states=states
        )

    def residues(
        self,
        band: tuple[float, float] = (0.0, np.inf),
        *,
        band_hz: tuple[float, float] | None = None,
    ) -> ModalResidues:
        """Find the oscillatory modes, with their shapes and their residues at the terminals.

        Parameters
        ----------
        band, band_hz : (float, float)
            The frequencies to keep, in Hz. These are two names for one thing.

        Returns
        -------
        ModalResidues
            The modes, the least damped first.
        """
        values, left, right = eig(self.A, left=True)
        kept = oscillating(values, as_band(band if band_hz is None else band_hz, unit="Hz"))
        left, right = left[:, kept].conj().T, right[:, kept]
        left /= np.einsum("ki,ik->k", left, right)[:, None]
        return modal_residues(
            values[kept],
            self.terminals,
            rates=(self.rate @ right).T,
            excitation=left @ self.B / self.base_mva,
            speeds=right[self.speeds].T,
        )

    def __repr__(self) -> str:
        return f"LinearGrid({len(self.A)} states, {len(self.terminals)} terminals)"


def modal_residues(
    eigenvalues: ComplexArray,
    terminals: Indices,
    *,
    rates: ComplexArray,
    excitation: ComplexArray,
    speeds: ComplexArray,
) -> ModalResidues:
    """Sort and scale modes, given as rows: angle rates in rad/s, excitation by a MW, and speeds."""
    largest = np.ones((len(eigenvalues), 1), complex)
    if speeds.size:
        largest = np.take_along_axis(speeds, abs(speeds).argmax(axis=1)[:, None], axis=1)
        largest[largest == 0] = 1
    seen = rates / (2 * np.pi * largest)
    found = ModalResidues(eigenvalues, terminals, seen, excitation * largest, speeds / largest)
    return found[np.argsort(found.damping, kind="stable")]


def oscillating(poles: ComplexArray, band: tuple[float, float] = (0.0, np.inf)) -> Mask:
    """Mark the upper pole of each complex pair whose frequency, in Hz, lies in the band."""
    frequency = poles.imag / (2 * np.pi)
    return (poles.imag > NEGLIGIBLE) & (band[0] <= frequency) & (frequency <= band[1])


def terminal_indices(terminals: Indices, buses: ArrayLike) -> Indices:
    """Return the position of each bus among the terminals, in the shape of ``buses``."""
    wanted = np.asarray(buses)
    order = np.argsort(terminals)
    found = order[np.searchsorted(terminals, wanted, sorter=order).clip(max=len(order) - 1)]
    if (missing := terminals[found] != wanted).any():
        raise ModelError(
            f"The model has no terminal at {named('bus', np.unique(wanted[missing]))}. "
            "Build it with those buses among its terminals."
        )
    return found
