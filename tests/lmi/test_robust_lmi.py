import itertools

import numpy as np
import picos
import pytest

from ctrlrobust.errors import ModelError
from ctrlrobust.lmi import robust_lmi
from tests.lmi.textbook_feedback import solve


def least_shift(**blocks):
    """Return the least t for which ``t I`` outweighs the perturbations."""
    t, problem = picos.RealVariable("t"), picos.Problem()
    problem += robust_lmi(t * picos.I(3), **blocks)
    problem.minimize = t
    return solve(problem).value


def worst_corner(pairs):
    terms = [left @ right + (left @ right).T for left, right in pairs]
    corners = itertools.product((-1, 1), repeat=len(pairs))
    return max(np.linalg.eigvalsh(np.tensordot(signs, terms, 1))[-1] for signs in corners)


def test_one_full_block_is_exact():
    left, right = np.eye(3, 2) * [2, 1], np.array([[0, 0, 3.0]])
    assert least_shift(full=[(left, right)], level=0.5) == pytest.approx(3, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_one_repeated_scalar_is_exact(seed):
    rng = np.random.default_rng(seed)
    pairs = [(rng.standard_normal((3, 2)), rng.standard_normal((2, 3)))]
    assert least_shift(scalar=pairs) == pytest.approx(worst_corner(pairs), rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_several_blocks_are_safe_and_tight_within_half_pi(seed):
    rng = np.random.default_rng(seed)
    pairs = [(rng.standard_normal((3, 1)), rng.standard_normal((1, 3))) for _ in range(5)]
    assert 1 - 1e-6 <= least_shift(full=pairs) / worst_corner(pairs) <= np.pi / 2


@pytest.mark.parametrize("transposed", [False, True])
def test_either_factor_may_hold_variables(transposed):
    A, left, right = picos.Constant([[0, 1], [-2, -1]]), np.array([[0], [1]]), np.array([[1, 0]])

    def status(level):
        P, problem = picos.SymmetricVariable("P", 2), picos.Problem()
        pair = (right.T, (P * left).T) if transposed else (P * left, right)
        problem += robust_lmi(A.T * P + P * A << -picos.I(2), full=[pair], level=level)
        return solve(problem).status

    # The Lyapunov radius of this spring is √7 / 2 = 1.323.
    assert (status(0), status(1.31), status(1.33)) == ("optimal", "optimal", "infeasible")


X = picos.SymmetricVariable("X", 2)


@pytest.mark.parametrize(
    ("nominal", "blocks", "message"),
    [
        (picos.RealVariable("Y", (2, 2)), {}, "symmetric"),
        (X, {"full": [(X, X)]}, "One must be constant"),
        (X, {"full": [(np.ones(3), np.ones(2))]}, "left needs 2 rows"),
        (X, {"scalar": [(np.eye(2), np.ones(2))]}, "as many columns"),
        (X, {"full": [X]}, "pair"),
        (abs(X), {}, "real and affine"),
    ],
)
def test_bad_input_is_named(nominal, blocks, message):
    with pytest.raises(ModelError, match=message):
        robust_lmi(nominal, **blocks)
