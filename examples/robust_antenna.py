"""Weight ten concentric rings so that an antenna radiates into a narrow cone around the zenith.

The best nominal weights are large and nearly cancel, so an error of 1% in each ruins the pattern.
"""

import numpy as np
import picos
from scipy.special import j1

from ctrlrobust.counterparts import Box, for_all, robust_least_squares

WAVELENGTH, ERROR = 0.25, 0.01
altitude = np.linspace(0, 0.499 * np.pi, 60)
radii = np.sqrt(np.arange(1, 11) / 10)  # rings of equal area
phase = 2 * np.pi / WAVELENGTH * np.outer(np.cos(altitude), radii)
rings = 10 * np.diff(2 * radii**2 * j1(phase) / phase, prepend=0)
target = np.clip((np.degrees(altitude) - 75) / 6, 0, 1)
errors = Box(-ERROR, ERROR, dimension=10)


def best_weights(constraints):
    weights, miss = picos.RealVariable("weights", 10), picos.RealVariable("miss")
    problem = picos.Problem()
    problem.minimize = miss
    problem += constraints(weights, miss)
    problem.solve(solver="cvxopt")
    return weights.np


def uniform_fit(weights, miss):
    pattern = picos.Constant(rings) * (weights + (weights ^ errors.parameter))
    return for_all(pattern - target <= miss, pattern - target >= -miss)


def least_squares_fit(weights, miss):
    R = np.linalg.qr(np.column_stack([rings, -target])).R  # 11 rows with the norm of all 60
    D = picos.Constant(R[:, :-1])
    return robust_least_squares(D * weights + R[:, -1], picos.diag(weights) * D.T, miss, errors)


designs = {
    "nominal": np.linalg.lstsq(rings, target)[0],
    "robust, uniform": best_weights(uniform_fit),
    "robust, least squares": best_weights(least_squares_fit),
}
print(f"design                 largest weight  miss  worst miss with {ERROR:.0%} errors")
for name, weights in designs.items():
    miss = np.abs(rings @ weights - target)
    worst = miss + errors.support(rings * weights)
    print(f"{name:22} {np.abs(weights).max():14.3g} {miss.max():5.3f} {worst.max():26.3f}")
