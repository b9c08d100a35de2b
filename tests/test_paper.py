"""The scripts of Ruiz-Cárdenas, Krainski and Rue, with their formulas and controls as printed."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from scipy import optimize, stats

import dense
import gmrfkit as gk

FAKED = {"initial": 10, "fixed": True}
NA = np.nan
# The mean, and the 5% and 95% quantiles, in hundredths above 41: a row for each scenario.
TABLE_1 = [
    [(40, 19, 61), (40, 18, 61), (40, 18, 61), (40, 18, 62), (40, 18, 62)],
    [(36, 14, 59), (32, 7, 56), (27, 0, 54), (25, -3, 53), (22, -8, 52)],
    [(28, -9, 64), (27, -10, 66), (27, -12, 67), (27, -13, 68), (26, -17, 71)],
    [(24, -14, 63), (19, -23, 62), (14, -31, 62), (12, -36, 62), (8, -45, 63)],
]


def c(*parts):
    return np.concatenate([np.atleast_1d(part) for part in parts]).astype(float)


def overruled():
    """Some of the paper's priors hold a variance away from where the data put it."""
    return pytest.warns(gk.ConvergenceWarning, match="against the data")


def test_the_toy_example_equals_dense_algebra_despite_its_extreme_precisions(backend):
    n, m, rng = 60, 59, np.random.default_rng(0)
    y = 50 + np.cumsum(rng.normal(size=n)) + rng.normal(size=n)
    Y = np.column_stack([c(y, [NA] * m), c([NA] * n, [0] * m)])
    i, j = c(range(1, n + 1), range(2, n + 1)), c([NA] * n, range(1, n))
    data = pd.DataFrame({"i": i, "j": j, "w1": c([NA] * n, [-1] * m), "l": j})
    formula = """Y ~ f(i, model="iid", initial=-10, fixed=T) +
            f(j, w1, copy="i") + f(l, model="iid", initial=0.3, fixed=T) -1"""
    fit = gk.inla(
        formula,
        data,
        ["gaussian", "gaussian"],
        control_data=[{"initial": 0, "fixed": True}, FAKED],
        backend=backend,
        context={"Y": Y},
    )
    # With the faked observations summed out by hand, nothing is ill-conditioned.
    precision = dense.walk(n, 1) / (np.exp(-0.3) + np.exp(-10)) + np.exp(-10) * np.eye(n)
    mean, covariance, _ = dense.gaussian_posterior(precision, np.eye(n), y, 1.0)
    dense.assert_moments(fit.random["i"], mean, covariance)


def test_appendix_a_as_written_equals_the_state_space_form(backend):
    n, k, rng = 12, 25, np.random.default_rng(1)
    nd, C = n * k, dense.laplacian(dense.lattice(3, 4))
    w1, w2, w3 = (
        rng.multivariate_normal(
            np.zeros(n), np.linalg.inv(tau * (np.eye(n) - 0.8 * C / np.linalg.eigvalsh(C)[-1])), k, method="cholesky"
        ).T
        for tau in (10, 10, 50)
    )
    yy = w1 + np.cumsum(w2 + np.cumsum(w3, axis=1) - w3, axis=1)
    entries = sp.coo_array(np.kron(C, np.eye(k)))
    Y = np.full((3 * nd - 2 * n, 3), NA)
    Y[:nd, 0], Y[nd : 2 * nd - n, 1], Y[2 * nd - n :, 2] = yy.ravel(), 0, 0
    every, short, gap = np.arange(1, nd + 1), [NA] * (nd - n), [NA] * nd
    id1, id2 = every[every % k != 0], every[every % k != 1]
    data = pd.DataFrame({
        "ix1": c(every, id2, short), "ix1b": c(gap, id1, short), "wx1b": c(gap, [-1] * (nd - n), short),
        "ix2": c(gap, short, id2), "ix2b": c(gap, id1, id1), "wx2b": c(gap, [-1] * 2 * (nd - n)),
        "iw1": c(every, short, short), "iw2": c(gap, id2, short), "iw3": c(gap, short, id2),
    })  # fmt: skip
    formula1 = """Y ~ f(iw1, model="generic1", Cmatrix=c.mat, initial=c(log(50),0.5)) +
             f(ix1, model="iid", initial=-10, fixed=T) +
             f(ix1b, wx1b, copy="ix1") +
             f(ix2, model="iid", initial=-10, fixed=T) +
             f(ix2b, wx2b, copy="ix2") +
             f(iw2, model="generic1", Cmatrix=c.mat, initial=c(log(100),0.5)) +
             f(iw3, model="generic1", Cmatrix=c.mat, initial=c(log(100),0.5)) -1"""
    context = {"Y": Y, "c.mat": {"i": entries.row + 1, "j": entries.col + 1, "values": entries.data}, "C": C}
    # Under the default priors there is a mode in which the level has no noise. Both forms must tell of it.
    with overruled(), pytest.warns(gk.ConvergenceWarning, match="another mode"):
        paper = gk.inla(
            formula1,
            data,
            ["gaussian"] * 3,
            control_data=[FAKED] * 3,
            context=context,
            backend=backend,
            int_strategy="eb",
        )
    with overruled(), pytest.warns(gk.ConvergenceWarning, match="another mode"):
        short_form = gk.inla(
            """y ~ f(area, model="generic1", Cmatrix=C, replicate=t, initial=c(log(50), 0.5)) - 1 +
                   f(t, model="polynomial", order=2, space=area,
                     innovations=list(model="generic1", Cmatrix=C, initial=c(log(100), 0.5)))""",
            {"y": yy.ravel(), "area": np.repeat(np.arange(1, n + 1), k), "t": np.tile(np.arange(k), n)},
            control_family=FAKED,
            context=context,
            int_strategy="eb",
        )
    np.testing.assert_allclose(paper.hyper["q0.5"], short_form.hyper["q0.5"], rtol=0.02)
    for theirs, ours in (("ix1", "level"), ("ix2", "slope")):
        np.testing.assert_allclose(paper.random[theirs], short_form.random["t"].loc[ours], atol=0.01)


