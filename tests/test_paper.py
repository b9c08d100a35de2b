"""The scripts of Ruiz-Cárdenas, Krainski and Rue, with their formulas and controls as printed."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import dense
import gmrfkit as gk

FAKED = {"initial": 10, "fixed": True}
NA = np.nan


def c(*parts):
    return np.concatenate([np.atleast_1d(part) for part in parts]).astype(float)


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


@pytest.mark.filterwarnings("ignore:the hyperparameters have another mode", "ignore:the integration over")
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
    paper = gk.inla(
        formula1, data, ["gaussian"] * 3, control_data=[FAKED] * 3, context=context, backend=backend, int_strategy="eb"
    )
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
