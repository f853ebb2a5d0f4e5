"""Size the bars of a console for one load, and then against small loads at every node too.

The stiffest truss for a single load is nearly a mechanism: a force in another direction folds it.
The problem is from Ben-Tal, El Ghaoui and Nemirovski, *Robust Optimization*.
"""

import math
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import picos
from scipy.optimize import linprog

from ctrlrobust.lmi import robust_lmi

TOLERATED = 1.025  # of the best compliance


def ground_structure(nodes, bars):
    """Return a column b for each bar, for the stiffness ``Σ volume b b'``, and the load."""
    columns = np.zeros((len(nodes), 2, len(bars)))
    for k, (i, j) in enumerate(bars):
        span = nodes[j] - nodes[i]
        columns[[i, j], :, k] = np.array([-span, span]) / (span @ span)
    load = np.outer((nodes == (8, 2)).all(axis=1), [0, -1])  # downwards, at the tip
    free = nodes[:, 0] > 0  # the wall holds the others
    return columns[free].reshape(-1, len(bars)), load[free].ravel()


# For one load the problem is a linear program in the bars' forces, on a grid of 9 by 5 nodes.
grid = np.mgrid[:9, :5].reshape(2, -1).T
short = [(i, j) for i, j in combinations(range(45), 2) if math.gcd(*grid[j] - grid[i]) == 1]
B, load = ground_structure(grid, short)
forces = linprog(np.ones(2 * len(short)), A_eq=np.hstack([B, -B]), b_eq=load).x
sizes = forces.reshape(2, -1).sum(axis=0)
nominal = {bar: size / sizes.sum() for bar, size in zip(short, sizes, strict=True) if size > 1e-9}

# The robust truss may join any two of the nodes that are in use.
used = np.unique(list(nominal))
bars = [pair for pair in combinations(range(len(used)), 2) if grid[used[list(pair)], 0].any()]
B, load = ground_structure(grid[used], bars)
B *= sizes.sum()  # so that the best compliance, f' K⁻¹ f, is 1
volumes, radius = picos.RealVariable("volumes", len(bars), lower=0), picos.RealVariable("radius")
stiffness = picos.Constant(B) * picos.diag(volumes) * picos.Constant(B.T)
unloaded = picos.block([[TOLERATED, picos.O(1, len(B))], [picos.O(len(B), 1), stiffness]])
first, others = np.vsplit(np.eye(len(B) + 1), [1])

problem = picos.Problem()
problem.maximize = radius
problem += picos.sum(volumes) <= 1
problem += unloaded + others.T @ np.outer(load, first) + np.outer(first, load) @ others >> 0
problem += robust_lmi(unloaded, full=[(others.T, radius * picos.Constant(first))])
problem.solve(solver="cvxopt", rel_ipm_opt_tol=1e-6)
robust = {tuple(used[list(bar)]): v for bar, v in zip(bars, volumes.np, strict=True) if v > 1e-4}

_, axes = plt.subplots(1, 2, figsize=(9, 2.8), layout="constrained")
for ax, (name, truss) in zip(axes, {"nominal": nominal, "robust": robust}.items(), strict=True):
    for bar, volume in truss.items():
        ends = grid[list(bar)]
        ax.plot(*ends.T, "C0", linewidth=20 * math.sqrt(volume / math.dist(*ends)))
    ax.axvline(0, color="grey", linewidth=4)
    ax.annotate("", (8, 1), (8, 2), arrowprops={"arrowstyle": "->", "color": "C3"})
    ax.set(title=f"{name}: {len(truss)} bars", aspect="equal", xticks=[], yticks=[], frame_on=False)
print(
    f"For {TOLERATED - 1:.1%} more compliance under its load, the robust truss is as stiff under "
    f"any load of {radius.value:.0%} of that size, at any of its nodes. See truss.png."
)
plt.savefig("truss.png")
