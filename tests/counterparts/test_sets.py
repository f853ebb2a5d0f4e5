"""Each set's counterpart and support function, against vertices or a direct search."""

import itertools
import math
import pickle

import numpy as np
import picos
import pytest
from picos.uncertain import ConicPerturbationSet
from scipy.optimize import minimize
from scipy.spatial import HalfspaceIntersection

from ctrlrobust import counterparts as cp
from ctrlrobust.errors import ModelError
from tests.counterparts.helpers import corners, least

rng = np.random.default_rng(0)
DIRECTIONS = np.vstack([rng.normal(size=(3, 3)), [0, 1, 0]])
SHAPE, POINTS = rng.normal(size=(3, 3)), rng.normal(size=(7, 3))
FACES = np.vstack([np.eye(3), -np.eye(3), rng.normal(size=(4, 3))])
LEVELS = rng.uniform(0.5, 2, 10)
CENTER, RADII = np.array([0.2, -0.1, 0.3]), np.array([1, 0.5, 2])
SLAB = np.outer([1, 1, 0], [1, 1, 0])


def over(vertices):
    return lambda w: (vertices @ w).max()


def where(*slacks):
    """The maximum over the points at which every slack is nonnegative, by a local search."""
    constraints = [{"type": "ineq", "fun": slack} for slack in slacks]
    return lambda w: (
        -minimize(lambda z: -w @ z, np.full(3, 0.1), constraints=constraints, tol=1e-11).fun
    )


def p_ball(p):
    ball = cp.NormBall(3, p, radius=RADII, center=CENTER)
    return ball, where(lambda z: 1 - np.sum(np.abs((z - CENTER) / RADII) ** p))


def spectrahedron(z):
    return [picos.block([[1, z[0], z[1]], [z[0], 1, z[2]], [z[1], z[2], 1]]) >> 0, z[0] <= 0.5]


def correlations(w):
    """Three unit vectors in a plane reach every extreme point of the correlation matrices."""
    a = np.linspace(np.pi / 3, np.pi, 1500)[:, None]
    b = np.linspace(-np.pi, np.pi, 3001)
    return (w[0] * np.cos(a) + w[1] * np.cos(b) + w[2] * np.cos(a - b)).max()


def lifted(z):
    u = picos.RealVariable("u", 7, lower=0)
    return [z == picos.Constant(POINTS.T) * u, picos.sum(u) == 1]


def compiled():
    z = picos.RealVariable("z", 3)
    return ConicPerturbationSet.from_constraints("z", picos.Norm(z, 1) <= 1.5, abs(z) <= 1)


