"""Check a weight or a reference model, and fit it to a loop."""

import math
from typing import Any

import control
import numpy as np

from ctrlrobust._stored import former_names
from ctrlrobust.checks import as_array, as_matrix
from ctrlrobust.design.forms import tustin
from ctrlrobust.design.measures.channel import Realization
from ctrlrobust.design.measures.unbounded import Term, split_off_terms
from ctrlrobust.design.plants import continuous
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.spectrum import growth, name_eigenvalue
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.models.systems import as_system, is_system

type WeightParts = tuple[Matrix, Matrix, Matrix, Matrix, Matrix, float]
"""A, B, C and D; the coefficients of s, s² and so on; and python-control's ``dt``.

A goal keeps it as a plain tuple, which any later version can read from a pickle.
"""

# A pole on the boundary that lies outside a goal's band needs no cancelling. It moves inside by
# this share of its distance from the band, which changes the gain there by no more.
_OUT_OF_BAND_DECAY = 1e-6


def as_weight(weight: Any, name: str) -> WeightParts:
    """Check a number, a list of gains, a matrix or a system, which may be improper."""
    if not (is_system(weight) or (isinstance(weight, tuple) and np.ndim(weight[0]) == 2)):
        gains = as_array(weight, name)
        D = np.diag(gains) if gains.ndim == 1 else as_matrix(gains, name)
        return (*Realization.static(D), np.zeros((0, *D.shape)), 0)
    powers = None
    if isinstance(weight, control.TransferFunction):
        weight, powers = _without_powers(weight)
    sys = as_system(weight, name)
    d = balance(sys.A, sys.B, sys.C)
    powers = np.zeros((0, *sys.D.shape)) if powers is None else as_array(powers, name)
    return rescale(sys.A, d), sys.B / d[:, None], sys.C * d, sys.D + 0.0, powers, sys.dt or 0


def _without_powers(weight: control.TransferFunction) -> tuple[Any, Matrix | None]:
    """Split a transfer function into a proper one and the coefficients of s, s² and so on."""
    shape = weight.noutputs, weight.ninputs
    num, den = (
        [[np.array(p, float) for p in row] for row in part] for part in (weight.num, weight.den)
    )
    degree = max(len(num[i][j]) - len(den[i][j]) for i, j in np.ndindex(shape))
    if degree <= 0:
        return weight, None
    powers = np.zeros((degree, *shape))
    for i, j in np.ndindex(shape):
        if weight.isdtime(strict=True):  # a delay changes no gain
            den[i][j] = np.append(den[i][j], np.zeros(degree))
            continue
        while (excess := len(num[i][j]) - len(den[i][j])) > 0:
            powers[excess - 1, i, j] = factor = num[i][j][0] / den[i][j][0]
            num[i][j] = (num[i][j] - factor * np.append(den[i][j], np.zeros(excess)))[1:]
    return control.tf(num, den, weight.dt), powers if powers.any() else None


def is_one(weight: WeightParts) -> bool:
    """Tell whether a weight changes nothing."""
    A, _, _, D, powers, _ = weight
    return not (A.size or powers.size) and np.array_equal(D, [[1]])


def fit_weight(
    weight: WeightParts, name: str, size: int, dt: float, band: tuple[float, float] = (0, math.inf)
) -> tuple[Realization, tuple[Term, ...]]:
    """Return a weight's stable part and its unbounded terms, for ``size`` signals of a loop.

    On a sampled loop a continuous weight is taken through Tustin's map. That would give a power of
    s a pole at the Nyquist frequency, so there s stands for the backward difference.
    """
    A, B, C, D, powers, timebase = weight
    if D.size != 1 and D.shape[1] != size:
        raise ModelError(f"{name} has {D.shape[1]} inputs, but must have 1 or {size}.")
    own_dt = dt if timebase is True and dt else float(timebase)
    if A.size and own_dt and not math.isclose(own_dt, dt, rel_tol=1e-5):
        raise ModelError(f"{name} has dt={own_dt:g}, but the plant has dt={dt:g}.")
    (A, B, C), terms = split_off_terms(A, B, C, own_dt > 0)
    poles = np.linalg.eigvals(A) + 0j
    if (outside := growth(poles, own_dt > 0)).max(initial=-1) >= 0:
        raise ModelError(
            f"{name} has a pole at {name_eigenvalue(poles[outside.argmax()])}, and must be stable. "
            "Reflecting a pole into the stable region keeps the magnitude."
        )
    stable = Realization(A, B, C, D)
    if dt and not own_dt:
        stable, terms = _sampled(stable, terms, powers, dt)
    elif powers.size:
        terms.append(Term(complex(math.inf), powers + 0j))
    kept = []
    for term in terms:
        frequency = 0.0 if term.is_polynomial else float(continuous(np.array(term.pole), dt).imag)
        distance = max(band[0] - frequency, frequency - band[1])
        if term.is_polynomial or distance <= 0:
            kept.append(term)
        else:
            stable = stable.plus(*term.realize(_OUT_OF_BAND_DECAY * distance, dt))
    return stable, tuple(kept)


def _sampled(
    stable: Realization, terms: list[Term], powers: Matrix, dt: float
) -> tuple[Realization, list[Term]]:
    """Discretise the parts of a weight, so that each pole on the boundary stays exactly there."""
    shape = stable.D.shape
    stable = Realization.of_packed(tustin(stable.packed(), shape, dt), shape)
    D, sampled = stable.D, []
    for pole, coefficients in terms:
        # 1 / (s - pole) = h (1 + (1 + image) / (z - image)), and its powers are binomial sums.
        h, image = 1 / (2 / dt - pole), (2 / dt + pole) / (2 / dt - pole)
        expanded = _binomial(coefficients, h, h * (1 + image))
        D = D + (2 if pole.imag else 1) * expanded[0].real
        sampled.append(Term(image, expanded[1:]))
    if powers.size:
        expanded = _binomial(powers, 1 / dt, -1 / dt)
        D, stable = D + expanded[0], stable.plus(*Term(0j, expanded[1:]).realize(0, dt))
    return stable._replace(D=D), sampled


def _binomial(coefficients: Any, constant: complex, factor: complex) -> Any:
    """Expand ``Σ coefficients[k - 1] (constant + factor x)ᵏ`` in the powers of x, from x⁰ up."""
    order = len(coefficients)
    table = [
        [math.comb(k, j) * constant ** max(k - j, 0) * factor**j for k in range(1, order + 1)]
        for j in range(order + 1)
    ]
    return np.tensordot(table, coefficients, 1)


__getattr__ = former_names(__name__)
