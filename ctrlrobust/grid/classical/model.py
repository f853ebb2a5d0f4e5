"""The linearised swing model of a grid, as a python-control system."""

from collections.abc import Sized
from dataclasses import dataclass, field
from functools import cached_property

import control
import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import as_band, as_number
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.case import Case, machine_data
from ctrlrobust.grid.classical.coupling import Coupling
from ctrlrobust.grid.classical.rotors import Rotors
from ctrlrobust.grid.classical.sampler import NetworkLinearization, SwingSampler
from ctrlrobust.grid.dyr import dropped_by_classical
from ctrlrobust.grid.linear import LinearGrid, ModalResidues
from ctrlrobust.grid.machines import Machines, machine_assumptions
from ctrlrobust.grid.modes import Mode, SpeedModes, instability, oscillations, state_matrix
from ctrlrobust.grid.network import EnergisedNetwork
from ctrlrobust.grid.outages import as_condition, outage_candidates
from ctrlrobust.grid.wording import counted
from ctrlrobust.linalg.types import Indices, Matrix, Vector
from ctrlrobust.runtime.results import Result
from ctrlrobust.runtime.storage import StoresFields

NETWORKS = {
    "ac": "Classical machines on the AC power flow. Loads are constant "
    "impedances, and there are no exciters, governors or stabilisers.",
    "lossless": "Classical machines on a lossless network at flat voltage. The dispatch, the loads "
    "and the shunts play no part, and there are no exciters, governors or stabilisers.",
}
_NO_LOADING = 'The lossless model does not depend on loading. Use network="ac".'


