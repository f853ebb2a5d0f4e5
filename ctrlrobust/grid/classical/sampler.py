"""Random swing models: uncertain inertia, damping, loading and line outages."""

from dataclasses import dataclass
from typing import NamedTuple

import control
import numpy as np

from ctrlrobust.checks import Seed, as_rng
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.classical.coupling import Coupling, ac_coupling, lossless_coupling
from ctrlrobust.grid.classical.rotors import Rotors, grid_system
from ctrlrobust.grid.machines import Machines
from ctrlrobust.grid.network import EnergisedNetwork
from ctrlrobust.grid.powerflow import NoOperatingPoint, solve_power_flow
from ctrlrobust.grid.wording import counted
from ctrlrobust.linalg.types import ComplexArray, Indices, Matrix, Vector

_DRAWS = 20  # a sampler gives up after this many conditions in a row without a power flow


class SteadyState(NamedTuple):
    """A network, with its bus voltages and each generator's complex power, in per unit."""

    network: EnergisedNetwork
    voltage: ComplexArray
    output: ComplexArray


@dataclass(frozen=True, eq=False)
class NetworkLinearization:
    """All that it takes to linearise a model's network again in another condition."""

    network: EnergisedNetwork
    generators: Machines
    size: Vector  # by which generators on one bus share its output
    terminals: Indices  # positions in the network
    voltage: ComplexArray | None  # of the nominal power flow; None in the lossless model

    def steady_state(self, loading: float = 1.0, outage: int | None = None) -> SteadyState:
        """Solve the power flow with load and generation scaled, and perhaps one branch open."""
        network = self.network.under(loading, outage)
        point = solve_power_flow(network, self.voltage)
        return SteadyState(network, point.voltage, point.outputs(network, self.size))

    def coupling(self, loading: float, outage: int | None) -> Coupling:
        """Linearise with load and generation scaled by ``loading`` and one branch open."""
        if self.voltage is None:
            network = self.network.under(loading, outage)
            return lossless_coupling(network, self.generators, self.terminals)
        network, voltage, output = self.steady_state(loading, outage)
        return ac_coupling(network, self.generators, self.terminals, voltage, output)


@dataclass(frozen=True, eq=False, repr=False)
class SwingSampler:
    """A function from a random generator to a swing model; see `SwingModel.sampler`."""

    # A StateSpace cannot be pickled, so its matrices and names are kept instead.
    nominal: tuple[Matrix, Matrix, Matrix]
    signals: dict[str, list[str]]
    grid: NetworkLinearization
    rotors: Rotors
    inertia: float
    damping: float
    loading: float
    outages: float
    lines: Indices

    def __call__(self, rng: Seed = None) -> control.StateSpace:
        """Draw one model."""
        rng = as_rng(rng)
        coupling = self._draw_network(rng)
        speeds = self.rotors.speeds
        A, B, C = map(np.copy, self.nominal) if coupling is None else self.rotors.matrices(coupling)
        inertia = 1 + self.inertia * rng.uniform(-1, 1, (len(speeds), 1))
        A[speeds, speeds] *= 1 + self.damping * rng.uniform(-1, 1, len(speeds))
        A[speeds[0] :] /= inertia
        B[speeds[0] :] /= inertia
        return grid_system(A, B, C, self.signals)

    @property
    def description(self) -> str:
        """The distribution that is sampled, in plain sentences."""
        sentences = [
            f"Each machine's inertia is uniform within ±{100 * self.inertia:g}% and its damping "
            f"within ±{100 * self.damping:g}%, all independently."
        ]
        if self.loading:
            sentences.append(
                f"Load and generation scale together, uniformly within ±{100 * self.loading:g}%."
            )
        if self.outages:
            sentences.append(
                f"With probability {self.outages:g}, one of {counted(len(self.lines), 'branch')} "
                "is open; a branch whose loss would split the grid never is."
            )
        if (self.loading or self.outages) and self.grid.voltage is not None:
            sentences.append("Conditions without a power-flow solution are not covered.")
        return " ".join(sentences)

    def _draw_network(self, rng: np.random.Generator) -> Coupling | None:
        """Draw a condition that has an operating point; None stands for the nominal one."""
        for _ in range(_DRAWS):
            loading = 1 + self.loading * rng.uniform(-1, 1)
            outage = int(rng.choice(self.lines)) if rng.random() < self.outages else None
            if loading == 1 and outage is None:
                return None
            try:
                return self.grid.coupling(loading, outage)
            except NoOperatingPoint:
                continue
        raise ModelError(
            f"The power flow of {self.grid.network.name} diverged in {_DRAWS} sampled conditions "
            "in a row. Lower loading, list other lines, or use the lossless model."
        )

    def __repr__(self) -> str:
        return (
            f"SwingSampler(inertia={self.inertia:g}, damping={self.damping:g}, "
            f"loading={self.loading:g}, outages={self.outages:g})"
        )
