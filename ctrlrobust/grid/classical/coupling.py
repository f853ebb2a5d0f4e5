"""How the network couples the machines and the terminals, for small deviations.

Each machine is a voltage ``E`` of constant magnitude behind an admittance ``y``. With these
admittances and the loads on its diagonal, the network's matrix is sparse and invertible, and
its inverse ``Z`` between the buses of interest is the Kron reduction.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ctrlrobust.errors import ModelError
from ctrlrobust.grid.machines import Machines
from ctrlrobust.grid.network import JUMPER, EnergisedNetwork
from ctrlrobust.linalg.types import ComplexArray, Indices, Matrix

# Right-hand sides solved at once: few enough to stay in the cache.
_BATCH = 16


@dataclass(frozen=True, eq=False)
class Coupling:
    """The linearised network, in per unit on the system's base and in radians.

    With rotor angles ``δ`` and power ``u`` injected at the terminals, the machines deliver
    ``synchronising @ δ - injection_factors @ u``. With speeds ``ω``, the terminals see
    ``frequency_divider @ ω``, and their angles are ``frequency_divider @ δ + direct @ u``.
    """

    synchronising: Matrix
    injection_factors: Matrix
    frequency_divider: Matrix
    direct: Matrix


def ac_coupling(
    network: EnergisedNetwork,
    generators: Machines,
    terminals: Indices,
    voltage: ComplexArray,
    output: ComplexArray,
) -> Coupling:
    """Linearise about a power flow, with loads as impedances and DC lines at constant power."""
    sources = network.synchronous
    netted_load = network.load - network.total(np.where(sources, 0, output))
    Y = network.admittance + sparse.diags(np.conj(netted_load) / abs(voltage) ** 2)
    impedance = generators.ra + 1j * np.maximum(generators.xd, JUMPER)
    y = generators.rating / network.base_mva / impedance
    current = np.conj(output / voltage[network.gen_bus])
    return _linearize(network, Y, y, voltage, current, terminals, network.converters)


def lossless_coupling(
    network: EnergisedNetwork, generators: Machines, terminals: Indices
) -> Coupling:
    """Linearise a network of reactances about flat voltages, where no current flows."""
    y = generators.rating / network.base_mva / (1j * np.maximum(generators.xd, JUMPER))
    flat = np.ones(len(network.bus), complex)
    return _linearize(network, -1j * network.laplacian, y, flat, 0 * y, terminals, 0 * flat)


def _linearize(
    network: EnergisedNetwork,
    Y: sparse.csr_matrix,
    y: ComplexArray,
    voltage: ComplexArray,
    current: ComplexArray,
    terminals: Indices,
    converters: ComplexArray,
) -> Coupling:
    """Differentiate the air-gap powers ``Re(E conj(I))`` and the angles of the terminals."""
    Y = Y + sparse.diags(network.total(y * network.synchronous))
    sources = network.synchronous
    at, y, current = network.gen_bus[sources], y[sources], current[sources]
    E = voltage[at] + current / y
    ports = np.unique(np.r_[at, terminals, np.flatnonzero(converters)])
    Z = _impedances(network.name, Y, ports)
    V, S = voltage[ports], converters[ports]
    at, terminals = np.searchsorted(ports, at), np.searchsorted(ports, terminals)

    # Turning a rotor injects the current j y E at its bus; a unit of power injects 1 / conj(V).
    by_angle = _with_constant_power(Z[:, at] * (1j * y * E), Z, V, S)
    by_power = _with_constant_power(Z[:, terminals] / np.conj(V[terminals]), Z, V, S)

    lever = (np.conj(E) * y)[:, None]
    synchronising = -(lever * by_angle[at]).real
    # Turning all rotors together changes no power, which gives the diagonal exactly.
    np.fill_diagonal(synchronising, 0)
    np.fill_diagonal(synchronising, -synchronising.sum(axis=1))
    return Coupling(
        synchronising=synchronising,
        injection_factors=(lever * by_power[at]).real.copy(),
        frequency_divider=(by_angle[terminals] / V[terminals, None]).imag.copy(),
        direct=(by_power[terminals] / V[terminals, None]).imag.copy(),
    )


def _impedances(name: str, Y: sparse.csr_matrix, ports: Indices) -> ComplexArray:
    """Return the rows and columns of ``inv(Y)`` that belong to the ports."""
    try:
        factors = splu(Y.tocsc(), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise ModelError(
            f"The network equations of {name} are singular: some impedances cancel exactly. "
            "Check the negative reactances and the shunts."
        ) from error
    Z = np.empty((len(ports), len(ports)), complex, order="F")
    for first in range(0, len(ports), _BATCH):
        batch = ports[first : first + _BATCH]
        unit = np.zeros((Y.shape[0], len(batch)), complex, order="F")
        unit[batch, np.arange(len(batch))] = 1
        Z[:, first : first + _BATCH] = factors.solve(unit)[ports]
    return Z


def _with_constant_power(
    change: ComplexArray, Z: ComplexArray, V: ComplexArray, S: ComplexArray
) -> ComplexArray:
    """Correct changes of voltage for the converters, which keep their power ``S``.

    A converter answers ``ΔV`` with the current ``-conj(S ΔV / V²)``. That is linear only over
    the reals, so ``ΔV = change + G conj(ΔV)`` is solved together with its conjugate.
    """
    held = np.flatnonzero(S)
    if not held.size:
        return change
    G = -Z[:, held] * np.conj(S[held] / V[held] ** 2)
    own, there = G[held], change[held]
    there = np.linalg.solve(np.eye(len(held)) - own @ own.conj(), there + own @ there.conj())
    return change + G @ there.conj()
