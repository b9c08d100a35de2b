"""z, clinear, mec, meb, ar1's mean, rgeneric and the Wishart of iid3d, against dense algebra and quadrature."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy import special, stats

import dense
import gmrfkit as gk
from gmrfkit import rinla
from gmrfkit.laplace.search.conditional import approximate
from gradients import assert_gradient_is_exact, system_of
from warned import said

RNG = np.random.default_rng(3)
D = pd.DataFrame(
    {"i": np.arange(48) % 8 + 1, "row": np.arange(48) + 1, "k": np.arange(48) // 24, "x": RNG.normal(size=48)}
)
D["w"] = RNG.normal(2, 1, 16)[np.arange(48) % 16]
D["y"] = 1 + 0.6 * D.w + np.sin(D.i) + RNG.normal(0, 0.5, 48)
D["count"] = RNG.poisson(np.exp(0.5 + 0.4 * D.w))
Y, VALUES, NOISE = D.y.to_numpy(), np.unique(D.w), {"initial": 1.1, "fixed": True}
PICK, SCALES, WALK = (D.w.to_numpy()[:, None] == VALUES) * 1.0, RNG.uniform(0.5, 2, 16), dense.walk(8, 1)
Z, C = RNG.normal(size=(48, 5)) * (RNG.random((48, 5)) < 0.6), dense.ar1(5, 0.4)


def own_precision(theta):
    return np.exp(theta[0]) * dense.ar1(8, np.tanh(theta[1] / 2))


def own_prior(theta):
    return theta[0] - np.exp(theta[0]) + stats.norm.logpdf(theta[1:], 0, [0.15**-0.5, 1]).sum()


OWN = rinla.rgeneric(own_precision, [0, 0, 0], own_prior, mu=lambda theta: theta[2])
CONTEXT = {"Z": Z, "C": C, "s": SCALES, "own": OWN, "R": WALK, "I8": np.eye(8)}
AR1 = 'f(i, model="ar1", hyper=list(prec=list(param=c(1, 1)), mean=list(fixed=FALSE)))'
TERMS = {
    "z": 'f(row, model="z", Z=Z, Cmatrix=C, param=c(1, 0.1))',
    "clinear": 'f(w, model="clinear", range=c(0, 2), param=c(0, 0.5))',
    "mec": 'f(w, model="mec", initial=c(NA, 2), fixed=c(F, T, F, F), hyper=list(prec.x=list(param=c(1, 1))))',
    "meb": 'f(w, model="meb", hyper=list(prec.u=list(param=c(20, 2))))',
    "generic3": 'f(i, model="generic3", Cmatrix=list(R, I8), param=c(2, 1, 2, 1))',
    "iid3d": 'f(i, model="iid3d", slopes=cbind(x, k), param=c(15, 4, 4, 4, 0, 0, 0))',
    "ar1": AR1,
    "rgeneric": "f(i, model=own)",
}


def held(term, **theta):
    return gk.inla(f"y ~ {term[:-1]}, hyper=h)", D, control_family=NOISE, context=CONTEXT | {"h": dense.fixed(**theta)})


def exact(precision, design, mean=0.0, constraints=None):
    """With a flat intercept, which comes last."""
    prior_mean = np.append(mean * np.ones(len(precision)), 0)
    whole = np.column_stack([design, np.ones(48)])
    return dense.gaussian_posterior(la.block_diag(precision, 0), whole, Y, np.exp(1.1), constraints, mean=prior_mean)


def assert_equal(fit, name, posterior, rows, more=0.0):
    mean, covariance, mlik = posterior
    dense.assert_moments(fit.random[name], mean, covariance, np.pad(rows, [(0, 0), (0, 1)]), 1e-7)
    assert fit.mlik == pytest.approx(mlik + more, abs=1e-7)


@pytest.mark.parametrize("constr", [False, True])
def test_z_reports_the_products_and_then_the_effects(constr):
    fit = held(f'f(row, model="z", Z=Z, Cmatrix=C, constr={constr})', prec=0.4)
    sums = np.array([[1.0, 1, 1, 1, 1, 0]]) if constr else None
    assert_equal(fit, "row", exact(np.exp(0.4) * C, Z, constraints=sums), np.vstack([Z, np.eye(5)]))


def test_meb_is_beta_times_the_true_covariate():
    fit = held('f(w, model="meb", scale=s)', beta=-0.7, prec_u=1.5)
    assert_equal(fit, "w", exact(np.diag(np.exp(1.5) * SCALES), -0.7 * PICK, VALUES), -0.7 * np.eye(16))


def test_mec_conditions_on_the_measurements_and_counts_their_density():
    fit = held('f(w, model="mec", scale=s)', beta=0.7, prec_u=1.5, mean_x=1.2, prec_x=-0.3)
    errors, spread = np.exp(1.5) * SCALES, np.exp(-0.3)
    mean = (errors * VALUES + spread * 1.2) / (errors + spread)
    of_w = stats.norm.logpdf(VALUES, 1.2, np.sqrt(1 / errors + 1 / spread)).sum()
    assert_equal(fit, "w", exact(np.diag(errors + spread), 0.7 * PICK, mean), 0.7 * np.eye(16), of_w)


@pytest.mark.parametrize(
    "more", ["", ", constr=TRUE", ", replicate=k", ', group=k, control.group=list(model="ar1", hyper=g)']
)
def test_ar1_has_its_mean_under_any_wrapper(more, monkeypatch):
    monkeypatch.setitem(CONTEXT, "g", dense.fixed(rho=1.0))
    fit, copies = held(f'f(i, model="ar1"{more})', prec=0.4, rho=1.2, mean=2.5), 1 + ("k" in more)
    precision = np.kron(dense.ar1(copies, np.tanh(0.5) * ("group" in more)), np.exp(0.4) * dense.ar1(8, np.tanh(0.6)))
    design, sums = (
        dense.one_hot(D.i + 8 * D.k * (copies - 1)),
        np.append(np.ones(8), 0)[None] if "constr" in more else None,
    )
    assert_equal(fit, "i", exact(precision, design, 2.5, sums), np.eye(8 * copies))


def test_clinear_against_quadrature():
    betas = 2 * special.expit(thetas := np.linspace(-5, 3, 2001))
    squares = np.array([np.var(Y - beta * D.w) * 48 for beta in betas])
    log_density = stats.norm.logpdf(thetas, 0, 0.5**-0.5) - np.exp(1.1) * squares / 2
    fit = gk.inla(f"y ~ {TERMS['clinear']}", D, control_family=NOISE, quantiles=[0.1])
    quantiles = 2 * special.expit(dense.quantiles(thetas, special.softmax(log_density), [0.025, 0.1, 0.5, 0.975]))
    np.testing.assert_allclose(fit.hyper.iloc[0, 2:6], quantiles, atol=0.002)
    np.testing.assert_allclose(fit.random["w"].iloc[-1, 2:6], VALUES[-1] * quantiles, atol=0.01)
    constant = 47 * (1.1 - np.log(2 * np.pi)) / 2 - np.log(48) / 2 + np.log(thetas[1] - thetas[0])
    assert fit.mlik == pytest.approx(special.logsumexp(log_density) + constant, abs=0.01)
    flipped = gk.inla(f"y ~ {TERMS['clinear'].replace('w,', 'I(w - 2),')}", D, control_family=NOISE)
    row = flipped.random["I(w - 2)"].iloc[0]
    assert row["q0.025"] < row["mean"] < row["q0.975"] < 0
    assert flipped.exceedance(row["q0.025"], "I(w - 2)").iloc[0] == pytest.approx(0.975, abs=1e-4)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_covariates_unit_does_not_matter(unit):
    formula = 'count ~ f(I({0} * w), model="meb", param=c(0, {1}), hyper=list(prec=list(fixed=TRUE, initial={2})))'
    fits = [gk.inla(formula.format(one, one**2, 3 - 2 * np.log(one)), D, "poisson") for one in (1, unit)]
    np.testing.assert_allclose(fits[1].hyper.iloc[0, :5] * unit, fits[0].hyper.iloc[0, :5], rtol=0.01)


@pytest.mark.parametrize("name", ["z", "clinear", "mec", "meb", "ar1", "rgeneric"])
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_gradients(name, response, family):
    assert_gradient_is_exact(system_of(f"{response} ~ {TERMS[name]}", D, family, CONTEXT))


def test_rgeneric_is_the_model_that_it_spells():
    systems = (system_of(f"count ~ 0 + w + {TERMS[name]}", D, "poisson", CONTEXT) for name in ("ar1", "rgeneric"))
    ours, theirs = (approximate(system, np.array([0.3, -0.8, 0.6])).point for system in systems)
    assert theirs.log_density == pytest.approx(ours.log_density, abs=1e-8)
    np.testing.assert_allclose(theirs.gradient, ours.gradient, atol=1e-6)


@pytest.mark.parametrize("constant", [None, lambda t: (7 * (t[0] - np.log(2 * np.pi)) + np.log(8)) / 2])
def test_rgeneric_may_be_singular_sparse_and_a_triangle(constant):
    model = rinla.rgeneric(
        lambda t: np.exp(t[0]) * sp.triu(WALK), [0], lambda t: t[0] - np.exp(t[0]), log_norm_const=constant
    )
    found = gk.inla("y ~ w + f(i, model=model, constr=TRUE)", D, int_strategy="eb")
    right = gk.inla('y ~ w + f(i, model="rw1", param=c(1, 1))', D, int_strategy="eb")
    np.testing.assert_allclose(found.random["i"], right.random["i"], atol=1e-3)
    assert found.mlik == pytest.approx(right.mlik, abs=0.01) and "rgeneric" in repr(model)


def test_rgeneric_names_an_entry_outside_its_graph():
    def precision(theta):
        return np.exp(theta[0]) * (np.eye(8) + min(theta[0] - 3, 0) ** 2 * WALK)

    with pytest.raises(gk.ModelError, match=r"\[0, 1\].*graph="):
        gk.inla("y ~ f(i, model=m)", D, context={"m": rinla.rgeneric(precision, [4], lambda t: -(t[0] ** 2))})
    assert (
        len(
            gk.inla(
                "y ~ f(i, model=m)",
                D,
                context={"m": rinla.rgeneric(precision, [4], lambda t: -(t[0] ** 2), graph=WALK)},
            ).hyper
        )
        == 2
    )


@pytest.mark.parametrize(
    ("order", "limit"),
    [(3, 0.12), pytest.param(4, 0.25, marks=pytest.mark.slow), pytest.param(5, 0.45, marks=pytest.mark.slow)],
)
def test_seen_effects_have_the_conjugate_wishart(order, limit):
    levels, (rows, columns) = 60 if order == 5 else 40, np.triu_indices(order, 1)
    effects = np.random.default_rng(order + levels).multivariate_normal(
        np.zeros(order), 0.6 * np.eye(order) + 0.4, levels
    )
    data, noise = {"y": effects.T.ravel(), "i": np.arange(effects.size) + 1}, {"initial": 12, "fixed": True}
    fit = gk.inla(f'y ~ 0 + f(i, model="iid{order}d", n={effects.size})', data, control_family=noise)
    posterior = stats.wishart({3: 7, 4: 11, 5: 16}[order] + levels, np.linalg.inv(np.eye(order) + effects.T @ effects))
    covariances = np.linalg.inv(posterior.rvs(100_000, random_state=1))
    sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    draws = np.hstack([-2 * np.log(sds), np.arctanh(covariances[:, rows, columns] / sds[:, rows] / sds[:, columns])])
    table = fit.hyper.iloc[:, 2:5].to_numpy()
    assert {"i.sd1", "i.cor23"} < set(fit.scales.index) and len(fit.scales) == len(table)
    found = np.vstack([np.log(table[:order]), np.arctanh(table[order:])]).T
    assert np.abs((found - np.quantile(draws, [0.025, 0.5, 0.975], axis=0)) / draws.std(axis=0)).max() < limit


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in ("meb", "generic3", "iid3d", "ar1"))) for name in TERMS],
)
def test_both_engines_predict_and_save(name, tmp_path):
    call, new = (f"count ~ {TERMS[name]}", D, "poisson"), D.iloc[:2].assign(w=[VALUES[3], 2.5])
    fit = said(*call, context=CONTEXT)[0]
    chains = said(*call, engine=gk.mcmc, context=CONTEXT, chains=1, draws=300, warmup=150, seed=1)[0]
    assert (abs(chains.fitted["mean"] - fit.fitted["mean"]) < 0.3 * fit.fitted["sd"]).all()
    assert (abs(chains.hyper["q0.5"] - fit.hyper["q0.5"]) < 0.35 * fit.hyper["sd"]).all()
    expected = fit.predict(new, "linear")
    np.testing.assert_allclose(fit.predict(D.iloc[:2], "linear"), fit.linear_predictor.iloc[:2], atol=2e-3)
    assert (abs(chains.predict(new, "linear")["mean"] - expected["mean"]) < 0.3 * expected["sd"]).all()
    for one in (fit, chains):
        one.save(tmp_path / "fit.zip")
        loaded = gk.load(tmp_path / "fit.zip")
        np.testing.assert_allclose(loaded.predict(new).iloc[:, :6], one.predict(new).iloc[:, :6], rtol=1e-3)
        assert str(loaded) == str(one) and loaded.sample(3, seed=1).fitted.equals(one.sample(3, seed=1).fitted)
    if name == "rgeneric":
        with pytest.raises(gk.ModelError, match="only at the fit's own values"):
            loaded.sensitivity()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ('f(w, model="mec", constr=TRUE)', "constr= is not implemented"),
        ('f(w, model="meb", scale=1:3)', "each of the 16 distinct"),
        ('f(w, model="clinear", range=c(-Inf, 0))', "change the sign"),
        ('f(as.character(paste("a", i)), model="clinear")', "must be finite numbers"),
        ('f(i, group=k, control.group=list(model="meb"))', "covariate's effect"),
        ('f(i, model="ar1", diagonal=1, hyper=list(mean=list(initial=1)))', "diagonal= is not"),
        ('f(row, model="z", Z=Z, Cmatrix=R)', "5 columns, but Cmatrix has 8"),
        ('f(i, model="generic3", Cmatrix=R)', "list"),
        ('f(i, model="generic0", Cmatrix=list(R, I8))', "generic3"),
        ('f(i, model="rgeneric")', "rinla.rgeneric"),
        ('f(i, model=own, prior="normal")', "log_prior"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(gk.ModelError, match=message):
        gk.inla(f"y ~ {term}", D, context=CONTEXT)
