"""Control a load on an elastic shaft whose inertias, stiffness and friction are uncertain."""

import control
import numpy as np

import ctrlrobust as cr


def drive(rng, spread=0.3):
    """Draw a motor and its load. The motor's angle and speed are measured."""
    motor, load, stiffness, friction = rng.uniform(1 - spread, 1 + spread, size=4)
    torque = np.array([-stiffness, -0.2 * friction, stiffness, 0.2 * friction])
    A = [[0, 1, 0, 0], torque / motor, [0, 0, 0, 1], -torque / load]
    return control.ss(A, [[0], [1 / motor], [0], [0]], np.eye(2, 4), 0)


Q, R = np.eye(4), 1
designs = {
    "state feedback": {},
    "from the motor's sensors alone": {"output_feedback": True},
    "with a damping ratio of 0.3": {"damping": 0.3},
    "convex, by FAST": {"method": "lmi", "fast": True},
}
for name, options in designs.items():
    design = cr.scenario_feedback(drive, Q, R, rng=0, **options)
    check = cr.scenario.validate(design, drive, samples=500, rng=0)
    print(f"{name}: K = {design.K.round(2)[0]}, cost at most {design.cost:.1f}")
    print(f"  {check.violations} of {check.samples} fresh plants break the promise")
print(design.guarantee)

K, P, _ = control.lqr(drive(np.random.default_rng(0), spread=0), Q, R)
check = cr.scenario.validate(K, drive, Q, R, cost=np.trace(P), samples=500, rng=0)
print(
    f"The nominal LQR predicts a cost of {np.trace(P):.1f}; {check.risk:.0%} of plants cost more."
)
