"""The two studies of Li and Martínez, "Data assimilation and online optimization with performance
guarantees": certificates that approach the true cost, with and without covering.
"""

import numpy as np

from ctrlrobust.wasserstein import ConcentrationRadius, OnDA, QuadraticCost

rng = np.random.default_rng(0)
radius = ConcentrationRadius(lambda n: 0.95 * np.exp(1 - np.sqrt(n)))


def mixture(count, means, variances, weights=None):
    component = rng.choice(len(means), size=count, p=weights)
    noise = rng.normal(size=(count, means.shape[1]))
    return means[component] + np.sqrt(variances[component]) * noise


def study(title, cost, samples, validation, cover, batch):
    print(title)
    for name, reach in ("every sample", None), ("covering", cover):
        stream = OnDA(cost, radius=radius, cover=reach, x0=rng.uniform(-10, 10, cost.decisions))
        for start in range(0, len(samples), batch):
            decision = stream.update(samples[start : start + batch])
        print(
            f"  {name:>12}: {len(decision.nominal.points):3} points, "
            f"certificate {decision.certificate:8.2f}, "
            f"true cost {cost(decision.x, validation).mean():8.2f}"
        )


means = np.array([[2, -4, 3], [-3, 5, 0], [0, 0, -6]])
source = means, np.array([[1, 3, 2], [2, 2, 2], [1, 1, 1]]), [0.25, 0.5, 0.25]
cost = QuadraticCost(1, np.zeros((1, 3)), -1)
study("Study 1: x² - ξ'ξ", cost, mixture(200, *source), mixture(10_000, *source), 1.5, batch=1)

# The paper covers with Euclidean balls of radius 5. In ten dimensions and the 1-norm, which is the
# norm that the certificate needs, a ball of radius 13 holds about as much.
source = rng.uniform(-10, 10, (3, 10)), np.ones((3, 10))
F, B, L = rng.normal(size=(30, 30)), rng.normal(size=(30, 10)), rng.normal(size=(10, 10))
cost = QuadraticCost(F @ F.T, B, -L @ L.T)
study("Study 2: 30 decisions", cost, mixture(500, *source), mixture(10_000, *source), 13, batch=5)
