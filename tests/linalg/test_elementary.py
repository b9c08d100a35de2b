"""The functions that kernels use in place of the C library's."""

import numba
import numpy as np
import pytest
from scipy import special

from gmrfkit.likelihoods.links import exp
from gmrfkit.linalg import elementary

RNG = np.random.default_rng(0)
CASES = {
    "exponential": (RNG.uniform(-1, 1, 9999) ** 3 * 700, np.exp, 2e-13),
    "log_one_plus": (RNG.uniform(-0.79, 1, 9999) ** 3, np.log1p, 1e-15),
    "logarithm": (np.exp(RNG.uniform(-1, 1, 9999) ** 9 * 700), np.log, 1e-15),
    "mills_ratio": (np.append(0, np.geomspace(1e-6, 1e6, 9999)), lambda z: special.erfcx(z / np.sqrt(2)) / 2, 1e-12),
}


@pytest.mark.parametrize("name", CASES)
def test_against_numpy_and_scipy(name):
    (values, exact, tolerance), function = CASES[name], getattr(elementary, name)
    found = numba.njit(lambda values: [function(value) for value in values])(values)
    np.testing.assert_allclose(found, exact(values), rtol=tolerance)


def test_the_links_exponential_at_its_edges():
    found = exp(np.array([-np.inf, -800, 0, np.nan, 300, np.inf]))
    np.testing.assert_allclose(found, [0, 0, 1, np.nan, np.exp(300), np.exp(300)], rtol=1e-13)