def test_appendix_b_as_written_and_in_the_order_that_it_warns_against(backend):
    n, m, rng = 120, 119, np.random.default_rng(2)
    t = np.arange(1, n + 1)
    cosw, sinw = np.cos(np.pi * t / 6), np.sin(np.pi * t / 6)
    mumps = rng.poisson(np.exp(9 + np.cumsum(rng.normal(0, 0.4, n)) + cosw))
    Y = np.column_stack([c(mumps, [NA] * m), c([NA] * n, [0] * m)])
    lagged, minus, own = c([NA] * n, t[:-1]), c([NA] * n, [-1] * m), c(t, [NA] * m)
    data = {"Y": Y, "i": c(t, t[1:]), "j": lagged, "weight1": minus, "l": lagged, "weight2": minus, "w1": lagged + 1}
    data |= {"q": own, "cosine": c(cosw, [NA] * m), "rr": own, "sine": c(sinw, [NA] * m)}
    formula = """Y ~ f(q, cosine, model="rw1",param=c(1,0.01),initial=4, constr=F) +
            f(rr, sine, model="rw1",param=c(1,0.01),initial=4, constr=F) +
            f(l, weight2, model="rw1",param=c(1,0.2),initial=4, constr=F) +
            f(i, model="iid", initial=-10, fixed=TRUE) +
            f(j, weight1, copy="i") + f(w1, model="iid") -1"""
    options = {"family": ["poisson", "gaussian"], "control_data": [{}, FAKED], "backend": backend}
    with overruled():
        paper = gk.inla(formula, data, **options)
        turned = gk.inla("Y ~ -1 + " + " + ".join(formula[4:-3].split("+")[::-1]), data, **options)
        pd.testing.assert_frame_equal(paper.random["i"], turned.random["i"], check_exact=True)
        short_form = gk.inla(
            """y ~ f(t, model="polynomial", order=2, hyper=list(prec.slope=list(param=c(1, 0.2)))) - 1 +
                   f(q, model="statespace", F=cbind(cosw, sinw), G=diag(2), param=c(1, 0.01, 1, 0.01))""",
            {"y": mumps, "t": t, "q": t, "cosw": cosw, "sinw": sinw},
            "poisson",
        )
    np.testing.assert_allclose(
        paper.random["i"].iloc[:, :2], short_form.random["t"].loc["level"].iloc[:, :2], atol=3e-3
    )


@pytest.fixture
def example(monkeypatch, tmp_path):
    """Runs a script of examples/dynamic, and returns its variables."""

    def run(name, *files, options=()):
        script = Path(__file__).parents[1] / "examples/dynamic" / f"{name}.py"
        paths = [str(dense.SHARED / "data/fetched" / file) for file in files]
        monkeypatch.setattr(sys, "argv", [str(script), *paths, *options, "--out", str(tmp_path)])
        monkeypatch.syspath_prepend(script.parent)
        return runpy.run_path(str(script), run_name="__main__")

    return run


