"""Place heaters and thermometers in a building, for two seasons and on a budget."""

import control
import networkx as nx
import numpy as np

import ctrlrobust as cr
from ctrlrobust.placement import Budget, Forbid, Quota

FLOORS, ROOMS = 3, 5
rooms = nx.grid_2d_graph(FLOORS, ROOMS)
names = [f"room{floor + 1}0{number + 1}" for floor, number in rooms]
rng = np.random.default_rng(0)
capacity = rng.uniform(0.8, 1.6, len(rooms))
walls = nx.laplacian_matrix(rooms).toarray() * rng.uniform(0.2, 0.3)
outer_walls = np.array([4.5 - rooms.degree(room) for room in rooms])


def building(leakage):
    """Heat flows between neighbouring rooms, and leaks through the outer walls."""
    A = -(walls + np.diag(leakage * outer_walls)) / capacity[:, None]
    return control.ss(A, np.diag(1 / capacity), np.eye(len(A)), 0, inputs=names, outputs=names)


calm, windy = building(0.05), building(0.2)
rules = [
    *(Quota(names[floor * ROOMS : (floor + 1) * ROOMS], at_least=1) for floor in range(FLOORS)),
    Forbid("room203"),
    Budget(costs=rng.integers(2, 7, len(rooms)), at_most=14),
]

heaters = cr.place_actuators([calm, windy], 4, across="worst", constraints=rules)
print("Most warmth in the worse season:", ", ".join(heaters.labels))
print(f"  Proved optimal: {heaters.optimal}, by {heaters.solved_by}.")
print(f"  The next best takes {names[heaters.runner_up]} and loses {heaters.margin:.3g}.")

spread = cr.place_actuators(calm, 4, metric="logdet", constraints=rules)
print("Most independent control of the rooms:", ", ".join(spread.labels))
print(f"  Its log-determinant is {spread.objective:.1f}; none exceeds {spread.bound:.1f}.")

thermometers = cr.place_sensors(calm, 3, metric="logdet", horizon=10, regularization=1e-6)
print("Thermometers:", ", ".join(thermometers.labels))
