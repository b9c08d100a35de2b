"""Free hyperparameters and skewed fields, against brute force."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
from scipy import optimize, special, stats

import dense
import gmrfkit as gk


def brute_force(posterior, axes):
    """`posterior` maps theta to the field's mean and covariance and to log p(y, theta)."""
    results = [posterior(*theta) for theta in itertools.product(*axes)]
    log_density = np.array([result[2] for result in results])
    weights = special.softmax(log_density)
    means, variances = np.array([r[0] for r in results]), np.array([np.diag(r[1]) for r in results])
    mean = weights @ means
    cube = weights.reshape([len(axis) for axis in axes])
    quantiles = [
        dense.quantiles(axis, np.moveaxis(cube, j, 0).reshape(len(axis), -1).sum(axis=1)) for j, axis in enumerate(axes)
    ]
    mlik = special.logsumexp(log_density) + sum(np.log(axis[1] - axis[0]) for axis in axes)
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2)), np.array(quantiles), mlik


def assert_close(fit, table, expected, internal, limit):
    """`limit` is in posterior standard deviations; the hyperparameters' tails get three times that."""
    mean, sd, quantiles, mlik = expected
    assert np.abs((table["mean"].to_numpy() - mean) / sd).max() < limit
    assert np.abs(np.log(table["sd"].to_numpy() / sd)).max() < limit
    found = np.array(
        [to(row) for to, row in zip(internal, fit.hyper[["q0.025", "q0.5", "q0.975"]].to_numpy(), strict=True)]
    )
    assert (
        np.abs(found - quantiles) / (np.ptp(quantiles, axis=1, keepdims=True) / 3.92) < limit * np.array([3, 1, 3])
    ).all()
    assert fit.mlik == pytest.approx(mlik, abs=limit)


@pytest.fixture(scope="module")
def walk():
    rng = np.random.default_rng(4)
    t = np.repeat(np.arange(1, 16), 3)
    y = 2 + np.cumsum(rng.normal(0, 0.5, 15))[t - 1] + rng.normal(0, 0.4, 45)
    design, constraint = np.column_stack([dense.one_hot(t), np.ones(45)]), np.append(np.ones(15), 0)[None]

    def posterior(noise, prec):
        mean, covariance, mlik = dense.gaussian_posterior(
            la.block_diag(np.exp(prec) * dense.walk(15, 1), 0), design, y, np.exp(noise), constraint
        )
        return mean, covariance, mlik + dense.log_pc(noise) + dense.log_pc(prec)

    return {"y": y, "t": t}, brute_force(posterior, [np.linspace(0, 3.6, 37), np.arange(-1.5, 20, 0.15)])


@pytest.mark.parametrize(("int_strategy", "limit"), [("grid", 0.005), ("auto", 0.02), ("ccd", 0.06)])
def test_two_hyperparameters(walk, int_strategy, limit, backend):
    data, expected = walk
    prior = dense.pc()  # noqa: F841 (the formula reads it)
    fit = gk.inla(
        'y ~ f(t, model="rw1", hyper=prior)',
        data,
        control_family={"hyper": dense.pc()},
        int_strategy=int_strategy,
        backend=backend,
    )
    assert_close(fit, pd.concat([fit.random["t"], fit.fixed]), expected, [np.log, np.log], limit)


def test_empirical_bayes_is_the_posterior_at_the_mode(walk):
    data, _ = walk
    prior = dense.pc()

    def at(theta):
        noise, held = dense.fixed(prec=theta[0]), dense.fixed(prec=theta[1])
        return gk.inla(
            'y ~ f(t, model="rw1", hyper=held)', data, control_family={"hyper": noise}, context={"held": held}
        )

    mode = optimize.minimize(lambda theta: -at(theta).mlik - dense.log_pc(theta).sum(), [1.7, 1.7]).x
    fit = gk.inla('y ~ f(t, model="rw1", hyper=prior)', data, control_family={"hyper": prior}, int_strategy="eb")
    np.testing.assert_allclose(fit.random["t"], at(mode).random["t"], atol=1e-4)
    np.testing.assert_allclose(np.log(fit.hyper["q0.5"]), mode, atol=2e-3)


