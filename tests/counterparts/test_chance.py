"""Chance constraints, against published portfolio values and simulation."""

import sys

import cvxopt
import numpy as np
import picos
import pytest
from scipy import optimize, stats

from ctrlrobust.counterparts import chance_constraint
from ctrlrobust.counterparts.picos_model import coefficients
from ctrlrobust.errors import MissingExtraError, ModelError
from tests.counterparts.helpers import corners, least

RISK = np.arange(199, -1, -1) / 199
LARGE = 1.05 + 0.3 * RISK, np.where(RISK > 0, 0.05 + 0.6 * RISK, 0), 0.005
GAIN = 0.001 + 0.9 * np.arange(15) / 14
SMALL = GAIN, (0.9 + 0.2 * np.arange(15) / 14) * GAIN, 0.01
W = np.random.default_rng(0).uniform(0.5, 1.5, 20) * np.resize([1, -1], 20)


def solver_for(method):
    return pytest.importorskip("qics").__name__ if method == "entropy" else "cvxopt"


def portfolio(mean, spread, epsilon, **options):
    x, t, problem = picos.RealVariable("x", len(mean)), picos.RealVariable("t"), picos.Problem()
    problem.maximize = t
    problem += [x >= 0, picos.sum(x) == 1]
    problem += chance_constraint(t - (x | mean), -x ^ spread, epsilon, **options)
    return problem, t


def quantile_bound(w, epsilon, method, **known):
    solver = solver_for(method)
    return least(lambda t: chance_constraint(-t, w, epsilon, method=method, **known), solver)


@pytest.mark.parametrize(
    ("market", "method", "known", "value"),
    [
        (LARGE, "box", {}, 1.05000),
        (LARGE, "budgeted", {}, 1.10123),
        (LARGE, "ballbox", {}, 1.12002),
        (SMALL, "ball", {}, 0.05524),
        (SMALL, "ballbox", {}, 0.05524),
        (SMALL, "entropy", {}, 0.07842),
        (SMALL, "lagrangian", {"uncorrelated": True}, 0.01108),
        (SMALL, "lagrangian", {}, 0.01108),
    ],
)
def test_portfolio_values(market, method, known, value):
    solver = solver_for(method)
    problem, _ = portfolio(*market, method=method, **known)
    assert problem.solve(solver=solver).value == pytest.approx(value, abs=1e-5)


def test_large_entropy_portfolio():
    """QICS needs half a minute for 400 cones, so Clarabel solves the same PICOS constraints."""
    cvxpy, _ = pytest.importorskip("cvxpy"), pytest.importorskip("qics")
    problem, t = portfolio(*LARGE, method="entropy")
    twins = {variable: cvxpy.Variable(variable.dim) for variable in problem.variables.values()}
    members = {picos.ZeroSpace: [], picos.NonnegativeOrthant: [], picos.ExponentialCone: []}
    for constraint in problem.constraints.values():
        member, cone = constraint.conic_membership_form
        members[type(cone)].append(member)
    zero, nonnegative, exponential = (
        constant + sum(slope @ twins[variable] for variable, slope in slopes.items())
        for constant, slopes in (
            coefficients(picos.block([[m] for m in kind])) for kind in members.values()
        )
    )
    cones = cvxpy.ExpCone(exponential[2::3], exponential[1::3], exponential[::3])
    twin = cvxpy.Problem(cvxpy.Maximize(twins[t][0]), [zero == 0, nonnegative >= 0, cones])
    assert twin.solve(solver="CLARABEL") == pytest.approx(1.12097, abs=1e-5)


@pytest.mark.parametrize("method", ["box", "budgeted", "ball", "ballbox", "entropy", "lagrangian"])
@pytest.mark.parametrize("bounds", [(0, 0), (-0.3, 0.1)])
def test_bound_holds_for_coins_with_the_worst_means(method, bounds):
    heads = (1 + np.where(W > 0, bounds[1], bounds[0])) / 2
    coins = np.where(np.random.default_rng(1).random((50_000, 20)) < heads, 1, -1)
    bound = quantile_bound(W, 0.1, method, mean_bounds=bounds)
    assert np.mean(coins @ W > bound + 1e-6) <= 0.1
    assert bound <= np.abs(W).sum() + 1e-5


@pytest.mark.parametrize("bounds", [(0, 0), (-0.3, 0.1)])
def test_entropy_is_bernsteins_bound_and_the_sets_nest(bounds):
    def bernstein(alpha):
        worst = np.max([np.cosh(W / alpha) + mean * np.sinh(W / alpha) for mean in bounds], axis=0)
        return alpha * (np.log(worst).sum() + np.log(10))

    methods = "entropy", "ballbox", "budgeted", "box"
    found = [quantile_bound(W, 0.1, method, mean_bounds=bounds) for method in methods]
    assert found[0] == pytest.approx(optimize.minimize_scalar(bernstein, bounds=(0.1, 50)).fun)
    assert found == sorted(found)


