"""Control two masses whose spring is uncertain, and compare the robust gain with the LQR's."""

import control
import numpy as np

import ctrlrobust as cr


def two_masses(stiffness, actuator_gain):
    k = stiffness
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]]
    return control.ss(A, [[0], [0], [actuator_gain], [0]], [[0, 1, 0, 0]], 0)


ranges = {"stiffness": (0.5, 2.0), "actuator_gain": (0.8, 1.2)}
plant = cr.UncertainSystem.from_parameters(two_masses, ranges)
Q, R = np.eye(4), 1.0

design = cr.robust_feedback(plant, Q, R)
print(f"Guaranteed cost: {design.cost:.1f}")
print(f"The proof holds in exact arithmetic: {design.certificate.verify(exact=True)}")

for name, K in {"LQR": control.lqr(plant.nominal, Q, R)[0], "Robust": design.K}.items():
    loop = plant.closed_loop(K)
    radius, gain = cr.stability_radius(loop), cr.lmi.worst_case_hinf(loop)
    print(f"\n{name} gain: {K.round(2).ravel()}")
    print(f"  proved stable for {radius.lower:.0%} of the ranges, however fast they vary")
    print(f"  gain from force to position: {gain.lower:.3g} attained, at most {gain.upper:.3g}")

try:
    cr.robust_feedback(plant, Q, R, level=2)
except cr.InfeasibleError as error:
    print(f"\nWith ranges twice as wide, the spring can vanish:\n  {error}")
