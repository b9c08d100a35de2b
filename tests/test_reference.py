"""R-INLA's recorded answers on real data, and exact answers for the cases in which the two differ."""

import argparse
import contextlib
import json

import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
from scipy import special, stats

import dense
import gmrfkit as gk
from gmrfkit.model.blocks import Evidence, State
from gmrfkit.sampling.hmc import Field
from gmrfkit.sampling.reparametrisation import Frame

REFERENCE = dense.SHARED / "reference"
GROUPS = ("core", "dynamic", "areal", "likelihoods")
# The quantities in which R-INLA is further from the truth than the limit. The tests below show it.
R_INLA_IS_OFF = {
    "seeds": {"Precision for plate: interval"},
    "oral_bym": {"Precision for region (iid component): interval"},
    "epil": {"random[subject] mean", "linear_predictor mean", "dic", "waic"},
    "sids_leroux": {"sum of log cpo"},
    "ar2_replicate": {"mlik"},
}
CASES = {
    path.stem: case
    for path in sorted(REFERENCE.glob("cases/*.json"))
    if (case := json.loads(path.read_text()))["group"] in GROUPS
}


@dense.needs_shared
@pytest.mark.parametrize("name", CASES or ["none"])
def test_agreement_with_r_inla(name, check, backend):
    case, nearest = CASES[name], {}
    # Example 6 has a second mode under its default priors, where the level has no noise. The priors of examples 7
    # and 9 overrule the data.
    with (
        pytest.warns(gk.ConvergenceWarning)
        if name in ("ex6_north_carolina", "ex7_ukgas", "ex9_mumps")
        else contextlib.nullcontext()
    ):
        fit = gk.inla(**check.arguments(case), backend=backend)
    for expected in case["answers"].values():
        for label, share in check.gaps(
            fit, case, expected, argparse.Namespace(mcmc=False, criteria=case["group"] != "dynamic")
        ):
            nearest[label] = min(nearest.get(label, np.inf), share)
    assert {label for label, share in nearest.items() if not share <= 1} <= R_INLA_IS_OFF.get(name, set())


def recorded_quantiles(name, row=0):
    return np.log([answer["hyper"]["quantiles"][row] for answer in CASES[name]["answers"].values()])


@dense.needs_shared
def test_seeds_has_a_longer_tail_than_r_inla_finds(check):
    """Exact: each plate by Gauss-Hermite, and the four coefficients by importance sampling."""
    call = check.arguments(CASES["seeds"])
    data, fit = call["data"], gk.inla(**call)
    design = np.column_stack([np.ones(21), data.x1, data.x2, data.x1 * data.x2])
    weights = 1 / (4 / data.n.to_numpy() + 0.08)
    proposal = stats.multivariate_t(fit.fixed["mean"], np.linalg.inv(design.T * weights @ design), df=5, seed=0)
    draws, (nodes, masses) = proposal.rvs(3000), np.polynomial.hermite_e.hermegauss(40)
    log_ratio = -0.0005 * np.sum(draws[:, 1:] ** 2, axis=1) - proposal.logpdf(draws)
    thetas, log_density = np.arange(-1, 26, 0.4), []
    for theta in thetas:
        eta = (draws @ design.T)[..., None] + np.exp(-theta / 2) * nodes
        each = np.exp(data.r.to_numpy()[:, None] * eta - data.n.to_numpy()[:, None] * np.logaddexp(0, eta)) @ masses
        log_density.append(special.logsumexp(np.log(each).sum(axis=1) + log_ratio) + dense.log_pc(theta))
    exact = dense.quantiles(thetas, special.softmax(log_density))
    np.testing.assert_allclose(np.log(fit.hyper.iloc[0, 2:5]), exact, atol=0.2)
    assert (recorded_quantiles("seeds")[:, 2] < exact[2] - 1.5).all()