@dataclass(frozen=True, eq=False, repr=False)
class SwingModel(StoresFields, Result):
    """A grid's electromechanical dynamics, as `swing_model` returns them.

    Attributes
    ----------
    system : control.StateSpace
        Inputs ``P_<bus>``: active power injected at each terminal, in per unit of the case's
        base. Outputs ``f_<bus>``: each terminal's frequency deviation, in per unit. States:
        ``angle_<bus>`` in radians from the island's centre of inertia, for all but the heaviest
        machine of each island, then ``speed_<bus>`` in per unit for every machine.
    case : Case
        The case that was modelled.
    network : str
        ``"ac"`` or ``"lossless"``.
    terminals : ndarray of int
        The bus number of each input and output.
    terminal_islands : ndarray of int
        The synchronous island of each terminal, counted from 0.
    machines : Machines
        The machines that swing. Infinite buses and sources without inertia are not among them.
    speeds : ndarray of int
        The position of each machine's speed among the states.
    weight : ndarray
        A state weight: ``x' weight x`` is the inertia-weighted mean square angle in rad². With
        several islands it also counts their speeds relative to one another.
    disturbance : ndarray
        One column for each machine: the state just after an impulse of power at its rotor. The
        impulse is 1 pu·s for a machine of the system's base, and grows with the square root of
        the rating, as the sum of independent disturbances does.
    assumptions : tuple of str
        All that was assumed, in plain sentences.
    """

    system: control.StateSpace
    case: Case
    network: str
    terminals: Indices
    terminal_islands: Indices
    machines: Machines
    speeds: Indices
    weight: Matrix
    disturbance: Matrix
    assumptions: tuple[str, ...]
    _grid: NetworkLinearization = field(kw_only=True)
    _rotors: Rotors = field(kw_only=True)
    _own_frequency: Vector = field(kw_only=True)

    @property
    def kind(self) -> str:
        """``"classical"``."""
        return "classical"

    @property
    def substitutions(self) -> tuple[str, ...]:
        """Which of the .dyr file's models this one leaves out, in plain sentences."""
        return dropped_by_classical(self.case)

    @property
    def energised(self) -> EnergisedNetwork:
        """The part of the case that is modelled."""
        return self._grid.network

    @cached_property
    def linear(self) -> LinearGrid:
        """The same states as `system`, with the terminals' voltage angles as the outputs."""
        return self._linear(self._grid.coupling(1.0, None))

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.weight)

    @property
    def direct(self) -> Matrix:
        """The step in each terminal's angle, in radians, for a per-unit injection at each."""
        return self.linear.D

    def linearize(self, loading: float = 1.0, outage: int | None = None) -> LinearGrid:
        """Linearise the grid in another condition.

        Parameters
        ----------
        loading : float
            The factor on all load and generation.
        outage : int, optional
            The open branch, as a row of ``energised.branch``.

        Returns
        -------
        LinearGrid
            With the states and terminals of `linear`.
        """
        loading, outage = as_condition(self.energised, loading, outage)
        if loading == 1 and outage is None:
            return self.linear
        if loading != 1 and self.network == "lossless":
            raise ModelError(_NO_LOADING)
        return self._linear(self._grid.coupling(loading, outage))

    def residues(
        self,
        band: tuple[float, float] = (0.0, np.inf),
        *,
        band_hz: tuple[float, float] | None = None,
    ) -> ModalResidues:
        """Find the modes, with their shapes and their residues at the terminals.

        Parameters
        ----------
        band, band_hz : (float, float)
            Two names for the frequencies to keep, in Hz.

        Returns
        -------
        ModalResidues
            The modes, the least damped first.
        """
        return self.linear.residues(band if band_hz is None else band_hz)

    def modes(
        self,
        A: ArrayLike | control.StateSpace | None = None,
        *,
        band: tuple[float, float] = (0.0, np.inf),
        band_hz: tuple[float, float] | None = None,
    ) -> tuple[Mode, ...]:
        """Return the oscillatory modes, slowest first.

        Parameters
        ----------
        A : array_like or control.StateSpace, optional
            A closed loop or a sample, whose first states are this model's. By default, the model
            itself.
        band, band_hz : (float, float)
            Two names for the frequencies to keep, in Hz.

        Returns
        -------
        tuple of Mode
            One for each pair of complex eigenvalues.
        """
        return self._oscillations(self._speed_modes(A), band if band_hz is None else band_hz)

    def instability(self, A: ArrayLike | control.StateSpace | None = None) -> str | None:
        """Explain why the model is not stable: the mode, its machines and the way forward.

        Parameters
        ----------
        A : array_like or control.StateSpace, optional
            As for `modes`.

        Returns
        -------
        str or None
            None if every mode decays.
        """
        lossless = self.network == "lossless"
        return instability(self._speed_modes(A), self.machines, lossless=lossless)

    def sampler(
        self,
        *,
        inertia: float = 0.3,
        damping: float = 0.3,
        loading: float = 0.0,
        outages: float = 0.0,
        lines: ArrayLike | None = None,
    ) -> SwingSampler:
        """Return a function ``rng -> StateSpace`` that draws models with this one's signals.

        A condition whose power flow diverges is drawn again, so a guarantee covers only conditions
        that have an operating point. Unstable ones are kept. The function can be pickled, and its
        ``description`` states the distribution in words.

        Parameters
        ----------
        inertia, damping : float
            Each machine's H and D are uniform within this fraction, independently.
        loading : float
            All loads and all active generation scale by one factor, uniform within this fraction.
        outages : float
            The probability that one branch is open. A branch whose loss would split the grid
            never is, because that would change the states.
        lines : sequence of (int, int), optional
            The buses of the branches that may open; by default, all. Parallel circuits open one
            at a time.

        Returns
        -------
        callable
            It takes a seed or a ``numpy.random.Generator``.
        """
        loading = as_number(loading, "loading", at_least=0, below=1)
        outages = as_number(outages, "outages", at_least=0, at_most=1)
        if loading and self.network == "lossless":
            raise ModelError(_NO_LOADING)
        if lines is not None and not outages:
            raise ModelError("lines has no effect unless outages, their probability, is above 0.")
        return SwingSampler(
            (self.system.A, self.system.B, self.system.C),
            self._rotors.signals(self.machines.bus, self.terminals),
            self._grid,
            self._rotors,
            inertia=as_number(inertia, "inertia", at_least=0, below=1),
            damping=as_number(damping, "damping", at_least=0, at_most=1),
            loading=loading,
            outages=outages,
            lines=outage_candidates(self._grid.network, lines) if outages else np.zeros(0, int),
        )

    def _speed_modes(self, A: ArrayLike | control.StateSpace | None) -> SpeedModes:
        return SpeedModes.of(state_matrix(A, self.system.A), self.speeds)

    def _oscillations(self, found: SpeedModes, band: tuple[float, float]) -> tuple[Mode, ...]:
        return oscillations(
            found,
            as_band(band, unit="Hz"),
            self.machines,
            self._own_frequency,
            self._rotors.centers(),
        )

    def _shared_assumptions(self) -> list[str]:
        """Return the assumptions that a detailed model of the same case also makes."""
        generators, given = self._grid.generators, machine_data(self.case)
        own = {
            NETWORKS[self.network],
            *machine_assumptions(generators, given),
            *self.case.classical_notes,
        }
        return [sentence for sentence in self.assumptions if sentence not in own]

    def _linear(self, coupling: Coupling) -> LinearGrid:
        rotors = self._rotors
        A, B, _ = rotors.matrices(coupling)
        by_angle = coupling.frequency_divider[:, rotors.swinging] @ rotors.lift
        rotation = rotors.rotation()
        held = self.energised.island.max() + 1 - len(rotation)  # islands of infinite buses alone
        return LinearGrid(
            A,
            B,
            np.pad(by_angle, ((0, 0), (0, len(self.speeds)))),
            coupling.direct,
            np.pad(rotation, ((0, held), (0, 0))),
            self.terminals,
            self.terminal_islands,
            self.speeds,
            tuple(self.system.state_labels),
            self.case.base_mva,
        )

    def __repr__(self) -> str:
        sizes: dict[str, Sized] = {
            "machine": self.machines,
            "state": self.weight,
            "terminal": self.terminals,
        }
        listed = ", ".join(counted(len(items), noun) for noun, items in sizes.items())
        return f"SwingModel({self.case.name!r}, {self.network}, {listed})"
