"""A grid with the machines and controls of its .dyr file, linearised by ANDES."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import control
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import eig

from ctrlrobust.checks import as_band, as_choice
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.case import Case
from ctrlrobust.grid.classical.model import SwingModel
from ctrlrobust.grid.classical.swing import swing_model
from ctrlrobust.grid.detailed.assembly import NotInitialised
from ctrlrobust.grid.detailed.blame import blame_devices
from ctrlrobust.grid.detailed.descriptor import Descriptor
from ctrlrobust.grid.detailed.devices import LOAD_MODELS, WiredGrid
from ctrlrobust.grid.detailed.weakest import Eigenvectors, growing_eigenvectors, weak_eigenvectors
from ctrlrobust.grid.linear import NEGLIGIBLE, LinearGrid, ModalResidues, modal_residues
from ctrlrobust.grid.machines import Machines
from ctrlrobust.grid.modes import Mode, SpeedModes, least_stable, state_matrix
from ctrlrobust.grid.network import EnergisedNetwork
from ctrlrobust.grid.outages import as_condition
from ctrlrobust.grid.readers.load import CaseSource, load_case
from ctrlrobust.grid.wording import counted
from ctrlrobust.linalg.types import Indices, Matrix
from ctrlrobust.runtime.limits import require_memory
from ctrlrobust.runtime.results import Result, Table
from ctrlrobust.runtime.storage import StoresFields

# Above this many states, the sparse search for the weak modes is faster than finding all modes.
_DENSE_ORDER = 1500


@dataclass(frozen=True, eq=False, repr=False)
class DetailedModel(StoresFields, Result):
    """A grid's dynamics with exciters, governors, stabilisers and inverters; see `detailed_model`.

    Attributes
    ----------
    case : Case
        The case that was modelled.
    loads : (str, str)
        What the active and the reactive loads keep constant, or ``"file"`` where they follow
        the case's own records.
    substitutions : tuple of str
        How the devices differ from the .dyr file, and which were left out, with their sizes.
    assumptions : tuple of str
        All else that was assumed, in plain sentences.
    turbines : str
        What the output of a turbine is taken for.
    """

    case: Case
    loads: tuple[str, str]
    substitutions: tuple[str, ...]
    assumptions: tuple[str, ...]
    turbines: str = "torque"
    _classical: SwingModel = field(kw_only=True)  # has the same machines and operating point
    _equations: Descriptor = field(kw_only=True)

    @property
    def kind(self) -> str:
        """``"detailed"``."""
        return "detailed"

    @property
    def terminals(self) -> Indices:
        """The bus number of each input and output."""
        return self._classical.terminals

    @property
    def terminal_islands(self) -> Indices:
        """The synchronous island of each terminal, counted from 0."""
        return self._classical.terminal_islands

    @property
    def machines(self) -> Machines:
        """The synchronous machines that swing."""
        return self._classical.machines

    @property
    def energised(self) -> EnergisedNetwork:
        """The part of the case that is modelled."""
        return self._classical.energised

    @cached_property
    def system(self) -> control.StateSpace:
        """From the power ``P_<bus>`` injected at each terminal, in per unit, to ``angle_<bus>``.

        The angles are in radians, and the feedthrough is the step that an injection gives them.
        The last states are the islands' reference angles, each with a pole at zero.
        """
        return self._linear(self._equations).system()

    @cached_property
    def linear(self) -> LinearGrid:
        """As `system`, without the free rotation and the states that do not act on the grid."""
        return self._linear(self._observable)

    @property
    def order(self) -> int:
        """The number of states of `linear`."""
        return len(self._states)

    @cached_property
    def direct(self) -> Matrix:
        """The step in each terminal's angle, in radians, for a per-unit injection at each."""
        return self._observable.direct(self.energised, self._classical._grid.terminals)

    @property
    def speeds(self) -> Indices:
        """The position of each machine's speed among the states of `linear`."""
        return np.searchsorted(self._states, self._observable.speeds)

    @cached_property
    def weight(self) -> Matrix:
        """A weight on the states of `linear`: the inertia-weighted mean square rotor angle."""
        rotors, variables = self._classical._rotors, self._observable
        pick = sparse.identity(len(variables.E), format="csr")[:, self._states]
        from_center = (np.eye(len(self.machines)) - rotors.centers())[rotors.angles]
        classical = sparse.vstack(
            [sparse.csr_matrix(from_center) @ pick[variables.angles], pick[variables.speeds]]
        )
        return classical.T @ (classical.T @ self._classical.weight).T

    @cached_property
    def disturbance(self) -> Matrix:
        """A column for each machine: the state of `linear` after an impulse at its rotor."""
        impulses = np.zeros((self.order, len(self.machines)))
        impulses[self.speeds] = self._classical.disturbance[self._classical.speeds]
        return impulses

    def linearize(self, loading: float = 1.0, outage: int | None = None) -> LinearGrid:
        """Initialise and linearise the grid in another condition.

        Parameters
        ----------
        loading : float
            The factor on all load and generation.
        outage : int, optional
            The open branch, as a row of ``energised.branch``.

        Returns
        -------
        LinearGrid
            With the terminals of `linear`, and with its states first. More follow where a control
            is idle in the case's own condition, but not in this one.

        Raises
        ------
        ModelError
            If the power flow diverges, or a device has no steady state.
        """
        loading, outage = as_condition(self.energised, loading, outage)
        if loading == 1 and outage is None:
            return self.linear
        wiring = _wired(self._classical, self.loads, self.turbines, loading, outage)
        drawn = {device.diagram.name for device in wiring.devices}
        if lost := {
            each.record.model for each in self._wiring.devices if each.diagram.name not in drawn
        }:
            raise NotInitialised(
                f"In this condition of {self.case.name}, a device has no steady state: "
                f"{', '.join(sorted(lost))}."
            )
        equations = Descriptor.of(wiring, self.machines)
        return self._linear(equations.observable())._with_first_states(self._state_names)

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
            The frequencies to keep, in Hz. These are two names for one thing.

        Returns
        -------
        ModalResidues
            The modes, the least damped first. With more than 1500 states they come from the
            sparse equations, and are those from 0.1 to 3 Hz with a damping ratio within ±15%.
        """
        band = band if band_hz is None else band_hz
        if self.order <= _DENSE_ORDER:
            return self.linear.residues(band)
        values, left, right = self._weak_modes(band)
        buses = self._observable.buses[self._classical._grid.terminals]
        return modal_residues(
            values,
            self.terminals,
            rates=(values * right[buses]).T,
            excitation=-left[buses].T / self.case.base_mva,
            speeds=right[self._observable.speeds].T,
        )

    def modes(
        self,
        A: ArrayLike | control.StateSpace | None = None,
        *,
        band: tuple[float, float] = (0.0, np.inf),
        band_hz: tuple[float, float] | None = None,
    ) -> tuple[Mode, ...]:
        """Return the oscillatory modes, those of the controls included, slowest first.

        Parameters
        ----------
        A : array_like or control.StateSpace, optional
            A closed loop or a sample, whose first states are those of `linear`. By default, the
            model itself; of a large one, only the modes that `residues` finds.
        band, band_hz : (float, float)
            The frequencies to keep, in Hz. These are two names for one thing.

        Returns
        -------
        tuple of Mode
            One for each pair of complex eigenvalues.
        """
        band = band if band_hz is None else band_hz
        return self._classical._oscillations(self._speed_modes(A, band), band)

    def instability(self, A: ArrayLike | control.StateSpace | None = None) -> str | None:
        """Name the least stable mode, and its machines or the other devices that it lives in.

        Parameters
        ----------
        A : array_like or control.StateSpace, optional
            As for `modes`.

        Returns
        -------
        str or None
            None if no mode grows. With more than 1500 states and no ``A``, the weak swings are
            searched in full, and other growing modes by an iteration that can miss a slow one.
        """
        if A is not None or self.order <= _DENSE_ORDER:
            values, left, right = eig(state_matrix(A, self.linear.A), left=True)
            names, speeds = self._state_names, self.speeds
        else:
            equations = self._observable
            found = zip(
                self._weak_modes((0.0, np.inf)), growing_eigenvectors(equations), strict=True
            )
            values, left, right = map(np.hstack, found)
            left, names, speeds = (
                equations.E[:, None] * left,
                tuple(equations.names),
                equations.speeds,
            )
        if not (values.real > NEGLIGIBLE).any():
            return None
        worst = values.real.argmax()
        return blame_devices(
            values[worst], abs(left[:, worst] * right[:, worst]), names
        ) or least_stable(SpeedModes.from_vectors(values, left, right, speeds), self.machines)

    @cached_property
    def _wiring(self) -> WiredGrid:
        return _wired(self._classical, self.loads, self.turbines)

    @cached_property
    def _observable(self) -> Descriptor:
        return self._equations.observable()

    @cached_property
    def _references(self) -> Indices:
        """For each island, the machine whose angle is no state, or -1."""
        rotors = self._classical._rotors
        heaviest = np.setdiff1d(np.arange(len(self.machines)), rotors.angles)
        references = np.full(self.energised.island.max() + 1, -1)
        references[rotors.island[heaviest]] = heaviest
        return references

    @cached_property
    def _states(self) -> Indices:
        """The variable of the observable equations that each state of `linear` is."""
        references = self._references[self._references >= 0]
        return np.setdiff1d(self._observable.states, self._observable.angles[references])

    @property
    def _state_names(self) -> tuple[str, ...]:
        return tuple(self._observable.names[self._states])

    @cached_property
    def _searched(self) -> dict[tuple[float, float], Eigenvectors]:
        return {}

    def _weak_modes(self, band: tuple[float, float]) -> Eigenvectors:
        if (key := as_band(band, unit="Hz")) not in self._searched:
            self._searched[key] = weak_eigenvectors(self._observable, key)
        return self._searched[key]

    def _speed_modes(
        self, A: ArrayLike | control.StateSpace | None, band: tuple[float, float]
    ) -> SpeedModes:
        if A is not None or self.order <= _DENSE_ORDER:
            return SpeedModes.of(state_matrix(A, self.linear.A), self.speeds)
        values, left, right = self._weak_modes(band)
        equations = self._observable
        return SpeedModes.from_vectors(values, equations.E[:, None] * left, right, equations.speeds)

    def _linear(self, equations: Descriptor) -> LinearGrid:
        order = len(equations.states) + len(self.terminals)
        require_memory(
            24 * order**2,
            f"A dense model with {len(equations.states)} states",
            "Its modes and residues need only the sparse equations.",
        )
        terminals = self._classical._grid.terminals
        return equations.linear(self.energised, terminals, self.machines.island, self._references)

    def __repr__(self) -> str:
        sizes = {
            "machine": len(self.machines),
            "state": self.order,
            "terminal": len(self.terminals),
        }
        listed = ", ".join(counted(count, noun) for noun, count in sizes.items())
        return f"DetailedModel({self.case.name!r}, {listed})"

    def _table(self) -> Table:
        rows = [
            ("machines", len(self.machines)),
            ("states", self.order),
            ("terminals", len(self.terminals)),
            *(("substitution", sentence) for sentence in self.substitutions),
        ]
        return Table(f"Detailed model of {self.case.name}", rows)


def detailed_model(
    case: CaseSource,
    *,
    terminals: ArrayLike | None = None,
    loads: str | Sequence[str] = "file",
    turbines: Literal["torque", "power"] = "torque",
) -> DetailedModel:
    """Linearise the machines, exciters, governors, stabilisers and inverters of a .dyr file.

    The devices follow PSS/E's block diagrams, and the operating point is that of `swing_model`. A
    record that cannot be modelled is left out, for that unit alone: see
    `DetailedModel.substitutions`. Values of H, D, ra and the rating that were given to
    `load_case` replace the file's. A given xd' applies only to classical machines.

    Parameters
    ----------
    case : Case
        A PSS/E case, loaded with its ``dynamics``.
    terminals : sequence of int, optional
        The buses at which power is injected and the angle is measured. By default, every bus
        with a machine in service, in ascending order.
    loads : {"file", "impedance", "current", "power"}, or a pair of them
        What the loads keep constant as the voltage moves. A pair is for the active and the
        reactive load. "file" follows the .dyr file's IEEL records and the case's loads of constant
        current, and is an impedance for all other load.
    turbines : {"torque", "power"}
        What the output of a turbine is taken for. "torque" is the textbook swing equation. "power"
        divides by the speed, as PSS/E does, which gives a swing about half a point more damping.

    Returns
    -------
    DetailedModel
        Its ``system`` is the python-control model. Read its ``substitutions`` first.

    Raises
    ------
    ModelError
        If the case has no .dyr file, or the power flow diverges.
    MissingExtraError
        Without the ``andes`` extra.
    """
    kinds = as_loads(loads)
    as_choice(turbines, "turbines", ("torque", "power"))
    case = load_case(case)
    if not case.dynamics:
        raise ModelError(
            f"{case.name} has no dynamic models. Load a .raw file with dynamics=, the path of its "
            ".dyr file, or use the classical model."
        )
    classical = swing_model(case, terminals=terminals)
    wiring = _wired(classical, kinds, turbines)
    if not wiring.stated_loads:
        kinds = as_loads(["impedance" if kind == "file" else kind for kind in kinds])
    return DetailedModel(
        case,
        kinds,
        wiring.substitutions(),
        (*wiring.assumptions(), *classical._shared_assumptions()),
        turbines,
        _classical=classical,
        _equations=Descriptor.of(wiring, classical.machines),
    )


def _wired(
    classical: SwingModel,
    loads: tuple[str, str],
    turbines: str,
    loading: float = 1.0,
    outage: int | None = None,
) -> WiredGrid:
    grid = classical._grid
    return WiredGrid(
        classical.case,
        grid.generators,
        grid.steady_state(loading, outage),
        loads,
        turbines,
        loading,
    )


def as_loads(loads: str | Sequence[str]) -> tuple[str, str]:
    """Check the load model, and return it for the active and for the reactive load."""
    pair = loads if isinstance(loads, tuple | list) and len(loads) == 2 else (loads, loads)
    return as_choice(pair[0], "loads", LOAD_MODELS), as_choice(pair[1], "loads", LOAD_MODELS)
