"""A link's measurement, delay and converter, and the plant that its controller sees.

A link takes the power ``P`` out of its first bus and puts it into the second::

    P = C(s) / (1 + lag s) * (f_from - exp(-delay s) f_to),    f = s angle / (2 pi (1 + pll s))

The plants here have the opposite difference as their output, so that ``u = -C(s) y`` closes them.
"""

import math
from dataclasses import dataclass

import control
import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import as_array, as_number, as_vector
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.linear import LinearGrid, ModalResidues, terminal_indices
from ctrlrobust.grid.links.feedback import Controllers, SystemMatrices, closed, diagonal_controller
from ctrlrobust.linalg.pade import pade
from ctrlrobust.linalg.types import ComplexArray, Indices, Vector
from ctrlrobust.models.systems import state_space

# With neither PLL nor converter lag the plant would differentiate its input. This lag, in seconds,
# keeps it proper and turns the phase at 1 Hz by 0.004 degrees.
_SHORTEST_LAG = 1e-5
_CYCLES_PER_ORDER = 0.25  # each order of a Padé approximation follows a further quarter turn
_PADE_ORDERS = (3, 12)


@dataclass(frozen=True)
class LinkModel:
    """The dynamics that all links share. Times are in seconds, and any may be zero.

    Parameters
    ----------
    pll : float
        The time constant with which a terminal's frequency is measured.
    converter_lag : float
        The time constant with which the power follows its order.
    delay : (float, float)
        The range of the delay with which the far terminal's frequency arrives. One number is a
        delay that is known.
    pade_hz : float
        The frequency up to which a Pade approximation follows the delay's phase, to about a
        degree. A link's loop through its own bus angle can cross over at several hertz.
    """

    pll: float = 0.05
    converter_lag: float = 0.03
    delay: tuple[float, float] = (0.0, 0.1)
    pade_hz: float = 10.0

    def __post_init__(self) -> None:
        for name in ("pll", "converter_lag"):
            object.__setattr__(self, name, as_number(getattr(self, name), name, at_least=0))
        object.__setattr__(self, "pade_hz", as_number(self.pade_hz, "pade_hz", above=0))
        ends = as_array(self.delay, "delay").ravel().tolist()
        if len(ends) not in (1, 2) or not 0 <= ends[0] <= ends[-1]:
            raise ModelError(
                f"delay must be a time in seconds, or (low, high) with 0 <= low <= high, not "
                f"{self.delay}."
            )
        object.__setattr__(self, "delay", (float(ends[0]), float(ends[-1])))

    @property
    def description(self) -> str:
        """The link's equations, in plain sentences."""
        low, high = (f"{1000 * end:g}" for end in self.delay)
        return (
            f"Each link measures its terminals' frequencies through a PLL of {1000 * self.pll:g} "
            f"ms, receives the far one {low if low == high else f'{low} to {high}'} ms late, and "
            f"follows its power order with a lag of {1000 * self.converter_lag:g} ms. Its own "
            "effect on the bus angles is included. It has no losses and no reactive power."
        )

    def plant(
        self, grid: LinearGrid, pairs: ArrayLike, delay: ArrayLike | None = None
    ) -> control.StateSpace:
        """Return the plant on which the links' controllers close, by negative feedback.

        Parameters
        ----------
        grid : LinearGrid
            The grid, with the links' buses among its terminals.
        pairs : sequence of (int, int)
            The buses ``(from_bus, to_bus)`` of each link.
        delay : float or sequence of float, optional
            The delay of all links, or of each. By default, the longest in the range.

        Returns
        -------
        control.StateSpace
            From each link's power order ``P_<from>_<to>`` in MW to ``df_<from>_<to>``, which is
            ``exp(-delay s) f_to - f_from`` in Hz. The grid's states come first. All delays in the
            range give the same states.
        """
        pairs = as_pairs(pairs)
        delays = self._delays(delay, len(pairs))
        names = link_names(pairs)
        return state_space(
            *self._matrices(grid, pairs, delays),
            states=[*grid.states, *self._state_names(names, max(self.delay[1], delays.max()))],
            inputs=[f"P_{name}" for name in names],
            outputs=[f"df_{name}" for name in names],
        )

    def _state_names(self, links: list[str], longest_delay: float) -> list[str]:
        order = pade_order(longest_delay, self.pade_hz)
        return [
            *(f"converter_{name}" for name in links),
            *(f"delay_{name}_{k}" for name in links for k in range(order)),
            *(f"pll_{name}" for name in links if self.pll and self.converter_lag),
        ]

    def _matrices(self, grid: LinearGrid, pairs: Indices, delays: Vector) -> SystemMatrices:
        """Return `plant` without names or checks, for a delay of each link."""
        count, order = len(pairs), pade_order(max(self.delay[1], delays.max()), self.pade_hz)
        late, eye = SystemMatrices.diagonal(pade(delay, order) for delay in delays), np.eye(count)
        difference = SystemMatrices(
            late.A, np.hstack([0 * late.B, late.B]), late.C, np.hstack([-eye, late.D])
        )
        plant = self._rates(grid, pairs).then(difference)
        if self.pll and self.converter_lag:
            # Both terminals have the same PLL, so one filter on the difference stands for the two.
            return plant.then(SystemMatrices(-eye / self.pll, eye / self.pll, eye, 0 * eye))
        return plant

    def closed_loop(
        self,
        grid: LinearGrid,
        pairs: ArrayLike,
        controllers: Controllers,
        delay: ArrayLike | None = None,
    ) -> control.StateSpace:
        """Return the grid with its links in service.

        Parameters
        ----------
        grid, pairs, delay
            As for `plant`.
        controllers : sequence of control.LTI or float
            Each link's ``C(s)`` in MW/Hz.

        Returns
        -------
        control.StateSpace
            From an error ``error_<from>_<to>`` in each link's measurement, in Hz, to its power
            order ``P_<from>_<to>`` in MW. The states of `plant` come first.
        """
        plant = self.plant(grid, pairs, delay)
        controller = diagonal_controller(controllers, plant.ninputs)
        A, B, C, D = closed(plant, controller)
        orders = slice(plant.ninputs)
        return state_space(
            A,
            B,
            C[orders],
            D[orders],
            states=[*plant.state_labels, *(f"controller_{k}" for k in range(controller.nstates))],
            inputs=[name.replace("P_", "error_") for name in plant.input_labels],
            outputs=plant.input_labels,
        )

    def _delays(self, delay: ArrayLike | None, count: int) -> Vector:
        """Check the delay of all links, or of each, and return one for each."""
        delays = as_array(self.delay[1] if delay is None else delay, "delay")
        delays = as_vector(np.full(count, delays) if delays.ndim == 0 else delays, "delay", count)
        if delays.min() < 0:
            raise ModelError(f"delay must not be negative, but it is {delays.min():g}.")
        return delays

    def _rates(self, grid: LinearGrid, pairs: Indices) -> SystemMatrices:
        """Return the system from the orders in MW to every ``f_from``, then every ``f_to``, in Hz.

        It has the converters' states and no PLL. Where the converter has no lag, the PLL's takes
        its place, which gives the same loop.
        """
        count, ends = len(pairs), grid.at(pairs.T.ravel())
        injection = np.vstack([-np.eye(count), np.eye(count)]) / grid.base_mva
        follow = np.eye(count) / (self.converter_lag or self.pll or _SHORTEST_LAG)
        B, step = ends.B @ injection, ends.D @ injection @ follow
        return SystemMatrices(
            np.block([[grid.A, B], [np.zeros((count, len(B))), -follow]]),
            np.vstack([np.zeros_like(B), follow]),
            np.hstack([ends.rate, ends.C @ B - step]) / math.tau,
            step / math.tau,
        )

    def residues(
        self, modes: ModalResidues, pairs: ArrayLike, delay: float | None = None
    ) -> ComplexArray:
        """Return the residue of each candidate link's `plant` at each mode, with the exact delay.

        To first order, a controller ``C(s)`` on that link moves the mode by ``-residue * C(mode)``.

        Parameters
        ----------
        modes : ModalResidues
            The modes of the grid.
        pairs : sequence of (int, int)
            The buses ``(from_bus, to_bus)`` of each candidate.
        delay : float, optional
            By default, the longest in the range.

        Returns
        -------
        ndarray of complex
            A row for each mode and a column for each candidate, in Hz/MW per second.
        """
        near, far = terminal_indices(modes.terminals, as_pairs(pairs)).T
        s = modes.eigenvalues[:, None]
        late = np.exp(-(self.delay[1] if delay is None else delay) * s)
        seen = late * modes.observability[:, far] - modes.observability[:, near]
        excited = modes.controllability[:, far] - modes.controllability[:, near]
        return seen * excited / ((1 + self.pll * s) * (1 + self.converter_lag * s))


def pade_order(delay: float, hertz: float) -> int:
    """Return the order at which the phase of a delay is right to about a degree at a frequency."""
    if not delay:
        return 0
    least, most = _PADE_ORDERS
    return min(max(math.ceil(hertz * delay / _CYCLES_PER_ORDER) + 1, least), most)


def as_pairs(pairs: ArrayLike) -> Indices:
    """Check the buses ``(from_bus, to_bus)`` of some links."""
    ends = as_array(pairs, "pairs")
    if ends.ndim != 2 or ends.shape[1] != 2 or not len(ends) or (ends % 1).any():
        raise ModelError("pairs must hold two bus numbers for each link, such as [(1, 4)].")
    if (ends[:, 0] == ends[:, 1]).any():
        raise ModelError("A link must join two different buses.")
    return ends.astype(np.intp)


def link_names(pairs: Indices) -> list[str]:
    """Name the links by their buses; parallel ones are numbered from the second on."""
    plain = [f"{start}_{end}" for start, end in pairs.tolist()]
    repeats = [plain[:k].count(name) for k, name in enumerate(plain)]
    return [f"{name}_{n + 1}" if n else name for name, n in zip(plain, repeats, strict=True)]
