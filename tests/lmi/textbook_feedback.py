"""Random plants, and the guaranteed-cost problem as a textbook writes it, in PICOS."""

import control
import numpy as np
import scipy.linalg

from ctrlrobust.conic import solve_picos
from ctrlrobust.models import FullBlock, ScalarBlock, UncertainSystem


def random_plant(seed, states=4, inputs=2, dt=0, size=0.25, scalar=True, feedthrough=0.0):
    """Return an unstable plant with a 2×1 block, a 1×1 block on A and B, and a repeated scalar."""
    rng = np.random.default_rng(seed)
    normal = rng.standard_normal
    A = normal((states, states)) / np.sqrt(states) + (0 if dt else 0.2) * np.eye(states)
    sys = control.ss(A, normal((states, inputs)), normal((2, states)), 0, dt)
    size /= np.sqrt(states)
    blocks = [
        FullBlock(size * normal((states, 2)), normal((1, states)) / 2),
        FullBlock(size * normal(states), normal(states) / 2, right_input=normal(inputs) / 2),
    ]
    if scalar:
        blocks.append(ScalarBlock(size * normal((states, 2)), normal((2, states)) / 2))
    shape = 2 + 2 * scalar, 3 + 2 * scalar
    return UncertainSystem(sys, blocks, feedthrough=feedthrough * normal(shape))


def extreme_plants(system, count, level=1.0, seed=0):
    """Yield plants with every block at its full size."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        values = [
            rng.standard_normal((1, 1) if isinstance(block, ScalarBlock) else block.shape)
            for block in system.blocks
        ]
        yield system.at([level * value / np.linalg.norm(value, 2) for value in values])


def true_cost(sys, K, Q, R):
    A, stage = sys.A - sys.B @ K, Q + K.T @ R @ K
    if sys.dt:
        return np.trace(scipy.linalg.solve_discrete_lyapunov(A.T, stage))
    return np.trace(scipy.linalg.solve_continuous_lyapunov(A.T, -stage))


def peak_gain(sys):
    """Return the largest gain on a fine grid of frequencies."""
    points = (
        np.exp(1j * np.linspace(0, np.pi, 400)) if sys.dt else 1j * np.geomspace(1e-3, 1e2, 400)
    )
    states = np.linalg.solve(points[:, None, None] * np.eye(sys.nstates) - sys.A, sys.B)
    return np.linalg.norm(sys.C @ states + sys.D, 2, axis=(1, 2)).max()


def solve(problem):
    return solve_picos(problem, cvxopt_kktsolver="qr", max_iterations=100)


def textbook_cost(system, decay=0.0, damping=None, hinf=None):
    """Return the least guaranteed cost for Q = I and R = I, with no feedthrough.

    A full block is bounded by Petersen's lemma, and a repeated scalar by a matrix above both of
    its extreme values. A polytope has one inequality for each vertex. Damping and the H∞
    bound are for polytopes in continuous time.
    """
    import picos

    sys = system.nominal
    (n, m), problem = sys.B.shape, picos.Problem()
    X, W = picos.SymmetricVariable("X", n), picos.SymmetricVariable("W", n)
    Y, I, stage = picos.RealVariable("Y", (m, n)), np.eye(n), np.eye(n + m)
    XY, growth, scale = X // -Y, np.exp(decay * sys.dt), picos.RealVariable("scale")
    for vertex in getattr(system, "vertices", [sys]):
        closed = picos.Constant(np.hstack([vertex.A, vertex.B])) * XY
        if sys.dt:
            rows = [[-X, XY.T, growth * closed.T], [XY, -stage, 0], [growth * closed, 0, -X]]
            enters = np.vstack([np.zeros((2 * n + m, n)), growth * I])
        else:
            rows = [[closed + closed.T + 2 * decay * X, XY.T], [XY, -stage]]
            enters = np.eye(2 * n + m, n)
        body, size = picos.block(rows), len(enters)
        for k, (w, z) in enumerate(getattr(system, "slices", [])):
            left = picos.Constant(enters @ system.left[:, w])
            reads = np.hstack([system.right[z], system.right_input[z]])
            right = picos.Constant(reads) * XY * picos.Constant(np.eye(n, size))
            bound = picos.SymmetricVariable(f"bound{k}", size)
            if isinstance(system.blocks[k], ScalarBlock):
                problem += bound >> left * right + (left * right).T
                problem += bound >> -left * right - (left * right).T
            else:
                s = picos.RealVariable(f"s{k}")
                corner = s * picos.Constant(np.eye(len(reads)))
                problem += picos.block([[bound - s * left * left.T, right.T], [right, corner]]) >> 0
            body += bound
        problem += body << 0
        if damping:
            even, odd = (1 - damping**2) ** 0.5 * (closed + closed.T), damping * (closed - closed.T)
            problem += picos.block([[even, odd], [odd.T, even]]) << 0
        if hinf:
            corner = closed + closed.T + scale * picos.I(n) / hinf**2
            problem += picos.block([[corner, XY.T], [XY, -scale * picos.I(n + m)]]) << 0
    problem += picos.block([[W, I], [I, X]]) >> 0
    problem.minimize = picos.trace(W)
    return solve(problem).value
