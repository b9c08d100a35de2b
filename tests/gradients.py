import numpy as np

from gmrfkit.formula.recipe import Recipe, Specification
from gmrfkit.laplace.search.conditional import approximate
from gmrfkit.model.identification import identify
from gmrfkit.model.system import System


def system_of(formula, data, family="gaussian", context=None, backend="builtin", control_family=None, **by_row):
    model = Recipe(Specification(formula, family, by_row, control_family), data, [context or {}]).model
    return System(model, identify(model), backend)


def assert_gradient_is_exact(system, theta=None):
    """Against five-point differences of the log density, each solved from cold."""
    count = len(system.model.free)
    theta = np.linspace(0.3, 0.9, count) if theta is None else np.asarray(theta, dtype=float)
    assert count > 0

    def slope(direction, step=2e-3):
        values = [approximate(system, theta + k * step * direction).point.log_density for k in (-2, -1, 1, 2)]
        return np.dot(values, [1, -8, 8, -1]) / (12 * step)

    expected = [slope(direction) for direction in np.eye(count)]
    np.testing.assert_allclose(approximate(system, theta).point.gradient, expected, rtol=2e-6, atol=2e-6)
