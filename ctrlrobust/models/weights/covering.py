"""The weight with which unmodelled dynamics cover some plants or measured responses."""

import math
from collections.abc import Iterable
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import as_band, as_choice, as_count
from ctrlrobust.errors import InconclusiveError, ModelError
from ctrlrobust.linalg.hinf import between
from ctrlrobust.linalg.types import Vector
from ctrlrobust.models.systems import (
    SystemLike,
    as_system,
    common_timebase,
    sampling_time,
    state_space,
)
from ctrlrobust.models.weights import deviation
from ctrlrobust.models.weights.deviation import ErrorKind
from ctrlrobust.models.weights.magnitude import Filter, fit_magnitude, refit_magnitude

_PER_DECADE = 20  # frequencies of the fit. The peaks between them are found afterwards
_AROUND = 10.0  # the fit reaches this factor beyond the poles and zeros
_FAR = 1e3  # this much further on, an error is within a millionth of its limit, if it has one
_STILL_GROWING = 3.0  # over the last decade: an error without a limit grows tenfold or more
_TRUE_ZEROS = 1e5  # a zero further than this factor from every pole is taken for rounding
_FLOOR = 1e-4  # of the largest error: following a smaller one would only waste the order
_ROOM = 1.001  # keeps the weight clear of the errors, so that a crossing is never a tangent
_REFITS = 4  # after adding missed peaks. From then on only the gain is raised
_CHECKS = 30  # a safeguard: each check adds the middle of every interval that is not covered
_MOST_POINTS = 400  # of measured data in the fit; the others join if the weight misses them


def fit_weight(
    plants: Iterable[SystemLike | control.FrequencyResponseData],
    nominal: SystemLike,
    order: int = 2,
    *,
    error: ErrorKind = "input",
    band: ArrayLike | None = None,
) -> control.StateSpace:
    """Fit a weight W with which ``nominal * (1 + W * Dynamics(...))`` covers some plants.

    The gain of W is at least that of each plant's error: at all frequencies for a model, and at
    those that were measured for a frequency response. Within that limit it is as low as a local
    search can make it, in decibels.

    Parameters
    ----------
    plants : sequence of systems or control.FrequencyResponseData
        What to cover. Each needs as many unstable poles as ``nominal``; for measured responses
        that is taken on trust. `control.frd` holds a measurement.
    nominal : system
        The model, in continuous or discrete time.
    order : int
        The number of states of the weight.
    error : {"input", "output", "additive"}
        Where the error Δ enters: ``G (I + W Δ)``, ``(I + W Δ) G`` or ``G + W Δ``. With one input
        and one output the first two are the same.
    band : (float, float), optional
        The frequencies between which the fit should be close, in radians per unit of time. The
        weight covers the others too. By default, those of the poles, zeros and measurements.

    Returns
    -------
    control.StateSpace
        Stable and of minimum phase, with one input and one output. It multiplies a `Dynamics` of
        any shape.

    Raises
    ------
    ModelError
        If no weight can cover a plant: its error is unbounded, or its unstable poles differ in
        number. The message names the plant.

    See Also
    --------
    Dynamics

    Examples
    --------
    Gains within 20%, and a neglected lag of up to 0.1 s:

    >>> G = control.tf(1, [1, 1])
    >>> plants = [k * G * control.tf(1, [0.1, 1]) for k in (0.8, 1.2)]
    >>> W = fit_weight(plants, G, order=1)
    >>> [round(float(abs(W(1j * omega))), 1) for omega in (0, 1000)]
    [0.2, 1.0]
    """
    order = as_count(order, "order")
    errors = _Errors(plants, nominal, as_choice(error, "error", ("input", "output", "additive")))
    omega, sizes = errors.on_first_grid()
    if not sizes.any():
        raise ModelError("Every plant equals the nominal one, so there is no error to cover.")
    floor = _FLOOR * sizes.max()
    sizes = np.maximum(sizes, floor)
    importance = _importance(omega, errors.band if band is None else errors.as_band(band))
    fit = fit_magnitude(omega, _ROOM * sizes, importance, order)
    for check in range(_CHECKS):
        missed, missed_sizes = errors.above(fit)
        if not missed.size:
            return errors.in_own_time(fit)
        omega, sizes = np.append(omega, missed), np.append(sizes, missed_sizes)
        importance = np.append(importance, np.zeros(len(missed)))
        if check < _REFITS:
            fit = refit_magnitude(fit, omega, _ROOM * sizes, importance)
        fit = fit.lifted(omega, _ROOM * sizes)
    raise InconclusiveError(
        f"The error keeps growing near the frequency {errors.in_own_unit(missed[0]):.4g}. The "
        f"nominal model may have a zero there, or a plant an undamped pole."
    )


