"""A matrix inequality in 200 variables, by FAST and by the classical scenario approach.

This is the example of Carè, Garatti and Campi, "FAST: an algorithm for the scenario approach with
reduced sample complexity": minimise Σ x_j subject to Σ x_j R_j B R_j' ⪯ I. Its data has a numerical
rank below 20, so the variables are kept within ±1 here. On its own draw, the paper found a cost of
-1.076 after the first step, a detuning of 0.048, and a classical cost of -1.052.
"""

import numpy as np

import ctrlrobust as cr

VARIABLES, EPSILON, BETA = 200, 0.01, 1e-9


def constraints(delta):
    """B is [[δ1, δ2], [δ2, δ3]], and R_j rotates by 2 π j / T with T = 200 + 200^(2 δ4)."""
    first, coupling, second, exponent = delta.T[:, :, None]
    # Rotating a symmetric matrix keeps its mean eigenvalue, and turns the rest twice as fast.
    angle = 4 * np.pi * np.arange(VARIABLES) / (200 + 200 ** (2 * exponent))
    cos, sin = np.cos(angle), np.sin(angle)
    mean, spread = (first + second) / 2, (first - second) / 2
    along, across = spread * cos - coupling * sin, spread * sin + coupling * cos
    F = np.stack([mean + along, across, across, mean - along], axis=-1)
    return cr.scenario.Semidefinite(-np.eye(2), F.reshape(-1, VARIABLES, 2, 2))


program = cr.scenario.ScenarioProgram(np.ones(VARIABLES), constraints, bounds=(-1, 1))

if __name__ == "__main__":
    rng = np.random.default_rng(0)

    first, second = cr.scenario.fast_sample_sizes(EPSILON, BETA, VARIABLES)
    fast = program.solve_fast(rng.random((first + second, 4)), np.zeros(VARIABLES), beta=BETA)
    print(f"FAST optimises on {first} scenarios, to a cost of {fast.first_x.sum():.3f}.")
    print(f"Detuning by {fast.detuning:.3f} on {second} more raises it to {fast.cost:.3f}.")
    print(fast.guarantee)

    count = cr.scenario.sample_size(EPSILON, BETA, VARIABLES)
    classical = program.solve(rng.random((count, 4)), beta=BETA)
    print(f"\nThe classical approach needs {count} scenarios, and costs {classical.cost:.3f}.")
    print(f"Only {len(classical.support)} of them support the optimum.")
    print(classical.guarantee)
