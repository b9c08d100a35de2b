"""R-INLA's recorded answers for survival and the further likelihoods, and the truth where the two differ."""

import argparse
import json

import numpy as np
import pytest
from scipy import special, stats

import dense
import gmrfkit as gk
from gmrfkit.priors.shapes import PCWeibull

REFERENCE = dense.SHARED / "reference"
NAMES = (
    *("aids_joint", "interval_censored", "kidney_cox", "kidney_weibull", "leuk_cox", "mgus_late_entry"),
    *("lung_exponentialsurv", "lung_gammasurv", "lung_lognormalsurv", "weibull", "logistic", "tweedie", "pom"),
    *("stochvol", "xbinomial", "beta_censored", "nbinomial_variant", "zeroinflatedbinomial1", "zeroinflatednbinomial0"),
)
# The tests below show that R-INLA is the further from the truth in these.
R_INLA_IS_OFF = {
    "kidney_cox": {"random[baseline.hazard] sd"},
    "kidney_weibull": {
        *("alpha parameter for weibullsurv: interval", "Precision for id: interval"),
        *("random[id] sd", "linear_predictor sd", "sum of log cpo"),
    },
    "pom": {"sum of log cpo"},
    "stochvol": {"waic", "linear_predictor mean"},
}
pytestmark = dense.needs_shared


def recorded(name):
    return json.loads((REFERENCE / f"cases/{name}.json").read_text())


@pytest.mark.parametrize("name", NAMES)
def test_agreement_with_r_inla(name, check):
    case, nearest = recorded(name), {}
    fit = gk.inla(**check.arguments(case))
    for expected in case["answers"].values():
        for label, share in check.gaps(fit, case, expected, argparse.Namespace(mcmc=False, criteria=True)):
            nearest[label] = min(nearest.get(label, np.inf), share)
    assert {label for label, share in nearest.items() if not share <= 1} <= R_INLA_IS_OFF.get(name, set())


class Kidney:
    """Importance sampling of all but the patients' frailties, which are integrated out by quadrature."""

    count = 60_000

    def __init__(self, data):
        self.data, self.rng = data.sort_values("id", kind="stable"), np.random.default_rng(0)
        self.design = np.column_stack([np.ones(76), self.data.age, self.data.female])
        spread = 2.5 * np.linalg.inv(self.design.T @ self.design)
        coefficients = stats.multivariate_t([0.6, 0.005, -1.3], spread, df=4, seed=1)
        self.betas, self.sds = coefficients.rvs(self.count), 1.6 * self.rng.beta(1, 1.5, self.count)
        self.logs = -0.0005 * np.sum(self.betas[:, 1:] ** 2, axis=1) - coefficients.logpdf(self.betas)
        self.logs += np.log(0.01) * self.sds - stats.beta(1, 1.5).logpdf(self.sds / 1.6)

    def weigh(self, log_hazards, cumulative):
        """From each draw's baseline at each row's time. It keeps the frailties' moments and the rows' own shares."""
        (nodes, masses), events = np.polynomial.hermite_e.hermegauss(25), self.data.status.to_numpy()
        fixed, sums, singles = self.betas @ self.design.T, np.zeros((3, self.count, 38)), 0
        for node, mass in zip(nodes, masses / masses.sum(), strict=True):
            eta = fixed + (frailty := node * self.sds[:, None])
            each = np.exp(events * (eta + log_hazards) - np.exp(eta) * cumulative)
            pairs, singles = mass * each[:, ::2] * each[:, 1::2], singles + mass * each
            sums += [pairs, pairs * frailty, pairs * frailty**2]
        sums[0] += 1e-300
        self.weights = weights = special.softmax(self.logs + np.log(sums[0]).sum(axis=1))
        assert 1 / (weights @ weights) > 1500
        mean, square = weights @ (sums[1:] / sums[0])
        self.frailty_sds = np.sqrt(square - mean**2)
        self.log_cpo = -np.log(weights @ (singles / np.repeat(sums[0], 2, axis=1))).sum()

    def quantiles(self, values):
        order = np.argsort(values)
        return np.interp([0.025, 0.5, 0.975], np.cumsum(self.weights[order]), values[order])


