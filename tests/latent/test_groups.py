"""group=, replicate= and Knorr-Held's interactions, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la

import dense
import gmrfkit as gk
from catalogue import COMPONENT_CASES, CONNECTED, CONTEXT, LAPLACIAN, ONES, PIECES, SCALED_PIECES, SIZE, SUMS
from gradients import assert_gradient_is_exact, system_of

RNG = np.random.default_rng(6)
NOISE = {"initial": 0.5, "fixed": True}
DATA = pd.DataFrame(
    {
        "i": np.tile(np.arange(1, SIZE + 1), 8),
        "g": np.tile(np.repeat([1, 2, 3, 4], SIZE), 2),
        "r": np.repeat(["a", "b"], 48),
    }
)
DATA["y"], DATA["k"], DATA["j"] = RNG.normal(size=96), RNG.poisson(4, 96), RNG.permutation(DATA.i)
SQUARE = dense.lattice(2, 2)
RHO = (np.exp(0.8) - 1) / (np.exp(0.8) + 3)
GROUPS = {
    'model="exchangeable", initial=0.8, fixed=T': np.linalg.inv((1 - RHO) * np.eye(4) + RHO),
    'model="ar1", hyper=list(rho=list(initial=1, fixed=T))': dense.ar1(4, np.tanh(0.5)),
    'model="iid"': np.eye(4),
    'model="rw1"': dense.scaled(dense.walk(4, 1)),
    'model="rw1", scale.model=FALSE, initial=1': np.e * dense.walk(4, 1),
    'model="rw1", cyclic=TRUE, scale.model=FALSE': dense.laplacian(SQUARE[[0, 1, 3, 2]][:, [0, 1, 3, 2]]),
    'model="rw2"': dense.scaled(dense.walk(4, 2)),
    'model="besag", graph=square': dense.scaled(dense.laplacian(SQUARE)),
}


def assert_equals_dense(fit, name, precision, design, constraints, y=DATA.y, target=None):
    mean, covariance, mlik = dense.gaussian_posterior(precision, design, y.to_numpy(), np.exp(0.5), constraints, target)
    dense.assert_moments(fit.random[name], mean, covariance)
    assert fit.mlik == pytest.approx(mlik, abs=1e-8)
    if constraints is not None:
        np.testing.assert_allclose(constraints @ fit.random[name]["mean"], 0 if target is None else target, atol=1e-8)


@pytest.mark.parametrize("control", GROUPS)
@pytest.mark.parametrize(
    ("model", "structure", "sums"),
    [('"iid"', np.eye(SIZE), None), ('"besag", graph=connected', LAPLACIAN, ONES)],
    ids=["iid", "besag"],
)
def test_every_group_model_with_replicates_and_a_copy(control, model, structure, sums, backend):
    fit = gk.inla(
        f"""y ~ f(i, model={model}, initial=1, fixed=T, group=g, control.group=list({control}), replicate=r) +
                f(j, copy="i", group=g, replicate=r, initial=0.5) - 1""",
        DATA,
        control_family=NOISE,
        context=CONTEXT | {"square": SQUARE},
        backend=backend,
    )
    design = np.eye(96) + 0.5 * dense.one_hot(np.arange(96) - DATA.i + DATA.j + 1, 96)
    precision = np.e * np.kron(np.eye(2), np.kron(GROUPS[control], structure))
    assert_equals_dense(fit, "i", precision, design, None if sums is None else np.kron(np.eye(8), sums))
    assert list(fit.random["i"].index) == list(zip(DATA.r, DATA.g, DATA.i, strict=True))


@pytest.mark.parametrize(
    "case", [case for case in COMPONENT_CASES if "diagonal" not in case.options], ids=lambda case: case.options
)
def test_round_any_component(case):
    grouping = (
        "replicate=g" if case.target is not None else 'group=g, control.group=list(model="ar1", initial=1, fixed=T)'
    )
    context = CONTEXT | {"held": dense.fixed(**case.theta)}
    fit = gk.inla(
        f"y ~ f(i, {case.options}, hyper=held, {grouping}) - 1",
        DATA.assign(i=case.places[DATA.i - 1]),
        control_family=NOISE,
        context=context,
    )
    own, outer = case.precision(**case.theta), np.eye(4) if case.target is not None else dense.ar1(4, np.tanh(0.5))
    design = dense.one_hot((DATA.g - 1) * len(own) + DATA.i, 4 * len(own))
    constraints = None if case.constraints is None else np.kron(np.eye(4), case.constraints)
    assert_equals_dense(
        fit,
        "i",
        np.kron(outer, own),
        design,
        constraints,
        target=None if case.target is None else np.tile(case.target, 4),
    )


@pytest.mark.parametrize(
    "control",
    [
        'model="exchangeable"',
        'model="ar1"',
        'model="ar", order=2',
        'model="rw2", fixed=F',
        'model="besag", graph=square',
    ],
)
def test_gradient_equals_finite_differences(control):
    formula = (
        f'k ~ f(i, model="bym2", graph=pieces, group=g, control.group=list({control}), replicate=r, diagonal=0.01)'
    )
    assert_gradient_is_exact(system_of(formula, DATA, "poisson", CONTEXT | {"square": SQUARE}))


def test_names_of_the_hyperparameters():
    fit = gk.inla(
        'k ~ f(i, model="ar1", prior="pc.prec", group=g, control.group=list(model="ar1"))',
        DATA,
        "poisson",
        int_strategy="eb",
    )
    assert list(fit.hyper.index) == ["i.prec", "i.rho", "i.group.rho"]


def interaction(kind, order, graph, trend=True):
    structure, sums = (dense.scaled(LAPLACIAN), ONES) if graph == "connected" else (SCALED_PIECES, SUMS)
    space, time = (
        structure if kind > 2 else np.eye(SIZE),
        dense.scaled(dense.walk(4, order)) if kind % 2 == 0 else np.eye(4),
    )
    rows = [np.kron(np.vander(np.arange(4), order if trend else 1).T, np.eye(SIZE))] * (kind % 2 == 0) + [
        np.kron(np.eye(4), sums)
    ] * (kind > 2)
    return np.kron(time, space), np.vstack(rows) if rows else None


@pytest.mark.parametrize("graph", ["connected", "pieces"])
@pytest.mark.parametrize(
    ("kind", "order", "trend"),
    [(1, 1, True), (2, 1, True), (3, 1, True), (4, 1, True), (2, 2, True), (4, 2, True), (2, 2, False), (4, 2, False)],
)
def test_interactions(kind, order, trend, graph, backend):
    term = f'f(i, g, model="interaction", type={kind}, graph={graph}, time_model="rw{order}", constr.trend={trend}'
    precision, constraints = interaction(kind, order, graph, trend)
    design = np.vstack([np.eye(48)] * 2)
    for log_precision in (0, 2):  # two values pin down both the rank and the determinant
        fit = gk.inla(
            f"y ~ {term}, initial={log_precision}, fixed=T) - 1",
            DATA,
            control_family=NOISE,
            context=CONTEXT,
            backend=backend,
        )
        assert_equals_dense(fit, "i:g", np.exp(log_precision) * precision, design, constraints)
    system = system_of(f"k ~ {term})", DATA, "poisson", CONTEXT)
    assert system.model.components["i:g"].rank == np.linalg.matrix_rank(precision, 1e-9)
    assert_gradient_is_exact(system)


def test_the_hand_built_ways_give_the_same_posterior():
    precision, constraints = interaction(4, 1, "connected")
    context = {"graph": CONNECTED, "R": precision, "A": constraints, "cell": (DATA.g - 1) * SIZE + DATA.i}
    main = 'k ~ f(i, model="besag", graph=graph, prior="pc.prec") + f(g, model="rw1", prior="pc.prec") + '
    ours = gk.inla(
        main + 'f(i, g, model="interaction", type=4, graph=graph, prior="pc.prec")',
        DATA,
        "poisson",
        context=context,
        int_strategy="eb",
    )
    term = 'f(cell, model="generic0", Cmatrix=R, rankdef=15, extraconstr=list(A=A, e=rep(0, 16)), prior="pc.prec")'
    theirs = gk.inla(main + term, DATA, "poisson", context=context, int_strategy="eb")
    np.testing.assert_allclose(ours.random["i:g"], theirs.random["cell"], atol=1e-4)
    assert ours.mlik == pytest.approx(theirs.mlik, abs=5e-3)

    second = gk.inla('k ~ f(i, g, model="interaction", type=2, prior="pc.prec")', DATA, "poisson")
    grouped = gk.inla(
        'k ~ f(g, model="rw1", scale.model=T, prior="pc.prec", group=i, control.group=list(model="iid"))',
        DATA,
        "poisson",
    )
    third = gk.inla(
        'k ~ f(i, g, model="interaction", type=3, graph=g, prior="pc.prec")', DATA, "poisson", context={"g": PIECES}
    )
    replicated = gk.inla(
        'k ~ f(i, model="besag", graph=G, scale.model=T, prior="pc.prec", replicate=g)',
        DATA,
        "poisson",
        context={"G": PIECES},
    )
    for one, other in ((second, grouped), (third, replicated)):
        np.testing.assert_allclose(one.fitted, other.fitted, atol=2e-3)
        assert one.mlik == pytest.approx(other.mlik, abs=2e-3)


def test_slopes_are_r_inlas_stacked_effects():
    data = DATA.assign(x=np.linspace(-1, 1, 96), second=DATA.i + SIZE)
    held = "initial=c(1, 2, -1), fixed=c(T, T, T)"
    stacked = gk.inla(f'k ~ x + f(i, model="iid2d", n=24, {held}) + f(second, x, copy="i")', data, "poisson")
    np.testing.assert_allclose(
        gk.inla(f'k ~ x + f(i, model="iid2d", slopes=x, {held})', data, "poisson").random["i"],
        stacked.random["i"],
        atol=1e-8,
    )
    direct = gk.inla('k ~ x + f(i, model="iid2d", slopes=x, param=c(4, 0.02, 0.02, 0))', data, "poisson")
    assert direct.random["i"].index[SIZE] == ("slope", 1)
    # The same Wishart prior in the other parametrisation is the same model.
    general = gk.inla('k ~ x + f(i, model="iidkd", order=2, slopes=x, param=c(4, 0.02, 0.02, 0))', data, "poisson")
    assert general.mlik == pytest.approx(direct.mlik, abs=0.05)
    np.testing.assert_allclose(
        general.marginal("i.cor12").ppf([0.1, 0.5, 0.9]), direct.marginal("i.cor").ppf([0.1, 0.5, 0.9]), atol=0.03
    )
    assert general.marginal("i.sd2").ppf(0.5) == pytest.approx(direct.hyper.loc["i.prec2", "q0.5"] ** -0.5, rel=0.02)


@pytest.mark.parametrize(("options", "order"), [('model="iid2d"', 2), ('model="iidkd", order=3', 3)])
def test_the_wishart_prior_is_a_density_of_theta(options, order):
    from scipy import stats

    rates = la.toeplitz([2, 0.5, 0.1][:order])
    param = [5, *rates.diagonal(), *rates[np.triu_indices(order, 1)]]
    component = system_of(f"y ~ f(i, {options}, n=12, param=param)", DATA, context={"param": param}).model.components[
        "i"
    ]
    theta = np.linspace(-0.4, 0.7, len(component.hypers))

    def entries(theta):
        return component.coefficients(theta).reshape(order, order)[np.triu_indices(order)]

    jacobian = np.array([(entries(theta + step) - entries(theta - step)) / 2e-6 for step in 1e-6 * np.eye(len(theta))])
    expected = stats.wishart(5, np.linalg.inv(rates)).logpdf(component.coefficients(theta).reshape(order, order))
    assert component.log_prior(theta) == pytest.approx(expected + np.linalg.slogdet(jacobian)[1], abs=1e-7)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ('f(i, control.group=list(model="ar1"))', "control.group needs group="),
        ('f(i, group=g, control.group=list(model="ar11"))', "control.group: unknown model 'ar11'"),
        ('f(i, group=g, control.group=list(modl="ar1"))', "Did you mean 'model'"),
        ("f(i, group=g, ngroup=3)", "the index has 4"),
        ("f(i, group=ifelse(g > 1, g, NA))", "is missing in rows 0, 1"),
        ('f(i, replicate=r) + f(j, copy="i")', "a copy needs replicate="),
        ('f(i, model="interaction", type=1)', "takes two indices"),
        ('f(i, g, model="interaction", type=4)', "type 4 needs graph="),
        ('f(i, model="iid2d")', "needs slopes=, or else n="),
        ('f(i, model="iid2d", n=12, prior="pc.prec")', "part of a joint one"),
    ],
)
def test_bad_input(term, message):
    with pytest.raises(gk.ModelError, match=message):
        gk.inla(f"y ~ {term}", DATA)