BUDGET = np.array(
    [
        s * np.array(p)
        for p in itertools.permutations([1, 0.5, 0])
        for s in corners([-1] * 3, [1] * 3)
    ]
)
SIGNS = corners([-1] * 3, [1] * 3)
CASES = {
    "box": lambda: (cp.Box([-1, 0, 2], [1, 0, 5]), over(corners([-1, 0, 2], [1, 0, 5]))),
    "ellipsoid": lambda: (
        cp.Ellipsoid(SHAPE, center=CENTER),
        where(lambda z: 1 - np.sum(np.linalg.solve(SHAPE, z - CENTER) ** 2)),
    ),
    "segment": lambda: (cp.Ellipsoid(SHAPE[:, :1]), over(np.outer([1, -1], SHAPE[:, 0]))),
    "1-norm": lambda: (cp.NormBall(3, 1), over(np.vstack([np.eye(3), -np.eye(3)]))),
    "inf-norm": lambda: (cp.NormBall(3, math.inf), over(SIGNS)),
    "1.5-norm": lambda: p_ball(1.5),
    "3-norm": lambda: p_ball(3),
    "2.7-norm": lambda: p_ball(2.7),
    "budget": lambda: (
        cp.Budget(3, 1.5, radius=RADII, center=CENTER),
        over(CENTER + RADII * BUDGET),
    ),
    "polytope": lambda: (
        cp.Polytope(FACES, LEVELS),
        over(HalfspaceIntersection(np.c_[FACES, -LEVELS], np.zeros(3)).intersections),
    ),
    "scenarios": lambda: (cp.ScenarioSet(POINTS), over(POINTS)),
    "cylinders": lambda: (
        cp.EllipsoidIntersection([SLAB, np.diag([0, 1, 2])]),
        where(lambda z: 1 - z @ SLAB @ z, lambda z: 1 - z[1] ** 2 - 2 * z[2] ** 2),
    ),
    "intersection": lambda: (
        cp.Box(-0.8, 1, dimension=3) & cp.NormBall(3, 3, radius=1.2) & cp.Polytope([1, 1, 1], 1),
        where(lambda z: np.r_[z + 0.8, 1 - z, 1.2**3 - np.sum(np.abs(z) ** 3), 1 - z.sum()]),
    ),
    "semidefinite": lambda: (cp.ConicSet(3, spectrahedron), correlations),
    "rotated": lambda: (
        cp.ConicSet(3, lambda z: [abs(z[:2]) ** 2 <= z[2] + 0.5, z[2] <= 1]),
        where(lambda z: np.r_[z[2] + 0.5 - z[:2] @ z[:2], 1 - z[2]]),
    ),
    "lifted": lambda: (cp.ConicSet(3, lifted), over(POINTS)),
    "from PICOS": lambda: (
        cp.Intersection(compiled()),
        where(lambda z: np.r_[1.5 - SIGNS @ z, 1 - z @ z]),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_counterpart_support_and_parameter_agree_with_a_direct_search(name):
    uncertainty, search = CASES[name]()
    expected = np.array([search(w) for w in DIRECTIONS])
    assert uncertainty.support(DIRECTIONS) == pytest.approx(expected, abs=1e-5)

    w, t, problem = picos.RealVariable("w", (3, 4)), picos.RealVariable("t", 4), picos.Problem()
    problem.minimize = picos.sum(t)
    problem += w == DIRECTIONS.T
    problem += cp.robust_constraint(-t, w, uncertainty)
    problem.solve(solver="cvxopt")
    assert t.np == pytest.approx(expected, abs=1e-5)

    body = picos.Constant(DIRECTIONS[0]).T * uncertainty.parameter
    assert least(lambda t: cp.for_all(body <= t)) == pytest.approx(expected[0], abs=1e-5)
    assert (DIRECTIONS @ uncertainty.center <= expected + 1e-6).all()


def test_an_irrational_exponent_is_rounded_to_the_safe_side():
    w = DIRECTIONS[0]
    exact = np.linalg.norm(w, math.pi / (math.pi - 1))
    assert (
        exact
        <= least(lambda t: cp.robust_constraint(-t, w, cp.NormBall(3, math.pi)))
        < exact * 1.002
    )


def test_an_exponential_cone_is_dualised():
    pytest.importorskip("qics")
    uncertainty = cp.ConicSet(
        1, lambda z: [(2 // picos.Constant(1) // z) << picos.expcone(), z >= 0]
    )
    found = least(lambda t: cp.robust_constraint(-t, 1, uncertainty), "qics")
    assert found == pytest.approx(math.log(2), abs=1e-6)


def test_a_polytope_does_not_depend_on_units():
    units = np.array([1e-8, 1, 1e8])
    found = cp.Polytope(FACES / units, LEVELS).support(DIRECTIONS / units)
    assert found == pytest.approx(cp.Polytope(FACES, LEVELS).support(DIRECTIONS))


def test_robust_linear_program_equals_the_one_over_all_vertices():
    A, b = rng.normal(size=(6, 3)), rng.uniform(1, 2, 6)
    errors = 0.2 * rng.normal(size=(2, 6, 3))

    def optimum(constraints_of):
        x, problem = picos.RealVariable("x", 3, lower=-5, upper=5), picos.Problem()
        problem.maximize = picos.sum(x)
        problem += constraints_of(x)
        return problem.solve(solver="cvxopt").value

    def robust(x):
        w = [picos.Constant(E) * x for E in errors]
        return cp.robust_constraint(picos.Constant(A) * x - b, w, cp.Box(dimension=2))

    def enumerated(x):
        plants = A + np.tensordot(corners([-1, -1], [1, 1]), errors, 1)
        return [picos.Constant(plant) * x <= b for plant in plants]

    assert optimum(robust) == pytest.approx(optimum(enumerated), abs=1e-6)


def test_many_inequalities_make_few_picos_constraints():
    x = picos.RealVariable("x", (5, 200))
    assert len(cp.robust_constraint(np.zeros(200), x, cp.Box(dimension=5))) == 3


@pytest.mark.parametrize("norm", [1, 2, math.inf])
@pytest.mark.parametrize("upward", [False, True])
def test_globalized_counterpart_gives_the_least_rate(norm, upward):
    w, cone = np.array([2.0, -3.0]), np.eye(2) if upward else None
    rate = least(
        lambda t: cp.globalized_constraint(-5, w, cp.Box(dimension=2), t, norm=norm, cone=cone)
    )
    grid = np.stack(np.meshgrid(*[np.linspace(-1 if upward else -7, 7, 113)] * 2), -1).reshape(
        -1, 2
    )
    distance = np.linalg.norm(grid - grid.clip(-1, 1), norm, axis=1)
    outside = distance > 0
    assert rate == pytest.approx(((grid @ w - 5)[outside] / distance[outside]).max(), abs=1e-6)


def test_globalized_counterpart_holds_in_the_normal_range():
    assert least(
        lambda t: cp.globalized_constraint(-t, [2, -3], cp.Box(dimension=2), 10)
    ) == pytest.approx(5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cp.Box(1, 0), "above high"),
        (lambda: cp.Box([0, 0], [1, 1, 1]), "length 3"),
        (lambda: cp.NormBall(2, 0.5), "at least 1"),
        (lambda: cp.Budget(2, 1, radius=-1), "radius"),
        (lambda: cp.Polytope([[1], [-1]], [0, -1]), "empty"),
        (lambda: cp.Box(0, 1) & cp.Box(2, 3), "empty"),
        (lambda: cp.Box() & cp.NormBall(2), "one dimension"),
        (lambda: cp.Polytope([[1]], [0]).support([-1]), "unbounded"),
        (lambda: cp.EllipsoidIntersection([SLAB]), "definite"),
        (lambda: cp.ConicSet(1, lambda z: [1]), "PICOS constraints"),
        (lambda: cp.robust_constraint(0, [1, 2, 3], cp.NormBall(2)), "a row for each"),
        (lambda: cp.robust_constraint(0, [np.nan], cp.Box()), "NaN"),
        (lambda: cp.robust_constraint(0, 1, (-1, 1)), "uncertainty set"),
        (lambda: cp.robust_constraint(picos.RealVariable("x") ** 2, 1, cp.Box()), "affine"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_for_all_handles_a_matrix_of_variables_and_perturbations_of_picos():
    z, G, t = (
        picos.RealVariable("z", 3),
        picos.RealVariable("G", (2, 3)),
        picos.RealVariable("t", 2),
    )
    native = ConicPerturbationSet.from_constraints("z", z >= 1, z <= 3).parameter
    for zeta in (native, cp.Box(1, 3, dimension=3).parameter):
        for product in (G * zeta, (zeta.T * G.T).T):
            problem = picos.Problem()
            problem.minimize = picos.sum(t)
            problem += cp.for_all(G == np.array([[0, 1, -2], [3, 4, 5]]), product <= t)
            problem.solve(solver="cvxopt")
            assert t.np == pytest.approx([1, 36])


def test_an_uncertain_inequality_cannot_bypass_for_all():
    with pytest.raises(ModelError, match="for_all"):
        least(lambda t: [cp.Box(0, 2).parameter <= t])


def test_multiples_of_a_variable_share_their_bound_and_symmetric_variables_are_read():
    X, D = picos.SymmetricVariable("X", 2), np.array([[1, -2, 0], [3, 0.5, -4]])
    w = picos.diag(X[:, 0]) * picos.Constant(D)

    def constraints(t):
        return cp.robust_constraint(-t, w, cp.Box(dimension=2))

    assert sum(v.dim for v in constraints(0)[-1].variables) == 2
    value = np.array([[1.0, -2], [-2, 7]])
    assert least(
        lambda t: [X.svec == picos.Constant(value).svec, *constraints(t)]
    ) == pytest.approx(8)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_an_intersection_does_not_depend_on_its_units(unit):
    w = np.array([1, -2, 0.5])
    ball = cp.NormBall(3, radius=unit) & cp.Budget(3, 3, radius=2 * unit)
    assert ball.support(w / unit) == pytest.approx(np.linalg.norm(w))
    found = least(lambda t: cp.for_all([(ball.parameter | w / unit) <= t]))
    assert found == pytest.approx(np.linalg.norm(w))
    assert pickle.loads(pickle.dumps(ball)).support(w) == pytest.approx(ball.support(w))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_conic_set_does_not_depend_on_its_units(unit):
    quarter = cp.ConicSet(3, lambda zeta: [abs(zeta) <= unit, zeta >= 0])
    w = np.array([3, -2, 4]) / unit
    assert quarter.support(w) == pytest.approx(5)
    assert least(lambda t: cp.robust_constraint(-t, w, quarter)) == pytest.approx(5)
