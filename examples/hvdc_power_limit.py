"""Modulate an HVDC link against load swings, without ever asking for more power than it has.

A linear gain either saturates or must be timid. A purified-output law plans for the limit.
"""

import control
import numpy as np

from ctrlrobust import counterparts as cp
from ctrlrobust.grid import swing_model

STEP, HORIZON, LOAD = 0.1, 20, 10.0  # seconds, steps, MW
model = swing_model("case9")
grid, base = model.system, model.case.base_mva
link, load = np.array([1, -1, 0]), np.array([0, 1, 0])  # the link feeds bus 1 from bus 2
slip = 60e3 * link @ grid.C  # the frequency difference across the link, in mHz
B = grid.B @ np.column_stack([link, -load]) / base
plant = control.ss(grid.A, B, slip, 0, inputs=["link", "load"], outputs="slip").sample(STEP)


def design(rating):
    return cp.purified_control(
        plant, HORIZON, cp.Box(-LOAD, LOAD), controls="link", input_bounds=(-rating, rating),
        cost=cp.PeakCost(outputs=1),
    )  # fmt: skip


print(f"Load swings of up to ±{LOAD:g} MW at bus 2, for {STEP * HORIZON:g} s")
print("link limit  worst slip  simulated there  most power ever asked")
for rating in (0, 2, 5, 10):
    law = design(rating)
    asked = np.abs(law.envelope("inputs")).max()
    worst = law.worst_case()
    print(f"{rating:7} MW {law.cost:7.1f} mHz {worst.cost:12.1f} mHz {asked:19.2f} MW")
