"""A fault in ANDES's nonlinear simulation, as a check on the linear model of a grid with links."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pypower.idx_gen import PG
from scipy.interpolate import CubicSpline
from scipy.linalg import eig

from ctrlrobust.checks import as_band, as_count, as_number
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.detailed.assembly import addresses, assemble, initialise, silence
from ctrlrobust.grid.detailed.devices import device_name
from ctrlrobust.grid.detailed.model import DetailedModel
from ctrlrobust.grid.linear import oscillating, terminal_indices
from ctrlrobust.grid.links.converter import link_diagram
from ctrlrobust.grid.links.dynamics import LinkModel, as_pairs
from ctrlrobust.grid.links.feedback import Controllers, as_controllers
from ctrlrobust.grid.links.identification import identified_pole
from ctrlrobust.grid.links.ringdown import RingDown
from ctrlrobust.grid.model import GridModel
from ctrlrobust.grid.modes import SpeedModes
from ctrlrobust.linalg.types import ComplexArray, Matrix, Vector

# All in seconds. The trapezoidal rule with this step lowers the damping ratio of a swing of 1 Hz by
# 0.3% of its value.
_STEP = 1 / 50
_FAULT_AT = 0.1
_SETTLING = 1.0  # after the fault, for the exciters to leave their limits
_SHORTEST_RECORD = 4.0
_SAMPLING = 0.08  # of the ring-down: six samples in a period of 2 Hz
_TOLERANCE = 1e-7  # of ANDES's Newton steps, whose default is as large as the late swings in speed
_UNLIMITED = 1e9  # MW
# A mode of the controls shows too little in the speeds to be measured there.
_ROTOR_SHARE = 0.1


def simulate_fault(
    model: GridModel,
    link: LinkModel,
    pairs: ArrayLike,
    controllers: Controllers,
    *,
    delay: ArrayLike | None = None,
    ratings: Sequence[float | None] | float | None = None,
    bus: int | None = None,
    band: tuple[float, float] = (0.1, 1.1),
    dip: float = 0.3,
    duration: float = 0.05,
    horizon: float = 15.0,
) -> RingDown:
    """Simulate a three-phase fault, and measure the weakest mode's damping in the ring-down.

    The measurement starts once the links have left their limits. It picks the mode by its
    frequency and its shape, and makes no use of the predicted damping.

    Parameters
    ----------
    model : DetailedModel
        The grid, with the links' buses among its terminals.
    link : LinkModel
        The links' dynamics.
    pairs : sequence of (int, int)
        The buses ``(from_bus, to_bus)`` of each link.
    controllers : sequence of control.LTI or float
        Each link's ``C(s)`` in MW/Hz.
    delay : float or sequence of float, optional
        The delay of all links, or of each, in seconds. By default, the longest in the range.
    ratings : float or sequence of float, optional
        The limit on the power order of all links, or of each, in MW. None is no limit.
    bus : int, optional
        The bus of the fault. By default, that of the plant which excites the mode most.
    band : (float, float)
        The mode is the least damped swing between these frequencies, in Hz; if the band holds
        none, the least damped of all.
    dip : float
        The fault's reactance is such that it takes about this fraction of the bus's voltage.
    duration : float
        The time after which the fault clears, in seconds.
    horizon : float
        The time that is simulated, in seconds.

    Returns
    -------
    RingDown
        If the simulation stops early, it holds what there is, and ``failure`` says so.
    """
    if not isinstance(model, DetailedModel):
        raise ModelError("A simulation needs a detailed model. Build one with detailed_model.")
    pairs, band = as_pairs(pairs), as_band(band, unit="Hz")
    systems, delays = as_controllers(controllers, len(pairs)), link._delays(delay, len(pairs))
    limits = _as_ratings(ratings, len(pairs))
    dip = as_number(dip, "dip", above=0, below=1)
    duration = as_number(duration, "duration", above=0)
    horizon = as_number(horizon, "horizon", above=duration + _SETTLING + _SHORTEST_RECORD + 1)

    loop = link.closed_loop(model.linear, pairs, systems, delays)
    predicted, shape, excited_from = _weakest_swing(model, loop.A, band)
    bus = excited_from if bus is None else as_count(bus, "bus")
    fault = {"bus": bus, "tf": _FAULT_AT, "tc": _FAULT_AT + duration}
    fault["xf"] = _thevenin_reactance(model, bus) * (1 - dip) / dip
    wiring = model._wiring
    links = [
        link_diagram(wiring.buses, f"link {k}", link, *each)
        for k, each in enumerate(zip(pairs.tolist(), systems, delays, limits, strict=True))
    ]
    with silence():
        system = assemble(wiring.state, [*wiring.diagrams, *links])
        system.add("Fault", fault)
        time, speeds, stop = _run(system, model, horizon)
    names, record, base = [each.name for each in links], system.dae.ts, model.case.base_mva
    power = base * record.x[:, addresses(system, names, "P")].T
    orders = base * record.y[:, addresses(system, names, "order")].T

    at_limit = time[(abs(orders) >= limits[:, None]).any(axis=0)]
    start = max(_FAULT_AT + duration + _SETTLING, at_limit.max(initial=0))
    pole, failure = _measured(model, time, speeds, start, predicted.imag, shape)
    if stop:
        pole, failure = complex(np.nan, np.nan), stop
    return RingDown(
        bus=bus,
        duration=duration,
        dip=dip,
        time=time,
        link_power=power,
        speeds=speeds,
        frequency=pole.imag / (2 * np.pi),
        damping=-pole.real / abs(pole),
        predicted_frequency=predicted.imag / (2 * np.pi),
        predicted_damping=-predicted.real / abs(predicted),
        saturated=bool(at_limit.size),
        failure=failure,
    )


def _as_ratings(ratings: Any, links: int) -> Vector:
    listed = [ratings] * links if np.ndim(ratings) == 0 else ratings
    if len(listed) != links:
        raise ModelError(f"ratings must be one number or {links}, but it holds {len(listed)}.")
    return np.array(
        [
            _UNLIMITED if each is None or each == np.inf else as_number(each, "A rating", above=0)
            for each in listed
        ]
    )


def _weakest_swing(
    model: DetailedModel, A: Matrix, band: tuple[float, float]
) -> tuple[complex, ComplexArray, int]:
    """Return the mode's pole, its shape in the speeds, and the bus whose fault excites it most."""
    values, left, right = eig(A, left=True)
    found = SpeedModes.from_vectors(values, left, right, model.speeds)
    swings = oscillating(values) & (2 * found.in_speeds >= _ROTOR_SHARE)
    if not swings.any():
        raise ModelError(f"{model.case.name} has no swing whose ring-down could be measured.")
    if (in_band := swings & oscillating(values, band)).any():
        swings = in_band
    weakest = np.flatnonzero(swings)[(values.real[swings] / abs(values[swings])).argmax()]
    machines = model.machines
    acceleration = model.case.gen[machines.row, PG] / (machines.H * machines.rating)
    bus = machines.bus[abs(left[model.speeds, weakest] * acceleration).argmax()]
    return complex(values[weakest]), found.shapes[:, weakest], int(bus)


