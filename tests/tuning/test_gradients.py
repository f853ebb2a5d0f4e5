"""Every measure's gradient, through every controller, against central differences."""

import control
import numpy as np
import pytest

from ctrlrobust.design.loops import Loops
from ctrlrobust.design.measures.poles import ControllerDecay, Growth
from ctrlrobust.design.plants import Plants, Ports, Wiring, packed
from ctrlrobust.tuning import (
    H2,
    PI,
    PID,
    Complementary,
    Custom,
    Diagonal,
    Effort,
    FixedOrder,
    Hinf,
    LeadLag,
    Margins,
    Poles,
    Sensitivity,
    Step,
    StepPeak,
    Tracking,
)
from ctrlrobust.tuning.goals import PoleFunction
from tests.tuning.oracles import s

LAG = 2 / (s + 2)
STEPS = 2e-3, -2e-3


def lead_and_integral(gain, zero):
    return gain * (s + zero) * (s + 0.5) / (s * (s + 4))


# Each controller with its number of loops, and values at which it stabilises the plants.
CONTROLLERS = {
    "PI": (PI(), 1, [0.3, 0.2]),
    "PID": (PID(), 1, [0.3, 0.2, 0.05, 0.2]),
    "LeadLag": (LeadLag(2, washout=True), 1, [0.3, 3, 0.9, 0.4, 0.2, 0.7]),
    "Custom": (Custom(lead_and_integral, {"gain": 1, "zero": 1}), 1, [0.5, 2]),
    "Diagonal": (Diagonal([PI(), PID()]), 2, [0.3, 0.2, 0.2, 0.15, 0.05, 0.2]),
    "static": (FixedOrder(0), 2, [0.3, 0.1, -0.05, 0.2]),
    "FixedOrder": (FixedOrder(2), 1, [0.3, 0.2, 0.1, 1, -0.4, 0.2, 0.5, -0.1, -0.7]),
}
INTEGRATING = "PI", "PID", "Custom", "Diagonal"

GOALS = [
    Hinf(),
    Hinf(weight=[1, 3], band=(0.3, 1.1)),
    H2(),
    H2(weight=LAG, band=(0.5, 4)),
    Sensitivity(weight=(s + 1) / (2 * s + 0.1)),
    Complementary(),
    Effort(weight=LAG),
    Tracking(LAG),
    Tracking(LAG, weight=LAG, norm="h2"),
    Margins(),
    Poles(),
    Poles(decay=0.1, damping=0.5),
    Poles(damping=0.9, band=(1, 3)),
    Poles(damping=0.9, max_loss=0.01),
    Step(overshoot=0.05, settling=2.5, rise=1),
    Step(0, 1, overshoot=0.05),
    StepPeak(),
    StepPeak(2, "u[2]"),
    PoleFunction(lambda poles, _: (np.abs(poles) ** 2, 2 * poles.conj())),
]
WITH_INTEGRATORS = [Sensitivity(weight=1 / s), Tracking(LAG, weight=1 / s, norm="h2")]


def plant(loops, dt, seed, ports_for_dynamics=0):
    """A stable plant from (two disturbances, controls) to (two errors, measurements)."""
    rng = np.random.default_rng(seed)
    A = np.array([[-0.5, 2, 0, 0], [-2, -0.5, 0, 0], [0, 0, -1, 0], [0, 0, 0, -1.5]])
    size = 2 + loops + ports_for_dynamics
    B, C = 0.3 * rng.standard_normal((4, size)), 0.3 * rng.standard_normal((size, 4))
    B[2 : 2 + loops, 2 : 2 + loops] += 1.5 * np.eye(loops)
    C[2 : 2 + loops, 2 : 2 + loops] += 1.5 * np.eye(loops)
    D = np.zeros((size, size))
    D[2 : 2 + loops, 2 : 2 + loops] = 0.05
    system = control.ss(A, B, C, D)
    return system.sample(dt) if dt else system


def check(measure, form, stack, values):
    """Compare the highest of the linearised pieces with differences of the score."""
    rng = np.random.default_rng(0)
    values, own = np.array(values, dtype=float), 0.2 * rng.standard_normal(measure.variables)
    move, own_move = values * rng.standard_normal(len(values)), rng.standard_normal(len(own))

    def read(step):
        loops = Loops(stack, form.matrices(values + step * move))
        assert loops.growths.max() < 0
        return measure.read(loops, own + step * own_move)

    reading = read(0)
    score, slopes = reading.scores.max(), reading.slopes(reading.scores.max() - 0.1)
    assert slopes.scores.max() == pytest.approx(score, abs=1e-5), measure.name
    direction = np.append(np.tensordot(move, form.jacobian(values), 1), own_move)
    # A peak's height is found to about 1e-6, so a shorter step would measure that error.
    ahead, behind = (max(slopes.scores + step * slopes.gradients @ direction) for step in STEPS)
    change = read(STEPS[0]).scores.max() - read(STEPS[1]).scores.max()
    assert ahead - behind == pytest.approx(change, rel=3e-3, abs=1e-6), measure.name


def set_up(name, dt, dynamics=0):
    controller, loops, values = CONTROLLERS[name]
    signals = list(range(2, 2 + loops))
    wiring = Wiring.of(plant(loops, dt, 0), signals, signals)
    form = controller._form((loops, loops), dt)
    ports = Ports(wiring, form.order, dynamics, dynamics)
    matrices = [packed(plant(loops, dt, seed, dynamics)) for seed in (0, 1)]
    return form, ports, Plants(matrices, [0, 1], ports).stacks[0][1], values


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("name", CONTROLLERS)
def test_each_measure_has_the_gradient_of_its_score(name, dt):
    form, ports, stack, values = set_up(name, dt)
    goals = GOALS + WITH_INTEGRATORS * (name in INTEGRATING)
    measures = [measure for goal in goals for measure in goal._measures(ports, 1.0)]
    measures += [measure.as_objective() for measure in Step()._measures(ports, 1.0)]
    measures.append(Growth(name="growth", limit=0.0, scale=0.1))
    if name in ("FixedOrder", "LeadLag"):
        measures.append(ControllerDecay(name="own decay", limit=0.0, states=[0, 1], scale=1.0))
    for measure in measures:
        if name == "LeadLag" and measure.name.startswith(("overshoot", "settling", "rise")):
            continue  # behind a washout, the response returns to zero
        check(measure, form, stack, values)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("name", CONTROLLERS)
@pytest.mark.parametrize("blocks", [[(1, 1)], [(2, 2)], [(1, 1), (1, 1)]], ids=str)
def test_the_bound_on_mu_has_the_gradient_of_its_score(name, dt, blocks):
    form, ports, stack, values = set_up(name, dt, sum(rows for rows, _ in blocks))
    goals = [Hinf(), Tracking(LAG), Margins()] + WITH_INTEGRATORS[:1] * (name in INTEGRATING)
    for goal in goals:
        for measure in goal._measures(ports, 1.0):
            check(measure.with_dynamics(ports, blocks), form, stack, values)
