"""Build the classical swing model of a case."""

from collections import Counter

import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import as_choice, as_vector
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.case import Case, MachineData, machine_data
from ctrlrobust.grid.classical.coupling import Coupling, ac_coupling, lossless_coupling
from ctrlrobust.grid.classical.model import NETWORKS, SwingModel
from ctrlrobust.grid.classical.rotors import Rotors, grid_system
from ctrlrobust.grid.classical.sampler import NetworkLinearization
from ctrlrobust.grid.machines import complete_machines, machine_assumptions, nameplate
from ctrlrobust.grid.network import EnergisedNetwork, energised_network
from ctrlrobust.grid.powerflow import operating_point
from ctrlrobust.grid.readers.load import CaseSource, load_case
from ctrlrobust.grid.wording import named
from ctrlrobust.linalg.types import Indices
from ctrlrobust.runtime.limits import require_memory


def swing_model(
    case: CaseSource, *, network: str = "ac", terminals: ArrayLike | None = None
) -> SwingModel:
    """Build the classical swing model of a grid.

    Each machine is a constant voltage behind its transient reactance, with
    ``δ' = 2πf Δω`` and ``2H Δω' = -ΔPe - D Δω``. No eigenvalue is computed, so the model may be
    unstable; `SwingModel.instability` says why.

    Parameters
    ----------
    case : Case
        The grid, or anything that `load_case` reads.
    network : {"ac", "lossless"}
        Linearise about the AC power flow, or about flat voltages on a network of reactances,
        which needs no operating point.
    terminals : sequence of int, optional
        The buses at which power is injected and frequency is measured. By default, every bus
        with a machine in service, in ascending order.

    Returns
    -------
    SwingModel
        Its ``system`` is the python-control model. Read its ``assumptions`` first.

    Raises
    ------
    ModelError
        If the power flow diverges, no machine swings, or a terminal is not an energised bus.

    Examples
    --------
    >>> model = swing_model("case9")
    >>> model.system.input_labels
    ['P_1', 'P_2', 'P_3']
    >>> model.system.state_labels
    ['angle_1', 'angle_3', 'speed_1', 'speed_2', 'speed_3']
    """
    network = as_choice(network, "network", NETWORKS)
    case = load_case(case)
    given = machine_data(case)
    grid, coupling, notes = _linearize(case, given, network, terminals)
    sources = grid.generators[grid.network.synchronous]
    rotors = Rotors.of(sources, case.base_mva, case.frequency)
    machines = sources[rotors.swinging]
    buses = grid.network.numbers[grid.terminals]

    disturbance = np.zeros((rotors.speeds[-1] + 1, len(machines)))
    np.fill_diagonal(
        disturbance[rotors.speeds[0] :], np.sqrt(machines.rating / case.base_mva) / rotors.inertia
    )
    return SwingModel(
        system=grid_system(*rotors.matrices(coupling), rotors.signals(machines.bus, buses)),
        case=case,
        network=network,
        terminals=buses,
        terminal_islands=grid.network.island[grid.terminals],
        machines=machines,
        speeds=rotors.speeds,
        weight=rotors.weight(),
        disturbance=disturbance,
        assumptions=(
            NETWORKS[network],
            *machine_assumptions(grid.generators, given),
            *case.notes,
            *grid.network.notes,
            *notes,
        ),
        _grid=grid,
        _rotors=rotors,
        _own_frequency=rotors.own_frequency(coupling, machines.bus),
    )


def _linearize(
    case: Case, given: MachineData, model: str, terminals: ArrayLike | None
) -> tuple[NetworkLinearization, Coupling, tuple[str, ...]]:
    """Linearise the nominal network, and say what its power flow assumed."""
    network = energised_network(case)
    if np.isinf(given.H[network.gen_rows[network.synchronous]]).all():
        raise ModelError(f"Every machine of {case.name} is an infinite bus, so nothing swings.")
    positions = _terminal_positions(case, network, terminals)
    order = 2 * len(network.gen) + len(positions)
    require_memory(
        24 * order**2,
        f"A swing model with {len(network.gen)} machines and {len(positions)} terminals",
        "List fewer terminals, or give small machines H = 0 to net them against the load.",
    )
    size = nameplate(network, given)
    if model == "lossless":
        generators = complete_machines(network, given, None)
        grid = NetworkLinearization(network, generators, size, positions, None)
        return grid, lossless_coupling(network, generators, positions), ()

    network, point = operating_point(network)
    output = point.outputs(network, size)
    generators = complete_machines(network, given, output)
    coupling = ac_coupling(network, generators, positions, point.voltage, output)
    return (
        NetworkLinearization(network, generators, size, positions, point.voltage),
        coupling,
        point.notes,
    )


def _terminal_positions(
    case: Case, network: EnergisedNetwork, terminals: ArrayLike | None
) -> Indices:
    if terminals is None:
        buses = np.unique(network.numbers[network.gen_bus[network.synchronous]]).tolist()
    else:
        buses = as_vector(terminals, "terminals").tolist()
        case.rows(buses)
    if not buses:
        raise ModelError("terminals is empty. List at least one bus, or leave it out.")
    if repeated := [bus for bus, count in Counter(buses).items() if count > 1]:
        raise ModelError(f"terminals lists {named('bus', repeated)} more than once.")
    position = {bus: index for index, bus in enumerate(network.numbers.tolist())}
    if dead := [bus for bus in buses if bus not in position]:
        raise ModelError(
            f"No terminal can be at {named('bus', dead)}: out of service, or in an island "
            "without a machine."
        )
    return np.array([position[bus] for bus in buses])