def _thevenin_reactance(model: DetailedModel, bus: int) -> float:
    """Return the step in the bus's angle for a unit of power, which is about that reactance."""
    network = model.energised
    model.case.rows(bus)
    if bus not in network.numbers:
        raise ModelError(f"No fault can be at bus {bus}, which is not energised.")
    position = terminal_indices(network.numbers, [bus])
    return float(abs(model._equations.direct(network, position)[0, 0]))


def _run(system: Any, model: DetailedModel, horizon: float) -> tuple[Vector, Matrix, str | None]:
    """Return the time, the machines' speeds in Hz, and why the simulation stopped early."""
    config = system.TDS.config
    config.tf, config.tstep, config.no_tqdm = horizon, _STEP, 1
    config.criteria = 0  # ANDES would also stop for angles that are far apart in the steady state
    initialise(system, model.case.name)
    config.tol = _TOLERANCE
    finished = system.TDS.run(no_summary=True)

    record, machines = system.dae.ts, [device_name("machine", row) for row in model.machines.row]
    angles, speeds = (record.x[:, addresses(system, machines, x)].T for x in ("angle", "speed"))
    stop = None
    if (abs(_from_centre(model, angles - angles[:, :1])) > np.pi).any():
        stop = "Machines fall out of step."
    elif not finished:
        stop = f"ANDES's steps no longer converge at {float(system.dae.t):.2f} s."
    return np.array(record.t), model.case.frequency * speeds, stop


def _measured(
    model: DetailedModel,
    time: Vector,
    speeds: Matrix,
    start: float,
    omega: float,
    shape: ComplexArray,
) -> tuple[complex, str | None]:
    """Return the mode's pole in the record from ``start`` on, or NaN and the reason."""
    unknown = complex(np.nan, np.nan)
    if time[-1] - start < _SHORTEST_RECORD:
        return unknown, f"A link is still at its rating after {start:.1f} s."
    free = time > start - _SAMPLING
    sampled = CubicSpline(time[free], speeds[:, free], axis=1)(
        np.arange(start, time[-1], _SAMPLING)
    )
    # With these weights the squares add up to the kinetic energy, and the modes' shapes differ.
    weights = np.sqrt(model.machines.H * model.machines.rating)
    pole = identified_pole(weights[:, None] * sampled, _SAMPLING, omega, weights * shape)
    if pole is None:
        return unknown, "The fault does not excite the mode enough to measure it."
    return pole, None


def _from_centre(model: DetailedModel, motion: Matrix) -> Matrix:
    return motion - model._classical._rotors.centers() @ motion
