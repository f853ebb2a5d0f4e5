import numpy as np
import pytest

from ctrlrobust.linalg.hermitian import HermitianSpectrum


@pytest.mark.parametrize("n", [2, 40, 130])
@pytest.mark.parametrize("kind", ["spread", "clustered", "equal", "zero"])
def test_the_leading_eigenpairs_of_a_known_spectrum(n, kind):
    rng = np.random.default_rng(n)
    values = {
        "spread": np.sort(rng.standard_normal(n)),
        "clustered": np.sort(rng.choice([-1e6, 1, 1 + 1e-13], n)),
        "equal": np.ones(n),
        "zero": np.zeros(n),
    }[kind]
    U = np.linalg.qr(rng.standard_normal((n, 2 * n)).view(complex)).Q
    H = (U * values) @ U.conj().T
    spectrum, rounding = HermitianSpectrum(H), 1e-13 * abs(values).max()
    assert spectrum.values == pytest.approx(values, rel=0, abs=rounding)
    for count in (1, n // 2, n):
        V = spectrum.leading_vectors(count)
        assert abs(V.conj().T @ V - np.eye(count)).max() < 1e-12
        assert abs(H @ V - V * values[-count:]).max() <= rounding
