"""What a study needs of a grid model, be it classical or detailed."""

from typing import Protocol

import control
import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.grid.case import Case
from ctrlrobust.grid.linear import LinearGrid, ModalResidues
from ctrlrobust.grid.machines import Machines
from ctrlrobust.grid.modes import Mode
from ctrlrobust.grid.network import EnergisedNetwork
from ctrlrobust.linalg.types import Indices, Matrix


class GridModel(Protocol):
    """A grid's linear dynamics, and the means to linearise it again in another condition.

    `SwingModel` and `DetailedModel` are the two kinds. All positions of states refer to `linear`.
    """

    @property
    def kind(self) -> str:
        """``"classical"`` or ``"detailed"``."""

    @property
    def case(self) -> Case:
        """The case that was modelled."""

    @property
    def terminals(self) -> Indices:
        """The buses at which power can be injected and frequency measured."""

    @property
    def terminal_islands(self) -> Indices:
        """The synchronous island of each terminal, counted from 0."""

    @property
    def machines(self) -> Machines:
        """The machines that swing."""

    @property
    def speeds(self) -> Indices:
        """The position of each machine's speed among the states."""

    @property
    def weight(self) -> Matrix:
        """A state weight: ``x' weight x`` is the inertia-weighted mean square rotor angle."""

    @property
    def disturbance(self) -> Matrix:
        """A column for each machine: the state just after an impulse of power at its rotor."""

    @property
    def assumptions(self) -> tuple[str, ...]:
        """All that was assumed, in plain sentences."""

    @property
    def substitutions(self) -> tuple[str, ...]:
        """Which of the .dyr file's models were replaced or left out, in plain sentences."""

    @property
    def system(self) -> control.StateSpace:
        """The model for python-control, from the power injected at the terminals."""

    @property
    def linear(self) -> LinearGrid:
        """The dynamics at the case's own operating point."""

    @property
    def order(self) -> int:
        """The number of states of `linear`, which is known without building it."""

    @property
    def direct(self) -> Matrix:
        """``linear.D``, likewise."""

    @property
    def energised(self) -> EnergisedNetwork:
        """The part of the case that is modelled; an outage is a row of its ``branch``."""

    def linearize(self, loading: float = 1.0, outage: int | None = None) -> LinearGrid:
        """Linearise at another loading or with a branch open, or raise NoOperatingPoint."""

    def residues(self, band: tuple[float, float] = (0.0, np.inf)) -> ModalResidues:
        """Return the modes in a band of Hz, with their shapes and residues at all terminals."""

    def modes(
        self,
        A: ArrayLike | control.StateSpace | None = None,
        *,
        band: tuple[float, float] = (0.0, np.inf),
    ) -> tuple[Mode, ...]:
        """Return the oscillations, of the model or of a closed loop whose first states are its."""

    def instability(self, A: ArrayLike | control.StateSpace | None = None) -> str | None:
        """Explain the least stable mode; None if every mode decays."""
