"""How much may two springs and a damper differ from their design values under LQR control?"""

import control
import numpy as np

import ctrlrobust as cr


def two_masses(wall_spring, link_spring, damper):
    """A force drives the first of two unit masses in a chain."""
    A = [
        [0, 0, 1, 0],
        [0, 0, 0, 1],
        [-wall_spring - link_spring, link_spring, -damper, damper],
        [link_spring, -link_spring, damper, -damper],
    ]
    return control.ss(A, [[0], [0], [1], [0]], [[0, 1, 0, 0]], 0)


ranges = {"wall_spring": (0.7, 1.3), "link_spring": (1.5, 2.5), "damper": (0.05, 0.15)}
plant = cr.UncertainSystem.from_parameters(two_masses, ranges)
K, _, _ = control.lqr(plant.nominal, np.eye(4), 1)
loop = plant.closed_loop(K)

print("Level 1 is the given ranges.")
for time_varying in (True, False):
    radius = cr.stability_radius(loop, time_varying=time_varying)
    print(radius)
    print("  the proof holds in exact arithmetic:", radius.certificate.verify(exact=True))

failure = loop.parameter_values(radius.perturbation)
print("It fails at", ", ".join(f"{name} = {value:.3g}" for name, value in failure.items()))
print(cr.robust_stability(loop))
print(cr.lmi.decay_rate(loop))
