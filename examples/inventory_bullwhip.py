"""Three stores in series, each two steps from its supplier, face a demand that varies by ±1.

If each store orders in proportion to its own shortfall, the swings grow at every level: the
bullwhip effect. Purified-output laws remove it, over a finite and over an infinite horizon.
"""

import control
import numpy as np

from ctrlrobust import counterparts as cp

# Each store has its stock, what arrives next, and what is in transit.
A = np.kron(np.eye(3), [[1, 1, 0], [0, 0, 1], [0, 0, 0]])
B = np.zeros((9, 4))
B[[2, 5, 8], [0, 1, 2]] = 1  # an order goes into transit,
B[[0, 3, 6], [3, 0, 1]] = -1  # and leaves the supplier's stock, as the demand leaves the first
orders = ["order1", "order2", "order3"]
chain = control.ss(A, B, np.eye(9), 0, dt=1, inputs=[*orders, "demand"])
naive = 0.5 * np.kron(np.eye(3), [1, 0, 0])


def report(name, states, inputs):
    print(f"{name:9} largest stocks {states[::3].round(1)}, largest orders {inputs.round(2)}")


def within(room):
    limit = np.tile([room, np.inf, np.inf], 3)
    return cp.purified_control(chain, 24, cp.Box(), controls=orders, state_bounds=(-limit, limit))


print("Over 24 steps, at the worst demand:")
closed = A - B[:, :3] @ naive
pulse = np.array([np.linalg.matrix_power(closed, k) @ B[:, 3] for k in range(24)])
report("naive", np.abs(pulse).sum(axis=0), np.abs(pulse[:-1] @ naive.T).sum(axis=0))
design = within(4)
report("purified", *(np.abs(design.envelope(s)).max(axis=(0, 1)) for s in ("states", "inputs")))
try:
    within(2)
except cp.SpecificationError as error:
    print(f"Stocks within ±2: {error}")

print("For ever, the largest gain from a periodic demand to the factory's orders:")
loop = control.ss(closed, B[:, 3:], -naive[2], 0, dt=1)
print(f"naive     {np.abs(loop(np.exp(1j * np.linspace(0, np.pi, 2000)))).max():.2f}")
for taps in (1, 6):
    design = cp.purified_hinf(chain, taps, cp.PeakGain("order3"), controls=orders, K=naive)
    print(f"taps = {taps}  {design.cost:.2f}")
