import itertools

import numpy as np
import pytest

from gmrfkit.linalg.quadrature import central_composite


@pytest.mark.parametrize("dimension", range(1, 11))
def test_the_composite_design_has_the_moments_of_a_normal(dimension):
    points, weights = central_composite(dimension)
    for degree in range(5):
        for term in itertools.combinations_with_replacement(range(dimension), degree):
            powers = np.bincount(np.array(term, dtype=int), minlength=dimension)
            if dimension < 6 or len(set(term)) < 4:
                expected = np.prod([[1, 0, 1, 0, 3][power] for power in powers])
                assert weights @ np.prod(points**powers, axis=1) == pytest.approx(expected, abs=1e-12)
