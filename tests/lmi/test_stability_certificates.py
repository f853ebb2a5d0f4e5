"""A certificate passes both checks as it is returned, and neither once it is tampered with."""

import copy
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

import ctrlrobust as cr
from tests.lmi.radius_oracles import plant, random_system


def checks(certificate):
    return certificate.verify(), certificate.verify(exact=True)


@pytest.fixture(scope="module", params=[0, 0.5], ids=["continuous", "discrete"])
def lyapunov(request):
    system = random_system(0, 4, [2, (2, 1), 1], dt=request.param, feedthrough=0.2)
    return cr.stability_radius(system).certificate


@pytest.fixture(scope="module")
def banded():
    system = cr.UncertainSystem.from_intervals(plant([[0, 1], [-1, -0.1]]), [[0, 0], [0.5, 0.02]])
    certificate = cr.stability_radius(system, time_varying=False).certificate
    assert len(certificate.bands) > 1
    return certificate


def nudged(matrix, row, column, mirror=1):
    matrix = matrix.copy()
    matrix[row, column] += 1e-9 * abs(matrix).max()
    matrix[column, row] += 1e-9 * abs(matrix).max() * mirror
    return matrix


def test_untouched_certificates_pass_even_after_pickling(lyapunov, banded):
    for certificate in (lyapunov, banded):
        assert checks(pickle.loads(pickle.dumps(certificate))) == (True, True)


TAMPERINGS = {
    "higher level": lambda c: {"level": 1.02 * c.level},
    "infinite level": lambda c: {"level": math.inf},
    "no level": lambda c: {"level": math.nan},
    "faster decay": lambda c: {"decay": 0.1},
    "negative P": lambda c: {"P": -c.P},
    "zero P": lambda c: {"P": 0 * c.P},
    "other P": lambda c: {"P": np.eye(4)},
    "P of another size": lambda c: {"P": np.eye(3)},
    "ragged P": lambda c: {"P": [[1], [1, 2]]},
    "level that is no number": lambda c: {"level": None},
    "P with NaN": lambda c: {"P": c.P * np.nan},
    "unsymmetric P": lambda c: {"P": nudged(c.P, 0, 1, mirror=0)},
    "S couples two blocks": lambda c: {"S": nudged(c.S, 0, 4)},
    "S uneven in a full block": lambda c: {"S": nudged(c.S, 2, 2)},
    "G in a full block": lambda c: {"G": nudged(c.G, 2, 3, mirror=-1)},
    "G not skew": lambda c: {"G": nudged(c.G, 0, 1)},
}


@pytest.mark.parametrize("name", TAMPERINGS)
def test_a_tampered_lyapunov_certificate_fails(lyapunov, name):
    assert checks(replace(lyapunov, **TAMPERINGS[name](lyapunov))) == (False, False)


def test_a_tampered_band_certificate_fails(banded):
    first, *rest = banded.bands
    higher = tuple(replace(band, level=1.1 * band.level) for band in banded.bands)
    for changes in [
        {"level": 1.1 * banded.level},
        {"level": 1.1 * banded.level, "bands": higher},
        {"P": -banded.P},
        {"level": None},
        {"bands": ()},
        {"bands": tuple(rest)},
        {"bands": (replace(first, high=math.inf),)},
        {"bands": (replace(first, N=-first.N), *rest)},
        {"bands": (replace(first, G=first.G + 1e-9), *rest)},
    ]:
        assert checks(replace(banded, **changes)) == (False, False)


def test_tampering_in_place_is_seen(lyapunov, banded):
    for certificate in map(copy.deepcopy, (lyapunov, banded)):
        assert checks(certificate) == (True, True)
        certificate.P[0, 0] *= -1
        assert checks(certificate) == (False, False)


def test_the_check_is_sharp():
    # For x' = (δ - 1) x and P = S = 1, the inequality holds just while the level is below 1.
    system, one = cr.UncertainSystem.from_intervals(plant([[-1]]), 1), np.ones((1, 1))
    certificate = replace(cr.stability_radius(system).certificate, P=one, S=one)
    assert checks(replace(certificate, level=math.nextafter(1, 0))) == (True, True)
    assert checks(replace(certificate, level=1.0)) == (False, False)