def autoregression(y, t, axes):
    """By an eigendecomposition for each rho, since the grid is large."""
    size, design = t.max(), dense.one_hot(t)
    spectra = {}
    for rho in axes[2]:
        correlation = np.linalg.inv(dense.ar1(size, np.tanh(rho / 2)))
        values, vectors = np.linalg.eigh(design @ correlation @ design.T)
        spectra[rho] = values, vectors.T @ y, correlation @ design.T @ vectors

    def posterior(noise, prec, rho):
        values, rotated, cross = spectra[rho]
        total, cross = values * np.exp(-prec) + np.exp(-noise), cross * np.exp(-prec)
        log_prior = dense.log_pc(noise) + dense.log_pc(prec) + (np.log(0.15 / (2 * np.pi)) - 0.15 * rho**2) / 2
        mlik = -np.sum(np.log(2 * np.pi * total) + rotated**2 / total) / 2
        return cross @ (rotated / total), np.diag(np.exp(-prec) - cross**2 @ (1 / total)), mlik + log_prior

    return brute_force(posterior, axes)


@pytest.mark.parametrize(
    ("repeats", "noise_axis", "method"),
    [(3, np.linspace(0, 3, 25), "ccd"), (1, np.arange(-0.5, 22, 0.3), "sliced")],
    ids=["compact", "noise may be zero"],
)
def test_three_hyperparameters(repeats, noise_axis, method):
    rng = np.random.default_rng(8)
    t = np.repeat(np.arange(1, 61), repeats)
    y = (np.linalg.cholesky(np.linalg.inv(dense.ar1(60, 0.7))) @ rng.normal(size=60))[t - 1] + rng.normal(
        0, 0.45, len(t)
    )
    expected = autoregression(y, t, [noise_axis, np.linspace(-2.5, 2, 28), np.linspace(-0.7, 5, 28)])
    for int_strategy, limit in (("auto", 0.05), ("grid", 0.02)):
        fit = gk.inla(
            'y ~ f(t, model="ar1", prior="pc.prec") - 1',
            {"y": y, "t": t},
            control_family={"hyper": dense.pc()},
            int_strategy=int_strategy,
        )
        assert fit.diagnostics.method["int_strategy"] == (method if int_strategy == "auto" else "grid")
        assert_close(fit, fit.random["t"], expected, [np.log, np.log, lambda rho: 2 * np.arctanh(rho)], limit)


@pytest.fixture(scope="module")
def skewed():
    """Two groups with a common intercept, and so few counts that every marginal is lopsided."""
    data = {"y": np.array([0, 1, 0, 3, 1]), "g": np.array([1, 1, 1, 2, 2])}
    axis = np.linspace(-9, 6, 151)
    b, u, v = np.meshgrid(axis, axis, axis, indexing="ij", sparse=True)
    log_density = 1 * (b + u) - 3 * np.exp(b + u) + 4 * (b + v) - 2 * np.exp(b + v) - (0.25 * b**2 + u**2 + v**2) / 2
    mass = special.softmax(log_density)
    sums = np.add.outer(np.arange(151), np.arange(151)).ravel()
    predictor = 2 * axis[0] + 0.1 * np.arange(301), np.bincount(sums, mass.sum(axis=2).ravel())
    return data, [
        (axis, mass.sum(axis=(1, 2))),
        (axis, mass.sum(axis=(0, 2))),
        (axis, mass.sum(axis=(0, 1))),
        predictor,
    ]