@dense.needs_shared
def test_oral_bym_has_a_longer_tail_than_r_inla_finds(check):
    """Dense Laplace approximations in the linear predictor, on a wide grid of both precisions."""
    call = check.arguments(CASES["oral_bym"])
    y, expected = call["data"].Y.to_numpy(), call["data"].E.to_numpy()
    values, vectors = np.linalg.eigh(
        dense.scaled(dense.laplacian(gk.datasets.load_graph("germany").adjacency.toarray()))
    )
    noises, spatials = np.append(np.arange(3.5, 9, 0.5), np.arange(9, 24, 2)), np.arange(2.5, 4.3, 0.2)
    log_density, eta = np.empty((len(noises), len(spatials))), np.log((y + 5) / (expected + 5))
    for (a, b), _ in np.ndenumerate(log_density):
        spectrum = 1 / (np.exp(-noises[a]) + np.exp(-spatials[b]) / values[1:])  # the constant has a flat prior
        precision = vectors[:, 1:] * spectrum @ vectors[:, 1:].T
        for _ in range(4):
            mean = expected * np.exp(eta)
            eta = eta + np.linalg.solve(precision + np.diag(mean), y - mean - precision @ eta)
        twice = np.log(spectrum).sum() - np.linalg.slogdet(precision + np.diag(mean))[1] - eta @ precision @ eta
        log_density[a, b] = twice / 2 + y @ eta - mean.sum() + dense.log_pc(noises[a]) + dense.log_pc(spatials[b])
    exact = dense.quantiles(noises, special.softmax(log_density).sum(axis=1))
    found = gk.inla(**call).hyper.iloc[0, 2:5].to_numpy()
    np.testing.assert_allclose(np.log(found), exact, atol=0.2)
    assert (recorded_quantiles("oral_bym")[:, 2] < exact[2] - 3).all()


def epil_by_gibbs(data, sweeps):
    """Posterior means of the subjects' effects, of the linear predictor, and of its exponential."""
    rng, y, treated = np.random.default_rng(0), data.y.to_numpy(), (data.trt != "placebo").to_numpy()
    fixed = np.column_stack([np.ones(236), data.lbase, treated, data.lage, data.V4, data.lbase * treated])
    design = np.hstack([dense.one_hot(data.subject), fixed])
    gram, eta, subject, visit, totals = design.T @ design, np.log(y + 0.5), 4.0, 8.0, np.zeros(59 + 2 * 236)
    for sweep in range(-500, sweeps):
        root = np.linalg.cholesky(visit * gram + np.diag([subject] * 59 + [0] + [0.001] * 5))
        x = np.linalg.solve(root.T, np.linalg.solve(root, visit * design.T @ eta) + rng.normal(size=65))
        centre = design @ x
        for _ in range(3):
            step = rng.normal(size=236) * 2.4 / np.sqrt(y + visit)
            gain = y * step - np.exp(eta) * np.expm1(step) - visit * step * (eta - centre + step / 2)
            eta = eta + step * (np.log(rng.random(236)) < gain)
        subject = rng.gamma(1 + 59 / 2, 1 / (5e-5 + x[:59] @ x[:59] / 2))
        visit = rng.gamma(1 + 236 / 2, 1 / (5e-5 + np.sum((eta - centre) ** 2) / 2))
        totals += (sweep >= 0) * np.concatenate([x[:59], eta, np.exp(eta)])
    return totals / sweeps


@dense.needs_shared
@pytest.mark.slow
def test_epil_means_are_nearer_to_mcmc_than_r_inlas(check):
    call = check.arguments(CASES["epil"])
    fit, (sampled, rates) = gk.inla(**call), np.split(epil_by_gibbs(call["data"], 40_000), [59 + 236])
    at_mean = np.exp(sampled[59:])
    dic = 4 * np.sum(rates - at_mean) - 2 * stats.poisson.logpmf(call["data"].y, at_mean).sum()
    assert fit.dic.value == pytest.approx(dic, abs=1)
    assert abs(fit.dic.value - dic) < min(abs(answer["dic"] - dic) for answer in CASES["epil"]["answers"].values())
    ours = pd.concat([fit.random["subject"], fit.linear_predictor])
    error = np.abs(ours["mean"].to_numpy() - sampled) / ours["sd"].to_numpy()
    records = [answer["random"]["subject"]["mean"] for answer in CASES["epil"]["answers"].values()]
    theirs = np.abs(records - sampled[:59]) / ours["sd"].to_numpy()[:59]
    assert error.max() < 0.06
    assert theirs.max(axis=1).min() > 0.12


@dense.needs_shared
@pytest.mark.slow
def test_sids_leroux_has_the_cpo_of_real_refits(check):
    fit = gk.inla(**check.arguments(CASES["sids_leroux"]))
    quick, exact = np.log(fit.cpo["cpo"]).sum(), np.log(fit.refit_cpo("all")["cpo"]).sum()
    assert quick == pytest.approx(exact, abs=0.2)
    assert all(
        answer["log_cpo"] > exact + 1.5 for answer in CASES["sids_leroux"]["answers"].values() if "log_cpo" in answer
    )