def test_gaussian_bound_is_exact():
    rng = np.random.default_rng(2)
    root, mean, w = rng.normal(size=(4, 2)), rng.normal(size=4), W[:4]
    bound = quantile_bound(w, 0.05, "gaussian", mean=mean, covariance=root @ root.T)
    assert bound == pytest.approx(stats.norm(mean @ w, np.linalg.norm(w @ root)).isf(0.05))
    draws = mean + rng.normal(size=(100_000, 2)) @ root.T
    assert np.mean(draws @ w > bound) == pytest.approx(0.05, abs=0.003)


def test_inequalities_share_the_risk_unless_told_otherwise():
    bounds = [quantile_bound(np.eye(2), 0.1, "gaussian", joint=joint) for joint in (True, False)]
    assert bounds == pytest.approx(stats.norm.isf([0.05, 0.1]))


def test_cvar_is_the_mean_of_the_tail():
    samples = np.random.default_rng(3).standard_t(3, size=(200, 4))
    losses = np.sort(samples @ W[:4])
    bound = quantile_bound(W[:4], 0.1, "cvar", samples=samples)
    assert bound == pytest.approx(losses[-20:].mean())
    assert np.mean(losses > bound) <= 0.1
    weighted = quantile_bound([1], 0.2, "cvar", samples=[0, 1, 5], weights=[6, 3, 1])
    assert weighted == pytest.approx(3)


@pytest.mark.parametrize("known", [{}, {"uncorrelated": True}, {"covariance": 0.2}])
def test_lagrangian_bound_holds_for_the_worst_dependent_distribution(known):
    w, mean = np.array([1, -0.7, 0.5]), np.array([0.1, 0, -0.2])
    bound = quantile_bound(w, 0.4, "lagrangian", mean=mean, **known)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 13)] * 3), -1).reshape(-1, 3)
    pairs = [(i, j) for i in range(3) for j in range(i + ("covariance" in known))] if known else []
    moments = [
        np.ones(len(grid)),
        *grid.T,
        *((grid - mean)[:, i] * (grid - mean)[:, j] for i, j in pairs),
    ]
    values = [1, *mean, *(0.2 * (i == j) for i, j in pairs)]

    def worst_risk(level):
        return -optimize.linprog(-1.0 * (grid @ w > level), A_eq=moments, b_eq=values).fun

    assert worst_risk(bound + 1e-6) <= 0.4 < worst_risk(bound - 0.3)


def test_lagrangian_bound_is_cantellis_where_the_support_does_not_bind():
    bound = quantile_bound([3, 4], 0.1, "lagrangian", covariance=0.01)
    assert bound == pytest.approx(0.5 * np.sqrt(0.9 / 0.1), abs=1e-5)


def test_w_may_be_a_column_a_row_or_a_list():
    x = picos.RealVariable("x", 2)
    for w in (x, x.T, [x[0], x[1]], [x[0], 4], np.array([3, 4]), cvxopt.sparse([3.0, 4.0])):
        found = least(lambda t, w=w: [x == [3, 4], *chance_constraint(-t, w, 0.5, method="ball")])
        assert found == pytest.approx(5 * np.sqrt(2 * np.log(2)))


def test_a_small_risk_leaves_the_box():
    assert quantile_bound([1, -2], 1e-9, "ballbox") == pytest.approx(
        (corners([-1, -1], [1, 1]) @ [1, -2]).max()
    )


def test_entropy_says_which_extra_it_needs(monkeypatch):
    monkeypatch.setitem(sys.modules, "qics", None)
    with pytest.raises(MissingExtraError, match=r"exponential cone.*ctrlrobust\[qics\]"):
        chance_constraint(0, [1], 0.1, method="entropy")


@pytest.mark.parametrize(
    ("epsilon", "options", "message"),
    [
        (0, {}, "epsilon"),
        (0.1, {"method": "chebyshev"}, "must be one of"),
        (0.6, {"method": "gaussian"}, "not convex"),
        (0.1, {"method": "cvar"}, "needs samples"),
        (0.1, {"method": "cvar", "samples": [[1, 2, 3]]}, "2 columns"),
        (0.1, {"covariance": 1}, "no use of covariance"),
        (0.1, {"mean": 2}, "must lie in"),
        (0.1, {"mean": 0, "mean_bounds": (0, 0)}, "not both"),
        (0.1, {"method": "lagrangian", "covariance": 4}, "exceeds"),
    ],
)
def test_bad_input_is_named(epsilon, options, message):
    with pytest.raises(ModelError, match=message):
        chance_constraint(0, [1, 2], epsilon, **options)