class _Errors:
    """The errors of all plants, on the frequency axis of `deviation`."""

    def __init__(self, plants: Any, nominal: SystemLike, kind: ErrorKind) -> None:
        nominal = as_system(nominal, "nominal")
        self.kind, self.dt, self.step = kind, nominal.dt, sampling_time(nominal)
        self.nominal = deviation.on_imaginary_axis(nominal)
        self.models: dict[str, control.StateSpace] = {}
        self.measured, self.measured_sizes = np.zeros(0), np.zeros(0)
        if isinstance(plants, control.LTI):
            plants = [plants]
        if not isinstance(plants, Iterable) or not (plants := list(plants)):
            raise ModelError("plants must be a list of systems or of measured responses.")
        for k, plant in enumerate(plants):
            self._add(plant, f"plants[{k}]")
        self.corners = self._corners()
        ends = [*self.corners / _AROUND, *self.corners * _AROUND, *self.measured]
        self.band = min(end for end in ends if end > 0), max(ends)

    def on_first_grid(self) -> tuple[Vector, Vector]:
        """Return ascending frequencies, and the largest error that is known at each."""
        chosen = np.argsort(self.measured, kind="stable")
        groups = np.array_split(chosen, min(len(chosen), _MOST_POINTS) or 1)
        worst = [group[self.measured_sizes[group].argmax()] for group in groups if group.size]
        omega, sizes = self.measured[worst], self.measured_sizes[worst]
        if self.models:
            low, high = self.band
            # An odd offset keeps the grid off the round frequency of an undamped pole or zero.
            grid = np.geomspace(low, high, 2 + int(_PER_DECADE * math.log10(high / low)))
            further = np.geomspace(2, _FAR, 7)
            omega = np.concatenate(
                [omega, grid * (1 + math.pi / 1e4), low / further, high * further]
            )
            sizes = np.append(sizes, np.zeros(len(omega) - len(sizes)))
            for name in self.models:
                self._require_limits(name)
                sizes = np.maximum(sizes, self._sizes(name, omega))
        omega, place = np.unique(omega, return_inverse=True)
        largest = np.zeros(len(omega))
        np.maximum.at(largest, place, sizes)
        return omega, largest

    def above(self, fit: Filter) -> tuple[Vector, Vector]:
        """Return frequencies where an error exceeds a weight, in every interval where one does."""
        found: list[tuple[Vector, Vector]] = [(self.measured, self.measured_sizes)]
        low, high = self.band[0] / _FAR, self.band[1] * _FAR
        for name, plant in self.models.items():
            ends = deviation.touching_frequencies(plant, self.nominal, fit.matrices(), self.kind)
            omega = np.array(between(np.unique(np.clip([low, *ends, high], low, high))))
            found.append((omega, self._sizes(name, omega)))
        omega, sizes = map(np.concatenate, zip(*found, strict=True))
        ratios = sizes / np.exp(fit.log_gain(omega)[0])
        worst = np.argsort(-ratios)[: min(int((ratios > 1).sum()), _MOST_POINTS)]
        return omega[worst], sizes[worst]

    def as_band(self, band: ArrayLike) -> tuple[float, float]:
        """Return a band that the user gave, on this axis."""
        low, high = self._on_axis(np.array(as_band(band)))
        return low, high

    def in_own_unit(self, frequency: float) -> float:
        """Return a frequency of this axis in radians per unit of time."""
        return 2 * math.atan(frequency) / self.step if self.step else frequency

    def in_own_time(self, fit: Filter) -> control.StateSpace:
        """Return a filter as a system with the nominal model's time base."""
        A, B, C, D = fit.matrices()
        if self.step:
            identity = np.eye(len(A))
            inverse = np.linalg.inv(identity - A)
            A, B, C, D = 2 * inverse - identity, 2 * inverse @ B, C @ inverse, D + C @ inverse @ B
        return state_space(A, B, C, D, self.dt or 0)

    def _add(self, plant: Any, name: str) -> None:
        is_measured = isinstance(plant, control.FrequencyResponseData)
        plant = plant if is_measured else as_system(plant, name)
        if plant.shape != self.nominal.shape:
            raise ModelError(
                f"{name} has the shape {plant.shape}, but nominal has {self.nominal.shape}."
            )
        if is_measured:
            self._add_measured(plant, name)
            return
        common_timebase(self.dt, plant.dt, ("nominal", name))
        self.models[name] = plant = deviation.on_imaginary_axis(plant)
        own, wanted = map(deviation.unstable_count, (plant, self.nominal))
        if own != wanted:
            raise ModelError(
                f"{name} has {own} unstable poles, but nominal has {wanted}. Unmodelled dynamics "
                f"cannot change that number. Describe the pole by a Parameter instead."
            )

    def _add_measured(self, data: control.FrequencyResponseData, name: str) -> None:
        omega, values = (
            self._on_axis(np.asarray(data.omega, float)),
            np.moveaxis(data.frdata, -1, 0),
        )
        if not (np.isfinite(values).all() and (data.omega >= 0).all() and omega.any()):
            raise ModelError(f"{name} must hold finite responses, at positive frequencies.")
        if self.step and data.omega.max() * self.step > math.pi * (1 + 1e-9):
            raise ModelError(f"{name} goes beyond the Nyquist frequency, {math.pi / self.step:g}.")
        self.measured = np.append(self.measured, omega)
        self.measured_sizes = np.append(self.measured_sizes, self._compared(name, values, omega))

    def _on_axis(self, omega: Vector) -> Vector:
        """Map frequencies to this axis. That of Nyquist stays finite, a millionth short."""
        angles = np.minimum(omega * self.step, math.pi * (1 - 1e-6)) if self.step else omega
        return np.tan(angles / 2) if self.step else omega

    def _corners(self) -> Vector:
        """Return the sizes of the poles and zeros of the models, if there are any models."""
        systems = [self.nominal, *self.models.values()] if self.models else []
        poles = np.abs([pole for sys in systems for pole in deviation.poles_off_origin(sys)])
        poles = poles if poles.size or not systems else np.ones(1)
        zeros = np.abs([zero for sys in systems for zero in deviation.zeros_of(sys)])
        low, high = poles.min(initial=math.inf) / _TRUE_ZEROS, poles.max(initial=0) * _TRUE_ZEROS
        return np.append(poles, zeros[(zeros > low) & (zeros < high)])

    def _sizes(self, name: str, omega: Vector) -> Vector:
        return self._compared(name, deviation.response(self.models[name], omega), omega)

    def _compared(self, name: str, values: Any, omega: Vector) -> Vector:
        try:
            nominal = deviation.response(self.nominal, omega)
        except np.linalg.LinAlgError:
            raise ModelError(f"nominal has a pole at a frequency of {name}.") from None
        sizes = deviation.error_sizes(values, nominal, self.kind)
        if np.isinf(sizes).any():
            raise ModelError(
                f"No error at the {self.kind} turns nominal into {name} at the frequency "
                f"{self.in_own_unit(omega[sizes.argmax()]):.4g}, where nominal lacks the rank. "
                f'Try the other side, or error="additive".'
            )
        return sizes

    def _require_limits(self, name: str) -> None:
        low, high = self.band[0] / _FAR, self.band[1] * _FAR
        for ends, where in (((low, 10 * low), "low"), ((high, high / 10), "high")):
            outer, inner = self._sizes(name, np.array(ends))
            if outer > _STILL_GROWING * inner and outer > _FLOOR:
                other = "input" if self.kind == "additive" else "additive"
                raise ModelError(
                    f"The error of {name} grows without bound at {where} frequencies, so no "
                    f"proper, stable weight covers it. Give nominal the same slope there, or try "
                    f'error="{other}".'
                )


def _importance(omega: Vector, band: tuple[float, float]) -> Vector:
    """Give each decade of a band the same say in the fit, however many frequencies it has."""
    inside = (omega >= band[0]) & (omega <= band[1]) & (omega > 0)
    if not inside.any():
        raise ModelError("band holds no frequency at which the plants differ or were measured.")
    importance = np.zeros(len(omega))
    importance[inside] = np.gradient(np.log(omega[inside])) if inside.sum() > 1 else 1.0
    return importance