@dense.needs_shared
def test_r_inlas_mlik_counts_each_pc_cor0_prior_twice(check):
    """Its density of a correlation lacks the factor 1/2 for the two signs. Exact: importance sampling of everything."""
    from statsmodels.tsa.arima_process import arma_acf

    call = check.arguments(CASES["ar2_replicate"])
    fit, rng = gk.inla(**call), np.random.default_rng(0)
    counts = call["data"].sort_values(["unit", "t"]).y.to_numpy().reshape(call["data"].unit.nunique(), -1)
    size, rates = counts.shape[1], -np.log([0.5, 0.4]) / np.sqrt(-np.log(0.75))
    rows = pd.concat([fit.fixed, fit.hyper])
    proposal, estimates = stats.multivariate_t(rows["mean"], np.diag(rows["sd"] ** 2), df=8, seed=0), []
    for draw in proposal.rvs(300):
        intercept, prec, first, second = draw
        covariance = la.toeplitz(arma_acf([1, -first * (1 - second), -second], [1], size)) / prec
        precision, distances = np.linalg.inv(covariance), np.sqrt(-np.log1p(-(draw[2:] ** 2)))
        total = dense.log_pc(np.log(prec), 3) - np.log(prec) - proposal.logpdf(draw)
        total += np.sum(np.log(rates / 2 * np.abs(draw[2:]) / (1 - draw[2:] ** 2) / distances) - rates * distances)
        for y in counts:
            x = np.log(y + 1) - intercept
            for _ in range(4):
                hessian = precision + np.diag(np.exp(intercept + x))
                x = x + np.linalg.solve(hessian, y - np.exp(intercept + x) - precision @ x)
            root, noise = np.linalg.cholesky(hessian), rng.normal(size=(size, 100))
            xs = x + la.solve_triangular(root.T, noise).T
            weights = (
                stats.poisson.logpmf(y, np.exp(intercept + xs)).sum(axis=1)
                + (np.sum(noise**2, axis=0) - np.sum(xs @ precision * xs, axis=1)) / 2
            )
            total += (
                special.logsumexp(weights)
                - np.log(100)
                - np.linalg.slogdet(covariance)[1] / 2
                - np.log(root.diagonal()).sum()
            )
        estimates.append(total)
    exact = special.logsumexp(estimates) - np.log(300)
    for answer in CASES["ar2_replicate"]["answers"].values():
        assert abs(fit.mlik - exact) < 0.7 * abs(answer["mlik"] - exact)  # what is left is Laplace's own error
        assert answer["mlik"] - fit.mlik == pytest.approx(2 * np.log(2), abs=0.02)


@dense.needs_shared
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gmrfkit.ConvergenceWarning")
@pytest.mark.parametrize(("name", "table"), [("crossed_200k", "b"), ("space_time_16k", "linear_predictor")])
def test_large_means_are_nearer_to_mcmc_than_r_inlas(name, table, check):
    """The field's own block, with the hyperparameters held at their mode, which are known to a few percent."""
    case = json.loads((REFERENCE / f"cases/{name}.json").read_text())
    fit, recorded = gk.inla(**check.arguments(case)), case["answers"]["default"]
    recorded = recorded["random"].get(table) or recorded[table]
    posterior, rng = fit._posterior, np.random.default_rng(0)
    model, fitted, top = posterior.model, posterior.approximation, posterior.approximation.weights.argmax()
    start = fitted.means[top, : model.size]
    moments = np.array([fitted.means[top, model.size :], fitted.sds[top, model.size :] ** 2])
    frame = Frame(model, posterior.system, [Evidence(model, model.responses[0])], start)
    block, state, draws = Field(frame, [], None, moments), State(fitted.mode, start, moments[0], warmup=40), []
    block.scatter(state, rng)
    block.start(state, rng)
    for state.sweep in range(640):
        block.update(state, rng)
        draws.append((state.x[model.nodes[table]] if table in model.nodes else state.eta)[recorded["rows"]])
    ours = fit.random.get(table, fit.linear_predictor).iloc[recorded["rows"]]
    errors = [(means - np.mean(draws[40:], axis=0)) / ours["sd"] for means in (ours["mean"], recorded["mean"])]
    our_error, their_error = np.sqrt(np.mean(np.square(errors), axis=1))
    print(f"root mean square error in sd: {our_error:.3f}, and R-INLA's {their_error:.3f}")
    assert our_error < 0.06 and our_error < 0.7 * their_error