def worst_error(skewed, strategy, backend="builtin"):
    data, exact = skewed
    fit = gk.inla(
        "y ~ f(g, initial=0, fixed=T)",
        data,
        "poisson",
        control_fixed={"prec.intercept": 0.25},
        strategy=strategy,
        backend=backend,
    )
    found = pd.concat([fit.fixed, fit.random["g"], fit.linear_predictor[:1]]).to_numpy()[:, :5]
    errors = []
    for row, (grid, mass) in zip(found, exact, strict=True):
        mean = mass @ grid
        sd = np.sqrt(mass @ (grid - mean) ** 2)
        errors.append(np.abs(row - [mean, sd, *dense.quantiles(grid, mass)]) / sd)
    return np.max(errors, axis=0)


def test_laplace_matches_quadrature_on_a_skewed_poisson_model(skewed, backend):
    assert worst_error(skewed, "laplace", backend).max() < 0.015


def test_each_strategy_improves_on_the_one_before(skewed):
    gaussian, simplified, automatic, full = (
        worst_error(skewed, name) for name in ("gaussian", "simplified.laplace", "auto", "laplace")
    )
    assert gaussian[0] < 0.05  # the mode is 0.25 sd from the mean
    assert full.max() < simplified.max() < gaussian.max() / 1.5
    assert automatic.max() <= simplified.max() + 1e-9


def test_laplace_with_a_free_precision():
    y, effects, thetas = np.array([0, 0, 1, 4, 2, 0, 7]), np.linspace(-14, 6, 2001), np.linspace(-3, 3.5, 66)
    prior = np.exp(thetas[:, None] / 2 - np.exp(thetas[:, None]) * effects**2 / 2)
    joint = prior[:, None] * np.exp(y[:, None] * effects - np.exp(effects))  # theta, group, effect
    weights = joint.sum(axis=2).prod(axis=1) * np.exp(4 * thetas - 4 * np.exp(thetas))
    mass = np.einsum("t,tge->ge", weights / weights.sum(), joint / joint.sum(axis=2, keepdims=True))
    fit = gk.inla("y ~ f(g, param=c(4, 4)) - 1", {"y": y, "g": np.arange(7)}, "poisson", strategy="laplace")
    for row, own in zip(fit.random["g"].to_numpy(), mass, strict=True):
        assert np.abs(row[2:5] - dense.quantiles(effects, own)).max() < 0.03 * row[1]


def test_a_group_of_zeros_gets_its_one_sided_posterior_and_a_warning():
    data = {"y": [0] * 10 + [3, 2, 4, 1], "g": ["a"] * 10 + ["b"] * 4}
    with pytest.warns(gk.ConvergenceWarning) as caught:
        fit = gk.inla("y ~ 0 + g", data, "poisson")
    assert "bound g[a] on one side only" in str(caught[0].message)
    grid = np.linspace(-200, 5, 20001)
    exact = dense.quantiles(grid, np.exp(-10 * np.exp(grid) - 0.0005 * grid**2))
    np.testing.assert_allclose(fit.fixed.loc["g[a]"].iloc[2:5], exact, rtol=0.02)


@pytest.mark.parametrize("int_strategy", ["auto", "grid", "ccd"])
def test_a_hyperparameters_density_and_mode_are_those_of_its_gamma(int_strategy):
    """With two samples of known mean, each precision has a gamma posterior."""
    y, nothing = np.random.default_rng(0).normal(size=(2, 40)), np.full(40, np.nan)
    data = {"a": np.append(y[0], nothing), "b": np.append(nothing, y[1])}
    fit = gk.inla(
        "cbind(a, b) ~ 1", data, ["gaussian"] * 2, control_fixed={"prec.intercept": 1e9}, int_strategy=int_strategy
    )
    for name, own in zip(fit.hyper.index, y, strict=True):
        truth = stats.gamma(21, scale=1 / (own @ own / 2 + 5e-5))
        x = truth.ppf(np.linspace(0.02, 0.98, 50))
        np.testing.assert_allclose(fit.marginal(name).pdf(x), truth.pdf(x), rtol=0.03)
        assert fit.hyper.loc[name, "mode"] == pytest.approx(truth.mean() * 20 / 21, rel=0.02)
