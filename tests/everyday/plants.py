"""The plants that engineers meet every day, for tests of every analysis and design.

Each is written once, as a formula. With numbers, python-control alone evaluates it, which gives the
oracle. With parameters, ctrlrobust does. Use them as::

    @pytest.mark.parametrize("plant", PLANTS, ids=str)
    def test_something(plant):
        loop = cr.feedback(plant.uncertain, plant.controller)
        for values in plant.corners():
            true = control.feedback(plant.exact(**values), plant.controller)
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import control
import numpy as np

import ctrlrobust as cr

s = control.tf("s")

_PADE_ORDER = 8  # the phase is right to 1e-8 rad up to a lag of 4 rad, far past any crossover


@dataclass(frozen=True, eq=False)
class Plant:
    """A plant, and a controller that stabilises it in negative feedback over all its ranges.

    ``formula(ss, **values)`` builds the part without dead time, with ``ss`` from either library.
    ``crossover`` is about where the loop's gain is 1, in rad/s: the scale for weights and grids.
    """

    name: str
    formula: Callable
    ranges: dict
    compensator: control.LTI
    crossover: float
    dead_time: float = 0.0
    dt: float = 0.0
    method: str = "tustin"

    def __str__(self):
        return f"{self.name}-{self.method}" if self.dt else self.name

    def sampled(self, method="tustin"):
        """Return the plant sampled at 60 times its crossover, by "tustin" or "zoh"."""
        return replace(self, dt=0.1 / self.crossover, method=method)

    @cached_property
    def uncertain(self):
        """The `UncertainSystem`, with a parameter for each range."""
        parameters = {name: cr.Parameter(name, *ends) for name, ends in self.ranges.items()}
        model = self.formula(cr.ss, **parameters)
        if self.dt:
            model = model.discretize(self.dt, self.method)
        return model * cr.delay(self.dead_time, dt=self.dt or None) if self.dead_time else model

    @cached_property
    def nominal(self):
        """The `control.StateSpace` at the middle of the ranges."""
        return self.exact()

    @cached_property
    def controller(self):
        """The controller, as a `control.StateSpace` in the plant's time base."""
        K = control.ss(self.compensator)
        return control.c2d(K, self.dt, "tustin") if self.dt else K

    def exact(self, **values):
        """Return the plant for some values, the others nominal, from python-control alone."""
        model = self._rational(values)
        if not self.dead_time:
            return model
        if self.dt:
            samples = round(self.dead_time / self.dt)
            return model * control.ss(control.tf(1, [1] + [0] * samples, self.dt))
        return model * control.ss(control.tf(*control.pade(self.dead_time, _PADE_ORDER)))

    def response(self, omega, **values):
        """Return the response with the true dead time, of shape (frequencies, outputs, inputs)."""
        points = np.exp(1j * omega * self.dt) if self.dt else 1j * omega
        rational = np.moveaxis(self._rational(values)(points, squeeze=False), -1, 0)
        return rational * np.exp(-1j * omega * self.dead_time)[:, None, None]

    def frequencies(self, count=400):
        """Return a grid around the crossover, in rad/s, below the Nyquist frequency."""
        top = np.pi / self.dt * (1 - 1e-6) if self.dt else 1e3 * self.crossover
        return np.geomspace(1e-3 * self.crossover, top, count)

    def corners(self):
        """Return the values at each corner of the ranges."""
        ends = itertools.product(*self.ranges.values())
        return [dict(zip(self.ranges, corner, strict=True)) for corner in ends]

    def _rational(self, values):
        middle = {name: (low + high) / 2 for name, (low, high) in self.ranges.items()}
        model = control.ss(self.formula(control.ss, **middle | values))
        return control.c2d(model, self.dt, self.method) if self.dt else model


def _two_by_two(ss, a, k):
    return ss([[-a, 0.2], [0.1, -0.5]], [[k, 0.3], [0.2, 0.5]], np.eye(2), 0)


def _buck_converter(ss, L, R):
    """From the duty cycle to the voltage, with 12 V and 100 µF. The states are in A and V."""
    return ss([[0, -1 / L], [1e4, -1e4 / R]], [[12 / L], [0]], [[0, 1]], 0)


CONTINUOUS = [
    Plant(
        "lag",
        lambda ss, k, tau: k / (tau * s + 1),
        {"k": (0.8, 1.2), "tau": (0.7, 1.3)},
        2 + 2 / s,
        crossover=2.0,
    ),
    Plant(
        "integrator-lag",
        lambda ss, k, tau: k / (tau * s + 1) / s,
        {"k": (0.8, 1.2), "tau": (0.4, 0.6)},
        (0.5 * s + 1) / (0.1 * s + 1),
        crossover=1.0,
    ),
    Plant(
        "double-integrator",
        lambda ss, m: 1 / (m * s**2),
        {"m": (0.8, 1.2)},
        (s + 0.3) / (0.2 * s + 1),
        crossover=1.0,
    ),
    Plant(
        "dead-time",
        lambda ss, k, tau: k / (tau * s + 1),
        {"k": (0.8, 1.2), "tau": (2.5, 3.5)},
        1.5 + 0.5 / s,
        crossover=0.5,
        dead_time=0.6,
    ),
    Plant(
        "unstable",
        lambda ss, k, p: k / (s - p),
        {"k": (0.8, 1.2), "p": (0.7, 1.3)},
        5 + 4 / s,
        crossover=5.0,
    ),
    Plant(
        "right-half-plane-zero",
        lambda ss, k, z: k * ((z - s) / (s + 1) ** 2),
        {"k": (0.4, 0.6), "z": (1.7, 2.3)},
        0.5 + 0.35 / s,
        crossover=0.4,
    ),
    Plant(
        "light-mode",
        lambda ss, w: ss([[0, w], [-w, -0.02 * w]], [[0], [w]], [[1, 0]], 0),
        {"w": (9.0, 11.0)},
        (0.1 * s + 0.2) / (0.01 * s + 1),
        crossover=16.0,
    ),
    Plant(
        "two-by-two",
        _two_by_two,
        {"a": (0.7, 1.3), "k": (0.8, 1.2)},
        control.ss(np.zeros((2, 2)), np.eye(2), np.diag([1.0, 1.0]), np.diag([1.0, 2.0])),
        crossover=1.0,
    ),
    Plant(
        "buck-converter",
        _buck_converter,
        {"L": (80e-6, 120e-6), "R": (4.0, 6.0)},
        (2e-5 * s**2 + 0.1 * s + 300) / (s * (5e-6 * s + 1)),
        crossover=3e4,
    ),
]
SAMPLED = [plant.sampled() for plant in CONTINUOUS]
PLANTS = CONTINUOUS + SAMPLED
BY_NAME = {str(plant): plant for plant in PLANTS}
