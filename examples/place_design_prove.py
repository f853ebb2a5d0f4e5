"""Place three forces in a building of uncertain stiffness, design their gain, and prove it."""

import matplotlib.pyplot as plt
import numpy as np

import ctrlrobust as cr

n = 20  # floors, with a possible force on each. Each five storeys have a factor on their springs.
masses, springs = np.linspace(1.2, 0.8, n), np.linspace(400, 200, n)
factors = np.repeat([cr.Parameter(f"k{i}", 0.8, 1.2) for i in range(4)], 5)
drift, zero, one = np.eye(n) - np.eye(n, k=-1), np.zeros((n, n)), np.eye(n)
K, K0 = (drift.T @ np.diag(k) @ drift / masses[:, None] for k in (factors * springs, springs))
A = np.block([[zero, one], [-K, -0.05 * one - 0.001 * K0]])
building = cr.ss(A, np.vstack([zero, one / masses]), np.eye(n, 2 * n), 0)

placed = cr.place_actuators(building, 3, metric="lqr", effort=0.01, across="worst")
design = cr.robust_feedback(placed.system, 1, 0.01, time_varying=False)
print(
    f"Floors {placed.selected}. With its own LQR, the worst building costs {placed.objective:.0f}."
)
print(f"With one gain, none costs over {design.cost:.0f}; one costs {design.attained:.0f}.")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
design.plot(left, samples=50)
right.hist(design.validate(samples=200, rng=0).costs, label="random buildings")
right.axvline(design.cost, color="C3", label="proved for all")
right.set(xlabel="cost", ylabel="buildings")
right.legend(loc="upper left")
plt.show()