@pytest.mark.slow
def test_the_kidneys_weibull_is_wider_than_r_inla_finds(check):
    case = recorded("kidney_weibull")
    call, answers = check.arguments(case), case["answers"].values()
    fit, exact = gk.inla(**call), Kidney(call["data"])
    thetas, time = exact.rng.normal(0.4, 1.6, exact.count), exact.data.time.to_numpy()
    exact.logs += np.array([PCWeibull(5)(theta) for theta in thetas]) - stats.norm(0.4, 1.6).logpdf(thetas)
    alphas = np.exp(thetas / 10)[:, None]
    exact.weigh(np.log(alphas) + (alphas - 1) * np.log(time), time**alphas)
    shape, precision = exact.quantiles(alphas[:, 0]), exact.quantiles(exact.sds**-2)
    np.testing.assert_allclose(fit.hyper.iloc[0, 2:5], shape, atol=0.03)
    np.testing.assert_allclose(np.log(fit.hyper.iloc[1, 2:5].to_numpy(float)), np.log(precision), atol=0.5)
    np.testing.assert_allclose(fit.random["id"]["sd"], exact.frailty_sds, rtol=0.07)
    assert np.log(fit.cpo["cpo"]).sum() == pytest.approx(exact.log_cpo, abs=1)
    assert case["answers"]["default"]["log_cpo"] > exact.log_cpo + 1.5
    for answer in answers:
        assert np.ptp(answer["hyper"]["quantiles"][0]) < 0.7 * np.ptp(shape)
        assert answer["hyper"]["quantiles"][1][2] < precision[2] / 4
        assert np.min(answer["random"]["id"]["sd"] / exact.frailty_sds) < 0.88


@pytest.mark.slow
def test_the_kidneys_baseline_is_wider_than_r_inla_finds(check):
    case = recorded("kidney_cox")
    call = check.arguments(case)
    fit, exact = gk.inla(**call), Kidney(call["data"])
    time, proposal = exact.data.time.to_numpy(), stats.t(4, 8, 2.5)
    cuts, thetas = np.linspace(0, time.max(), 16), proposal.rvs(exact.count, random_state=2).clip(-3, 30)
    exact.logs += thetas - 5e-5 * np.exp(thetas) - proposal.logpdf(thetas)
    walks = np.cumsum(exact.rng.normal(size=(exact.count, 16)), axis=1) * np.sqrt(cuts[1] * np.exp(-thetas))[:, None]
    walks -= walks.mean(axis=1, keepdims=True)
    lengths = np.diff(np.minimum(cuts, time[:, None]))
    exact.weigh(walks[:, np.searchsorted(cuts, time) - 1], np.exp(walks[:, :15]) @ lengths.T)
    sds = np.sqrt(exact.weights @ walks**2 - (exact.weights @ walks) ** 2)
    ours = np.abs(np.log(fit.random["baseline.hazard"]["sd"] / sds))
    for answer in case["answers"].values():
        assert (ours < np.log(sds / answer["random"]["baseline.hazard"]["sd"]) - 0.1).all()
    assert np.log(fit.cpo["cpo"]).sum() == pytest.approx(exact.log_cpo, abs=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gmrfkit.ConvergenceWarning")
@pytest.mark.parametrize(("name", "quantity"), [("pom", "log_cpo"), ("stochvol", "waic"), ("leuk_matern", "log_cpo")])
def test_a_criterion_is_nearer_to_mcmc_than_r_inlas(name, quantity, check):
    case = recorded(name)
    call = check.arguments(case)
    ours, exact = (
        fit.waic.value if quantity == "waic" else np.log(fit.cpo["cpo"]).sum()
        for fit in (gk.inla(**call), gk.mcmc(**call, chains=1, warmup=300, draws=2500, seed=1))
    )
    theirs = [answer[quantity] for answer in case["answers"].values() if quantity in answer]
    assert abs(ours - exact) < min(abs(one - exact) for one in theirs) / 2


@pytest.mark.slow
def test_the_pounds_volatility_is_nearer_to_mcmc_than_r_inlas(check):
    case = recorded("stochvol")
    call = check.arguments(case)
    exact = gk.mcmc(**call, chains=2, draws=2000, seed=1).linear_predictor
    assert abs(((gk.inla(**call).linear_predictor["mean"] - exact["mean"]) / exact["sd"]).mean()) < 0.02
    for answer in (one["linear_predictor"] for one in case["answers"].values()):
        own = exact.iloc[answer["rows"]]
        assert ((answer["mean"] - own["mean"]) / own["sd"]).mean() < -0.05
