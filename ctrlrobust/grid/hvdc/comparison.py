"""The grid without and with its links: its modes, and its response to a disturbance."""

from collections.abc import Sequence
from dataclasses import dataclass

import control
import numpy as np

from ctrlrobust.grid.hvdc.criterion import NOTICEABLE
from ctrlrobust.grid.hvdc.gramian import stable_part
from ctrlrobust.grid.model import GridModel
from ctrlrobust.grid.modes import Mode
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.spectrum import damping_ratios
from ctrlrobust.linalg.types import ComplexArray, Matrix, Vector
from ctrlrobust.runtime.results import Result

# The disturbance is this fraction of a machine's rating for this many seconds, taken as an impulse.
PULSE_POWER, PULSE_SECONDS = 0.5, 0.1


@dataclass(frozen=True, eq=False, repr=False)
class ModeShift(Result):
    """What the links do to one mode of the nominal grid.

    Attributes
    ----------
    before : Mode
        The mode without the links.
    eigenvalue : complex
        The eigenvalue of the closed loop that has the most in common with it.
    frequency, damping : float
        That eigenvalue's frequency in Hz and its damping ratio: 0 and 1 if it no longer swings.
    least_damping, least_frequency : float or None
        The mode's least damping ratio with the links, over the range of their delay, and its
        frequency in Hz at that delay.
    """

    before: Mode
    eigenvalue: complex
    frequency: float
    damping: float
    least_damping: float | None = None
    least_frequency: float | None = None

    @property
    def _after(self) -> tuple[float, float]:
        """The frequency and the damping that tables and figures show: those of the worst delay."""
        frequency = self.frequency if self.least_frequency is None else self.least_frequency
        return frequency, self.damping if self.least_damping is None else self.least_damping

    @property
    def worse(self) -> bool:
        """Whether the links lower its damping ratio by more than 0.003, at some delay."""
        return self._after[1] < self.before.damping - NOTICEABLE

    def __repr__(self) -> str:
        damping = f"{self.before.damping:.2%} to {self.damping:.2%}"
        return f"ModeShift({self.before.frequency:.3f} Hz, damping {damping})"


def mode_shifts(
    modes: Sequence[Mode], paired: ComplexArray, at_worst_delay: int
) -> tuple[ModeShift, ...]:
    """Describe the modes, given the pole that each becomes: a row for each delay."""
    ratios, hertz = damping_ratios(paired), paired.imag / (2 * np.pi)
    return tuple(
        ModeShift(
            mode,
            complex(paired[at_worst_delay, k]),
            float(hertz[at_worst_delay, k]),
            float(ratios[at_worst_delay, k]),
            float(ratios[least, k]),
            float(hertz[least, k]),
        )
        for k, (mode, least) in enumerate(zip(modes, ratios.argmin(axis=0), strict=True))
    )


def pulse_responses(model: GridModel, closed: Matrix, times: Vector) -> tuple[int, Vector, Vector]:
    """Kick the machine that disturbs the grid most; return its bus and its speed before and after.

    The speed is in Hz, relative to the inertia-weighted mean of all machines that swing.
    """
    machines, A = model.machines, model.linear.A
    kicks = PULSE_POWER * PULSE_SECONDS / (2 * machines.H)
    starts = np.eye(len(A))[:, model.speeds] * kicks
    decaying, impulses, weight = stable_part(A, starts, model.weight)
    energy = np.sum(impulses * (Lyapunov(decaying).observability(weight) @ impulses), axis=0)
    worst = int(energy.argmax())
    inertia = machines.H * machines.rating
    relative = -inertia / inertia.sum() * (len(machines) > 1)
    relative[worst] += 1

    def response(M: Matrix) -> Vector:
        start, speed = np.zeros((2, len(M)))
        start[model.speeds[worst]] = kicks[worst]
        speed[model.speeds] = model.case.frequency * relative
        system = control.ss(M, start, speed, 0, 0)
        return np.asarray(control.initial_response(system, times, start).y.ravel())

    return int(machines.bus[worst]), response(A), response(closed)
