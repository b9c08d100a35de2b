"""R-INLA's further arguments, and a level that two terms share."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dense
import gmrfkit as gk
from gmrfkit import rinla
from warned import said

VAN = gk.datasets.load("vandrivers")
FORMULA = 'y ~ belt + f(month, prior="pc.prec") + f(year, model="rw1", prior="pc.prec")'
van = partial(gk.inla, FORMULA, VAN, "poisson")
RNG = np.random.default_rng(2)
D = pd.DataFrame({"t": np.arange(60) % 10 + 1, "u": np.arange(60) // 12, "g": np.array(list("abc"))[np.arange(60) % 3]})
D["y"] = 5 + np.sin(D.t) + (D.g == "b") + RNG.normal(size=60)


@pytest.fixture(scope="module")
def plain():
    return van()


def test_tuning_changes_no_number_and_is_named(plain, capsys, tmp_path):
    fit = van(
        verbose=True,
        num_threads="1:1",
        safe=True,
        control_inla={"h": 0.1, "control.vb": {"enable": False}},
        control_compute={"dic": True, "smtp": "taucs"},
    )
    assert fit.fitted.equals(plain.fitted) and fit._posterior.threads == 1
    assert "building the model" in capsys.readouterr().err
    fit.save(tmp_path / "fit.zip")
    listed = "Without effect here\n  safe, control_inla h, control_inla control.vb, control_compute smtp"
    assert str(gk.load(tmp_path / "fit.zip")).endswith(listed) and "Without effect" not in str(plain)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"control_inla": {"diagonal": 100}}, "would change the prior"),
        ({"control_expert": {"jp": "file"}}, "jp is not implemented"),
        ({"control_inla": {"tolerence": 1}}, "Did you mean 'tolerance'"),
        ({"num_threads": "many"}, "num_threads"),
        ({"quantiles": [5, 95]}, "between 0 and 1"),
        ({"control_mode": {"theta": [1]}}, "2 free hyperparameters: month.prec, year.prec"),
        ({"lincomb": rinla.make_lincomb(blet=1)}, "lincomb.*Did you mean 'belt'"),
        ({"lincomb": rinla.make_lincomb(month=np.ones(13))}, "12 finite weights"),
        ({"lincomb": {"belt": 1}}, "make_lincomb"),
        ({"contrasts": {"belt": "contr.sum"}}, "no plain factor"),
        ({"contrasts": {"month": "contr.sum"}}, "unknown fixed effect"),
    ],
)
def test_refusals(more, message):
    with pytest.raises(gk.ModelError, match=message):
        van(**more)


def test_control_mode_starts_or_holds_the_hyperparameters(plain, tmp_path):
    again = van(control_mode={"result": plain, "restart": True})
    assert again.diagnostics.method["evaluations"] < plain.diagnostics.method["evaluations"]
    np.testing.assert_allclose(again.fixed, plain.fixed, atol=2e-3)
    van(control_mode={"theta": [3, 5], "fixed": True}).save(tmp_path / "fit.zip")
    formula = 'y ~ belt + f(month, initial=3, fixed=T) + f(year, model="rw1", initial=5, fixed=T)'
    held, right = gk.load(tmp_path / "fit.zip"), gk.inla(formula, VAN, "poisson")
    assert held.fitted.equals(right.fitted) and held.mlik == right.mlik and held.hyper.empty
    by_name = van(control_mode={"theta": pd.Series({"year.prec": 5, "month.prec": 3}), "fixed": True})
    assert by_name.mlik == right.mlik


@pytest.mark.parametrize(
    "engine", [gk.inla, partial(gk.mcmc, chains=2, draws=200, warmup=20, seed=1)], ids=["inla", "mcmc"]
)
def test_quantiles_cdf_and_lincomb_of_a_gaussian_posterior(engine, tmp_path):
    combinations = [
        rinla.make_lincomb({"(Intercept)": 1}, gb=2, t=[1, np.nan, -1]),
        rinla.make_lincomb(Predictor=[0, 1]),
    ]
    said(
        "y ~ g + f(t, initial=0, fixed=TRUE, quantiles=0.7, cdf=1)",
        D,
        engine=engine,
        control_family={"initial": 0, "fixed": True},
        quantiles=[0.9, 0.1, 0.5],
        control_fixed={"cdf": [0]},
        control_predictor={"cdf": [5]},
        lincomb=combinations,
    )[0].save(tmp_path / "fit.zip")
    fit, slack = gk.load(tmp_path / "fit.zip"), 1e-6 if engine is gk.inla else 0.3
    design = np.column_stack([np.ones(60), D.g == "b", D.g == "c", dense.one_hot(D.t)])
    mean, covariance, _ = dense.gaussian_posterior(np.diag([0, 1e-3, 1e-3] + [1] * 10), design, D.y.to_numpy(), 1.0)
    assert list(fit.fixed)[:8] == ["mean", "sd", "q0.025", "q0.1", "q0.5", "q0.9", "q0.975", "mode"]
    combined = np.array([[1, 2, 0, 1, 0, -1, *[0] * 7], design[1]])
    for table, rows, p, x in [
        (fit.fixed, np.eye(13)[:3], 0.1, 0),
        (fit.random["t"], np.eye(13)[3:], 0.7, 1),
        (fit.fitted, design, 0.9, 5),
        (fit.lincomb, combined, 0.9, None),
    ]:
        right = stats.norm(rows @ mean, np.sqrt(np.diag(rows @ covariance @ rows.T)))
        np.testing.assert_allclose((table[f"q{p}"] - right.ppf(p)) / right.std(), 0, atol=slack)
        if x is not None:
            np.testing.assert_allclose(table[f"cdf{x}"], right.cdf(x), atol=slack / 3)
    assert list(fit.lincomb.index) == ["lc1", "lc2"] and "lc2" in str(fit)


def test_quantiles_follow_the_link_and_reach_the_hyperparameters():
    fit = van(quantiles=[0.2], lincomb=rinla.make_lincombs(belt=[1, 0], year=np.eye(2)))
    assert fit.fitted["q0.2"].iloc[5] == pytest.approx(fit.marginal("fitted", 5).ppf(0.2), rel=1e-4)
    assert fit.hyper.loc["year.prec", "q0.2"] == fit.marginal("year.prec").ppf(0.2)
    np.testing.assert_allclose(fit.lincomb.loc["lc2"], fit.random["year"].iloc[1], atol=2e-3)


@pytest.mark.parametrize(
    ("coding", "matrix"),
    [
        ("contr.sum", [[1, 0], [0, 1], [-1, -1]]),
        ("contr.helmert", [[-1, -1], [1, -1], [0, 2]]),
        ("contr.SAS", [[1, 0], [0, 1], [0, 0]]),
        ("contr.poly", np.array([[-1, 1], [0, -2], [1, 1]]) / np.sqrt([2, 6])),
        ([[1, 0], [3, 1], [0, 2]], [[1, 0], [3, 1], [0, 2]]),
    ],
)
def test_contrasts_are_rs(coding, matrix, tmp_path):
    gk.inla("y ~ g", D, contrasts={"g": coding}).save(tmp_path / "fit.zip")
    fit = gk.load(tmp_path / "fit.zip")
    np.testing.assert_allclose(fit._model.terms[0].design[:3, 1:].toarray(), matrix, atol=1e-12)
    assert fit.predict({"g": ["c"]})["mean"].iloc[0] == pytest.approx(fit.fitted["mean"][2])


def test_the_inla_strategy_gives_every_level_a_column_and_a_missing_one_none():
    data = D.assign(g=D.g.where(D.index > 0), h=D.t % 2 == 0)
    fit = gk.inla("y ~ 0 + g + g:t", data, control_fixed={"expand.factor.strategy": "inla", "mean": {"gb": 1}})
    assert list(fit.fixed.index) == ["g[a]", "g[b]", "g[c]", "g[a]:t", "g[b]:t", "g[c]:t"]
    assert fit._model.terms[0].design[:2].toarray().tolist() == [[0] * 6, [0, 1, 0, 0, 2, 0]]


@pytest.mark.parametrize(
    ("term", "more", "message"),
    [
        ("f(t, graph=W)", {}, r"f\(t\): graph is ignored"),
        ("f(t, scale.model=T)", {}, "scale.model is ignored"),
        ("f(t)", {"E": "t"}, "E= is ignored"),
    ],
)
def test_stray_options_are_ignored_with_a_warning(term, more, message):
    with pytest.warns(gk.ConvergenceWarning) as given:
        fit = gk.inla(f"y ~ {term[:-1]}, , initial=0, fixed=T)", D, context={"W": np.zeros((10, 10))}, **more)
    assert len(given) == 1 and pd.Series([str(given[0].message)]).str.contains(message).all()
    assert fit.mlik == gk.inla("y ~ f(t, initial=0, fixed=T)", D).mlik and "ignored" in str(fit)


@pytest.mark.parametrize(
    "term",
    [
        'f(t, model="rw1", constr=FALSE, initial=1, fixed=TRUE)',
        'f(t, model="rw2", constr=FALSE, replicate=g, initial=1, fixed=TRUE)',
        'f(t, model="polynomial", order=2, initial=c(1, 2), fixed=c(TRUE, TRUE))',
    ],
)
def test_a_free_level_beside_the_intercept_leaves_the_predictor_as_it_is(term, tmp_path):
    gk.inla(f"y ~ {term}", D, int_strategy="eb").save(tmp_path / "fit.zip")
    fit, right, new = (
        gk.load(tmp_path / "fit.zip"),
        gk.inla(f"y ~ 0 + {term}", D, int_strategy="eb"),
        {"t": [13], "g": ["a"]},
    )
    np.testing.assert_allclose(fit.fitted, right.fitted, atol=1e-4)
    np.testing.assert_allclose(fit.predict(new), right.predict(new), atol=1e-3)
    assert fit.fixed.loc["Intercept", "mean"] == pytest.approx(fit.fitted["mean"].mean())
    assert "f(t) sums to zero" in " ".join(str(fit).split()) and "Levels" not in str(right)
    chains = said(f"y ~ {term}", D, engine=gk.mcmc, chains=1, draws=200, warmup=50, seed=1)[0]
    assert abs(chains.predict(new)["mean"][0] - fit.predict(new)["mean"][0]) < 0.3 * fit.predict(new)["sd"][0]


def test_only_levels_are_shared_out():
    walk = 'f({}, model="{}", constr={}, initial=1, fixed=TRUE)'.format
    fit = gk.inla(f"y ~ 0 + {walk('t', 'rw1', False)} + {walk('u', 'rw1', False)}", D)
    right = gk.inla(f"y ~ 0 + {walk('t', 'rw1', False)} + {walk('u', 'rw1', True)}", D)
    np.testing.assert_allclose(fit.random["u"], right.random["u"], atol=1e-8)
    assert fit.mlik == pytest.approx(right.mlik)
    with pytest.raises(gk.ModelError, match="cannot identify"):  # age, period and cohort share a slope too
        gk.inla("y ~ 0 + " + " + ".join(walk(one, "rw2", False) for one in ("t", "u", "I(t + u)")), D)
    with pytest.raises(gk.ModelError, match="cannot identify"):  # an island without data
        gk.inla('y ~ f(t, model="generic0", Cmatrix=R)', D, context={"R": np.pad(dense.walk(10, 1), (0, 1))})
