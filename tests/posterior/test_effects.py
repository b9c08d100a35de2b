"""Effects, excluded terms, further quantiles and joint draws at new rows, against refits on rows without a response."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gmrfkit as gk

RNG, ROWS = np.random.default_rng(5), 80
D = pd.DataFrame({"age": RNG.uniform(20, 70, ROWS), "sex": RNG.choice(["f", "m"], ROWS), "g": np.arange(ROWS) % 8})
D = D.assign(z=RNG.normal(size=ROWS), E=RNG.uniform(5, 10, ROWS))
ETA = np.sin(D.age / 12) * (D.sex == "m") + 0.2 * D.z + RNG.normal(0, 0.4, 8)[D.g]
D = D.assign(y=ETA + RNG.normal(0, 0.3, ROWS), count=RNG.poisson(D.E * np.exp(ETA)))
RIGHT = " ~ z + I(age > 45):z + s(age, by=sex) + (1 | g)"
MODELS = pytest.mark.parametrize(("response", "options"), [("y", {}), ("count", {"family": "poisson", "E": "E"})])


def refitted(response, options, new):
    """Joint draws of the means of the `new` rows, in a fit that has them."""
    whole = pd.concat([D, new.assign(**{response: np.nan})], ignore_index=True)
    return gk.inla(response + RIGHT, whole, **options).sample(20_000, seed=1).fitted.iloc[:, ROWS:].to_numpy()


def assert_describes(table, draws):
    sd = draws.std(axis=0)
    np.testing.assert_allclose((table["mean"] - draws.mean(axis=0)) / sd, 0, atol=0.06)
    np.testing.assert_allclose(table["sd"], sd, rtol=0.07)
    np.testing.assert_allclose((table["q0.975"] - np.quantile(draws, 0.975, axis=0)) / sd, 0, atol=0.25)


@MODELS
def test_effects_and_their_contrasts_agree_with_a_refit(response, options):
    fit, ages = gk.inla(response + RIGHT, D, **options), [25, 50, 72]
    new = pd.concat(D.assign(sex=sex, age=age) for sex in "fm" for age in ages)
    means = refitted(response, options, new).reshape(-1, 2, 3, ROWS).mean(axis=3)
    table = fit.effect("age", by="sex", at=ages)
    assert list(table.index) == [(sex, age) for sex in "fm" for age in ages]
    assert_describes(table, means.reshape(-1, 6))
    between = fit.effect("age", "sex", at=ages, contrast="sex")
    assert list(between.index) == [("m - f", age) for age in ages]
    assert_describes(between, means[:, 1] - means[:, 0])
    np.testing.assert_allclose(between["exceedance"], (means[:, 1] > means[:, 0]).mean(axis=0), atol=0.03)
    assert_describes(fit.effect("sex", at={"age": 50}), means[:, :, 1])
    if response == "count":
        ratios = fit.effect("age", at={"age": ages[:2], "sex": "m"}, contrast=True, ratio=True)
        assert list(ratios.index) == ["50 / 25"]
        assert_describes(ratios, means[:, 1, 1:2] / means[:, 1, :1])


@MODELS
def test_joint_draws_at_new_rows_agree_with_a_refit(response, options):
    new = D[:6].assign(g=[0, 0, 20, 20, 21, 21], age=[30, 31, 50, 60, 71, 72])
    expected = refitted(response, options, new)
    found = gk.inla(response + RIGHT, D, **options).sample(20_000, seed=2, newdata=new).fitted.to_numpy()
    np.testing.assert_allclose(stats.spearmanr(found)[0], stats.spearmanr(expected)[0], atol=0.06)
    totals = [np.quantile(one.sum(axis=1), [0.1, 0.5, 0.9]) for one in (found, expected)]
    np.testing.assert_allclose(*totals, atol=0.05 * np.ptp(totals[1]))


def test_an_excluded_term_is_a_row_that_lacks_it():
    formula, new = 'y ~ z + f(g, prior="pc.prec") + f(sex, z, initial=0, fixed=TRUE)', D[:5]
    fit, whole = gk.inla(formula, D), gk.inla(formula, pd.concat([D, new.assign(y=np.nan, g=np.nan)]))
    np.testing.assert_allclose(fit.predict(new.drop(columns="g"), exclude=["g"]), whole.fitted[ROWS:], atol=2e-3)
    line = fit.predict({"z": [0.0]}, exclude=["g", "sex"])
    np.testing.assert_allclose(line, fit.fixed[:1], atol=1e-4)
    assert fit.effect("z", at=[0], exclude=["g", "sex"])["sd"].item() == pytest.approx(line["sd"].item(), rel=0.05)


def test_a_field_can_be_excluded_and_averaged_over():
    meuse = gk.datasets.load("meuse")
    fit = gk.inla(
        'log(zinc) ~ dist + f(x, y, model="matern", mesh=gk_mesh)',
        meuse,
        context={"gk_mesh": gk.mesh(meuse[["x", "y"]], max_edge=(0.25, 2))},
    )
    np.testing.assert_allclose(fit.predict({"dist": [0]}, exclude="x:y"), fit.fixed[:1], atol=1e-3)
    assert fit.effect("dist", at=[0.2])["mean"].item() == pytest.approx(
        fit.predict(meuse.assign(dist=0.2))["mean"].mean(), abs=0.01
    )


@MODELS
@pytest.mark.parametrize("kind", ["linear", "mean", "response"])
def test_further_quantiles_are_those_of_the_draws(response, options, kind):
    fit, probabilities = gk.inla(f"{response} ~ z + (1 | g)", D, **options), [0.005, 0.1, 0.9]
    table, draws = fit.predict(D[:4], kind, quantiles=probabilities), fit.sample(40_000, seed=1, newdata=D[:4])
    assert list(table)[2:8] == ["q0.005", "q0.025", "q0.1", "q0.5", "q0.9", "q0.975"]
    values = {"linear": draws.linear_predictor, "mean": draws.fitted, "response": draws.response}[kind]
    for p in probabilities:
        assert ((values < table[f"q{p}"]).mean() < p + 0.006).all()
        assert ((values <= table[f"q{p}"]).mean() > p - 0.006).all()
    pd.testing.assert_frame_equal(table[list(fit.fitted)], fit.predict(D[:4], kind))


def test_the_usual_values_suit_the_column():
    data = D.assign(day=pd.date_range("2020", periods=ROWS), level=pd.Categorical(list("llhhh") * 16, list("lh")))
    fit = gk.inla('y ~ level + age + factor(g) + f(day, model="rw1")', data, priors="scaled")
    assert list(fit.effect("level").index) == ["l", "h"]
    assert list(fit.effect("g").index) == list(range(8))
    assert fit.effect("day").index.equals(pd.Index(data["day"]))
    assert fit.effect("age").index[[0, -1]].tolist() == [D.age.min(), D.age.max()]
    assert len(fit.effect("level", by="age")) == 6


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.effect("agee"), "age"),
        (lambda fit: fit.effect("age", by="age"), "another column"),
        (lambda fit: fit.effect("age", at={"z": [1, 2]}), "name it as by="),
        (lambda fit: fit.effect("age", at=[]), "one or more values"),
        (lambda fit: fit.effect("age", contrast=True), "Choose two or more"),
        (lambda fit: fit.effect("sex", contrast="pairwise"), "contrast must be True"),
        (lambda fit: fit.effect("sex", ratio=True), "for contrasts"),
        (lambda fit: fit.effect("sex", at=["x"]), "has not seen"),
        (lambda fit: fit.predict(D, exclude="z"), "z is fixed"),
        (lambda fit: fit.predict(D, exclude="h"), "unknown term in exclude"),
        (lambda fit: fit.predict(D.assign(g=np.nan)), "exclude=\\['g'\\]"),
        (lambda fit: fit.predict(D, quantiles=[10]), "between 0 and 1"),
        (lambda fit: fit.sample(exclude="g"), "is for newdata"),
    ],
)
def test_faults_are_named(call, words):
    with pytest.raises(gk.ModelError, match=words):
        call(gk.inla("y ~ z + age + sex + (1 | g)", D))


def test_scales_are_the_precisions_as_sds():
    fit = gk.inla('y ~ f(g, model="ar1")', D, priors="scaled")
    assert list(fit.scales.index) == ["gaussian.sd", "g.sd", "g.rho"]
    np.testing.assert_allclose(fit.scales.iloc[:2, 2:5], fit.hyper.iloc[:2, 4:1:-1] ** -0.5, rtol=1e-3)
    pd.testing.assert_series_equal(fit.scales.loc["g.rho"], fit.hyper.loc["g.rho"])