def test_a_moment_matrix_that_would_not_fit_is_refused():
    with pytest.raises(ModelError, match="GB of memory"):
        chance_constraint(0, np.ones(2000), 0.1, method="lagrangian", uncorrelated=True)


def test_a_portfolio_in_thousands_has_the_same_value():
    mean, spread, epsilon = (part[::8] if np.ndim(part) else 0.1 for part in LARGE)
    values = [
        portfolio(unit * mean, unit * spread, epsilon, method="budgeted")[0].solve(solver="cvxopt")
        for unit in (1, 1e4)
    ]
    assert values[1].value == pytest.approx(1e4 * values[0].value)


def test_bounded_moments_give_the_quantile_of_the_worst_normal_distribution():
    w, low, high, variances = np.array([2, -1, 3]), [-1, 0, 1], [0, 2, 1.5], np.array([1, 4, 0.25])
    options = {"method": "gaussian", "mean_bounds": (low, high), "max_variance": variances}
    t = least(lambda t: chance_constraint(-t, w, 0.01, **options))
    risks = [
        stats.norm.sf(t, mean @ w, np.sqrt(variance @ w**2))
        for mean in corners(low, high)
        for variance in corners(0.1 * variances, variances)
    ]
    assert max(risks) == pytest.approx(0.01, rel=1e-5)


def quadratic_bound(U, w, epsilon, **options):
    options = {"method": "lagrangian", "quadratic": U} | options
    return least(lambda t: chance_constraint(-t, w, epsilon, **options))


@pytest.mark.parametrize(("variance", "bound"), [(0.01, 0.3), ([0.01, 0.03, 0], 0.4), (0.5, 3)])
def test_a_sum_of_squares_gets_markovs_bound_or_its_range(variance, bound):
    found = quadratic_bound(np.eye(3), [0, 0, 0], 0.1, covariance=variance)
    assert found == pytest.approx(bound, abs=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"mean_bounds": (0.9, 1)}, {"uncorrelated": True}, {"covariance": 0.02}]
)
def test_a_quadratic_term_of_zero_changes_nothing(options):
    linear = least(lambda t: chance_constraint(-t, W[:4], 0.3, method="lagrangian", **options))
    assert quadratic_bound(np.zeros((4, 4)), W[:4], 0.3, **options) == pytest.approx(linear, 1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_no_distribution_on_a_grid_with_those_moments_breaks_a_quadratic_bound(seed):
    rng = np.random.default_rng(seed)
    U, w = rng.normal(size=(2, 2)), rng.normal(size=2)
    mean, covariance = np.array([0.1, -0.2]), np.array([[0.03, 0.01], [0.01, 0.02]])
    t = quadratic_bound(U, w, 0.1, mean=mean, covariance=covariance)
    z = np.mgrid[-1:1:61j, -1:1:61j].reshape(2, -1)
    values = w @ z + (U @ z * z).sum(axis=0)
    second = covariance + np.outer(mean, mean)
    moments = np.vstack([z[0] ** 0, z, z[0] * z, z[1] ** 2]), [1, *mean, *second[0], second[1, 1]]

    def worst_risk(limit):
        return -optimize.linprog(-1.0 * (values > limit), A_eq=moments[0], b_eq=moments[1]).fun

    assert worst_risk(t + 1e-6) <= 0.1 < worst_risk(t - 0.05 * np.ptp(values))


def test_the_quadratic_terms_may_hold_variables_and_serve_several_inequalities():
    samples = np.random.default_rng(0).normal(size=(100, 2))
    x = picos.RealVariable("x")
    quadratic = [x * picos.I(2), np.array([[0, 8], [0, 0]])]
    options = {"method": "cvar", "samples": samples, "quadratic": quadratic}
    t = least(lambda t: [x == 2, *chance_constraint(-t, np.zeros((2, 2)), 0.2, **options)])
    tails = np.sort([2 * (samples**2).sum(axis=1), 8 * samples.prod(axis=1)])[:, -10:]
    assert t == pytest.approx(tails.mean(axis=1).max())


def test_a_quadratic_term_is_refused_by_the_methods_without_one():
    with pytest.raises(ModelError, match="It serves 'lagrangian', 'cvar'"):
        chance_constraint(-1, [1, 1], 0.1, quadratic=np.eye(2))
    with pytest.raises(ModelError, match="a 2 by 2 matrix"):
        chance_constraint(-1, [1, 1], 0.1, method="lagrangian", quadratic=np.eye(3))
