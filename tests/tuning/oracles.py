"""Figures of a closed loop, from python-control and dense sweeps."""

import control
import numpy as np

s = control.tf("s")
OMEGA = np.geomspace(1e-4, 1e3, 6000)


def sweep(system, omega=OMEGA):
    """Return the frequency response, with the frequency as the first axis."""
    if system.dt:
        omega = omega[omega < np.pi / system.dt]
    points = np.exp(1j * omega * system.dt) if system.dt else 1j * omega
    if isinstance(system, control.StateSpace):  # which python-control evaluates point by point
        shifted = points[:, None, None] * np.eye(system.nstates) - system.A
        return system.C @ np.linalg.solve(shifted, system.B + 0j) + system.D
    return np.moveaxis(system(points, squeeze=False), -1, 0)


def peak(system, omega=OMEGA):
    return np.linalg.norm(sweep(system, omega), 2, axis=(1, 2)).max()


def sensitivity(plant, controller):
    loop = control.ss(plant) * controller
    return control.feedback(control.ss([], [], [], np.eye(loop.noutputs), loop.dt), loop)


def is_stable(system):
    poles = system.poles()
    return bool((abs(poles) < 1 if system.dt else poles.real < 0).all())


def step_figures(system, end, within=0.02):
    """Return the overshoot, settling time, rise time and peak, from a fine simulation."""
    system = control.ss(system)
    time = np.arange(0, end, system.dt or end / 2**13)
    step = system if system.dt else system.sample(time[1])
    rest = np.linalg.solve(np.eye(step.nstates) - step.A, step.B[:, 0])
    final, state, states = step.C[0] @ rest + step.D.item(), rest, []
    for _ in time:
        states.append(state)
        state = step.A @ state
    y = 1 - np.array(states) @ step.C[0] / final

    def crossing(k, level):
        if system.dt or not k:
            return time[k]
        return time[k] - time[1] * (y[k] - level) / (y[k] - y[k - 1])

    last = np.flatnonzero(np.append(True, abs(y - 1) > within))[-1]
    settling = crossing(last, 1 + np.copysign(within, y[last - 1] - 1))
    rise = crossing(np.argmax(y >= 0.9), 0.9) - crossing(np.argmax(y >= 0.1), 0.1)
    return max(y.max() - 1, 0), settling, rise, abs(final * y).max()


def regular_plant(seed, states=3):
    """Return a plant with two disturbances and two errors, then one control and one measurement."""
    rng = np.random.default_rng(seed)
    A, B, C = (rng.standard_normal(size) for size in [(states,) * 2, (states, 3), (3, states)])
    B[:, 1], C[1] = 0, 0
    return control.ss(A, B, C, [[0, 0, 0], [0, 0, 1], [0, 1, 0]])


def compleib_plant(matrices):
    """Return the system from (w, u) to (z, y), and the keywords that name u and y."""
    m = matrices
    zero = np.zeros((len(m["C"]), m["B"].shape[1]))
    D = np.block([[m["D11"], m["D12"]], [m["D21"], zero]])
    plant = control.ss(m["A"], np.hstack([m["B1"], m["B"]]), np.vstack([m["C1"], m["C"]]), D)
    return plant, {
        "controls": list(range(m["B1"].shape[1], plant.ninputs)),
        "measurements": list(range(len(m["C1"]), plant.noutputs)),
    }