def regression_filter(thetas, data, ahead):
    """Example 10 by a Kalman filter, for each row of log precisions: log likelihoods, forecasts and their variances."""
    noise, steps = np.exp(-thetas[:, 0]), np.exp(-thetas[:, 1:]) @ np.eye(4)[1:]
    steps = steps[:, :, None] * np.eye(4)
    mean, covariance, total = np.tile([42.0, 0, 0, 0], (len(thetas), 1)), 1e5 * np.eye(4), 0
    columns = ["price", "prom", "cprom"]
    for row, y in zip(sm.add_constant(data[columns].to_numpy()), data.share, strict=True):
        covariance = covariance + steps
        if np.isfinite(y):
            shared, error = covariance @ row, y - mean @ row
            variance = shared @ row + noise
            total -= (np.log(variance) + error**2 / variance) / 2
            mean = mean + shared * (error / variance)[:, None]
            covariance = covariance - shared[:, :, None] * shared[:, None] / variance[:, None, None]
    rows, lead = np.c_[np.ones(len(ahead)), ahead[columns]], ahead.week.to_numpy() - data.week.max()
    now, growth = (np.einsum("ri,nij,rj->nr", rows, matrix, rows) for matrix in (covariance, steps))
    return total, mean @ rows.T, now + lead * growth


@dense.needs_shared
def test_the_market_share_forecasts_are_table_1_and_a_kalman_filters(example):
    found = example("example10_market_share", "market_share.csv")
    ours, printed = found["forecasts"].to_numpy(), 41 + np.reshape(TABLE_1, (20, 3)) / 100
    np.testing.assert_allclose(ours[:, 0], printed[:, 0], atol=0.015)
    np.testing.assert_allclose(ours[:, 1:], printed[:, 1:], atol=0.035)

    axes = np.linspace(2.8, 5.2, 9), np.linspace(2.5, 8, 11), np.linspace(3, 9.5, 12), np.linspace(2.5, 9.5, 13)
    thetas = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 4)
    log_likelihoods, means, variances = regression_filter(thetas, found["data"], found["ahead"])
    logs = log_likelihoods + thetas.sum(axis=1) - np.exp(thetas) @ [5e-5, 0.01, 0.001, 0.001]
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()

    def quantile(row, p):
        sds = np.sqrt(variances[:, row])
        return optimize.brentq(lambda x: weights @ stats.norm.cdf(x, means[:, row], sds) - p, 38, 45)

    exact = np.c_[weights @ means, [[quantile(row, p) for p in (0.05, 0.95)] for row in range(20)]]
    np.testing.assert_allclose(ours, exact, atol=0.015)


@dense.needs_shared
def test_the_peak_of_mumps_is_that_of_a_harmonic_regression(example):
    with overruled():
        found = example("example09_mumps", "mumps.csv", options=["--paper"])
    data, peak = found["data"], np.arctan2(found["b"], found["a"]).to_numpy() * 6 / np.pi
    for first, last in ((1928, 1933), (1940, 1960), (1968, 1971)):
        within = data.year.between(first, last).to_numpy()
        # Monthly changes of the logarithm, from which a drifting trend drops out.
        angles = np.pi * data.month[within].to_numpy() / 6
        design = sm.add_constant(np.diff([np.cos(angles), np.sin(angles)]).T)
        _, a, b = sm.OLS(np.diff(np.log(data.cases[within])), design).fit().params
        assert peak[within].mean() == pytest.approx(np.arctan2(b, a) * 6 / np.pi, abs=0.15)  # months


@pytest.mark.slow
def test_the_two_modes_of_the_sensitivity_study_are_those_of_dense_algebra(example):
    found = example("example06_sensitivity")
    # Second differences are free of the flat first state, and their covariance has three fixed pieces.
    differences = np.diff(found["data"].y.to_numpy().reshape(30, 100), 2, axis=0)
    second, first = np.diff(np.eye(30), 2, axis=0), np.diff(np.eye(29), axis=0)
    shares = 1 / (1 - np.outer([0.8, 0.9], found["eigenvalues"] / found["eigenvalues"][-1]))
    noises, levels, slopes = np.linspace(2.9, 3.8, 25), np.linspace(2.5, 13, 43), np.linspace(3.4, 4.3, 16)
    logs = np.empty((len(noises), len(levels), len(slopes)))
    for i, j in np.ndindex(logs.shape[:2]):
        rest = np.multiply.outer(shares[0] / np.exp(noises[i]), second @ second.T)
        values, vectors = np.linalg.eigh(rest + np.multiply.outer(shares[1] / np.exp(levels[j]), first @ first.T))
        variances = values + np.outer(np.exp(-slopes), shares[1])[:, :, None]
        turned = np.einsum("atk,ta->ak", vectors, differences)
        logs[i, j] = -(np.log(variances) + turned**2 / variances).sum(axis=(1, 2)) / 2
    thetas = np.stack(np.meshgrid(noises, levels, slopes, indexing="ij"))
    logs += (thetas - 5e-5 * np.exp(thetas)).sum(axis=0)
    mass = np.exp(logs - logs.max()).sum(axis=(0, 2))
    ours = found["by_prior"]["default prior"].marginal("t.prec.level").cdf(np.exp(levels + 0.125))
    np.testing.assert_allclose(ours, np.cumsum(mass) / mass.sum(), atol=0.01)
