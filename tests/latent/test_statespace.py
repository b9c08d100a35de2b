"""State-space terms against statsmodels' Kalman smoother, and against the paper's augmented forms."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
from statsmodels.tsa.statespace.mlemodel import MLEModel

import dense
import gmrfkit as gk
from gradients import assert_gradient_is_exact, system_of

TIMES, AHEAD, NOISE = 40, 5, 0.3
RNG = np.random.default_rng(3)
Y = np.cumsum(RNG.normal(size=TIMES)) + np.sin(np.arange(TIMES))
Y[[14, 15, 30]] = np.nan
X = RNG.normal(size=TIMES + AHEAD)
DATA = pd.DataFrame({"t": np.arange(1, TIMES + AHEAD + 1), "y": np.append(Y, [np.nan] * AHEAD), "x": X})
CONTROL = {"initial": -np.log(NOISE), "fixed": True}


def turn(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


TREND = np.array([[1.0, 1], [0, 1]])
QUARTERS = la.block_diag(TREND, np.array([[-1.0, -1, -1], [1, 0, 0], [0, 1, 0]]))
GENERAL = np.array([[0.8, 0.3, -0.2], [-0.4, 0.6, 0.1], [0.2, 0.1, 0.9]])
VARYING = np.column_stack([np.ones(TIMES + AHEAD), X])
CONTEXT = {"trend": TREND, "quarters": QUARTERS, "general": GENERAL, "varying": VARYING}
# The options of f(), and F, G and the innovations' variances that they stand for.
MODELS = {
    "level": ('model="polynomial", order=1, initial=1, fixed=T', [1], [[1]], [np.exp(-1)]),
    "slope": ('model="polynomial", order=2, initial=c(1, 3), fixed=c(T, T)', [1, 0], TREND, np.exp([-1, -3])),
    "cubic": (
        'model="polynomial", order=3, W=c(0.5, 0.1, 0.01)',
        [1, 0, 0],
        np.eye(3) + np.eye(3, k=1),
        [0.5, 0.1, 0.01],
    ),
    "smooth trend": ('model="polynomial", order=2, W=c(0, NA), initial=2, fixed=T', [1, 0], TREND, [0, np.exp(-2)]),
    "drift": ('model="polynomial", order=2, W=c(0.4, 0)', [1, 0], TREND, [0.4, 0]),
    "line": ('model="polynomial", order=2, W=0', [1, 0], TREND, [0, 0]),
    "harmonics": (
        'model="harmonic", period=12, harmonics=2, initial=2, fixed=T',
        [1, 0, 1, 0],
        la.block_diag(turn(np.pi / 6), turn(np.pi / 3)),
        [np.exp(-2)] * 4,
    ),
    "all harmonics": (
        'model="harmonic", period=4, harmonics=2, W=c(0.1, 0, 0.3)',
        [1, 0, 1],
        la.block_diag(turn(np.pi / 2), -1),
        [0.1, 0, 0.3],
    ),
    "separate": (
        'model="harmonic", period=7.5, separate=T, initial=c(1, 2), fixed=c(T, T)',
        [1, 0],
        turn(2 * np.pi / 7.5),
        np.exp([-1, -2]),
    ),
    "structural": (
        'model="statespace", F=c(1, 0, 1, 0, 0), G=quarters, W=c(0.2, 0, 0.1, 0, 0)',
        [1, 0, 1, 0, 0],
        QUARTERS,
        [0.2, 0, 0.1, 0, 0],
    ),
    "general": (
        'model="statespace", F=c(1, -1, 0.5), G=general, W=c(0.2, 0.3, 0.1)',
        [1, -1, 0.5],
        GENERAL,
        [0.2, 0.3, 0.1],
    ),
    "one noise": ('model="statespace", F=c(1, -1, 0.5), G=general, W=c(0, 0.3, 0)', [1, -1, 0.5], GENERAL, [0, 0.3, 0]),
    "F by time": ('model="statespace", F=varying, G=diag(2), W=c(0.5, 0.1)', VARYING, np.eye(2), [0.5, 0.1]),
    "F by row": ('model="statespace", F=cbind(1, x), G=diag(2), W=c(0.5, 0)', VARYING, np.eye(2), [0.5, 0]),
}


def smoothed(loadings, evolution, variances, initial=None, noise=NOISE):
    evolution, size = np.array(evolution, dtype=float), len(variances)
    model = MLEModel(DATA.y.to_numpy(), k_states=size)
    model["design"] = np.ascontiguousarray(np.broadcast_to(loadings, (len(DATA), size)).T[None], dtype=float)
    model["transition"], model["selection"], model["state_cov"], model["obs_cov"] = (
        evolution,
        np.eye(size),
        np.diag(variances),
        [[noise]],
    )
    if initial is None:
        model.ssm.initialize_diffuse()
    else:
        model.ssm.initialize_known(evolution @ initial[0], evolution @ initial[1] @ evolution.T + np.diag(variances))
    return model.ssm.smooth()


def assert_equals_smoother(fit, result, loadings, diffuse):
    table = fit.random["t"]
    states = table.drop("signal", errors="ignore") if "part" in table.index.names else table
    size = len(states) // TIMES
    variances = np.diagonal(result.smoothed_state_cov).T
    np.testing.assert_allclose(states["mean"], result.smoothed_state[:size, :TIMES].ravel(), atol=1e-6)
    np.testing.assert_allclose(states["sd"] ** 2, variances[:size, :TIMES].ravel(), atol=1e-6)
    # statsmodels gives each diffuse state the density 1 / sqrt(2 pi), where ours has 1.
    assert fit.mlik == pytest.approx(result.llf + diffuse * np.log(2 * np.pi) / 2, abs=1e-6)
    forecast = fit.predict(DATA[TIMES:], kind="response")
    np.testing.assert_allclose(forecast["mean"], result.forecasts[0, TIMES:], atol=1e-6)
    np.testing.assert_allclose(forecast["sd"] ** 2, result.forecasts_error_cov[0, 0, TIMES:], rtol=1e-6)
    signal = np.sum(np.broadcast_to(loadings, result.smoothed_state.T.shape) * result.smoothed_state.T, axis=1)
    np.testing.assert_allclose(fit.fitted["mean"], signal[fit.fitted.index], atol=1e-6)
    return signal


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("start", ["diffuse", "gaussian"])
def test_equals_the_kalman_smoother(name, start, backend):
    options, loadings, evolution, variances = MODELS[name]
    size, initial = len(variances), None
    if start == "gaussian":
        initial = np.arange(1.0, size + 1), np.eye(size) + 0.5
        options += ", initial.mean=m0, initial.variance=C0"
    context = CONTEXT | ({} if initial is None else {"m0": initial[0], "C0": initial[1]})
    shuffled = DATA[:TIMES].drop(14).sample(frac=1, random_state=0)  # one time is absent, and others are NaN
    fit = gk.inla(f"y ~ f(t, {options}) - 1", shuffled, control_family=CONTROL, context=context, backend=backend)
    signal = assert_equals_smoother(
        fit, smoothed(loadings, evolution, variances, initial), loadings, size * (initial is None)
    )
    if name != "F by row":
        np.testing.assert_allclose(fit.random["t"]["mean"].iloc[:TIMES], signal[:TIMES], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "coefficients"),
    [
        (
            'model="ar", order=2, initial=c(0, 2 * np.arctanh(0.6), -2 * np.arctanh(0.3)), fixed=c(T, T, T)',
            [0.78, -0.3],
        ),
        ('model="ou", values=1:40, initial=c(0, log(0.25)), fixed=c(T, T)', [np.exp(-0.25), 0]),
        ('model="ar1", initial=c(0, 2 * np.arctanh(0.6)), fixed=c(T, T)', [0.6, 0]),
    ],
)
def test_autoregressions_equal_the_kalman_smoother(options, coefficients):
    evolution = np.array([coefficients, [1, 0]])
    stationary = la.solve_discrete_lyapunov(evolution, np.diag([1.0, 0]))
    result = smoothed([1, 0], evolution, [1 / stationary[0, 0], 0], (np.zeros(2), stationary / stationary[0, 0]))
    assert_equals_smoother(
        gk.inla(f"y ~ f(t, {options}) - 1", DATA[:TIMES].drop(14), control_family=CONTROL), result, [1, 0], 0
    )


def augmented(evolution, loadings, variances, faked):
    """The paper's way: each system equation is observed as zero, and each lagged state is a copy."""
    size, steps = len(evolution), TIMES - 1
    rows = TIMES + size * steps
    data, terms = {"Y": np.full((rows, size + 1), np.nan)}, []
    data["Y"][:TIMES, 0] = Y
    for k in range(size):
        index, weight, lagged, lagged_weight, noise = np.full((5, rows), np.nan)
        own = slice(TIMES + k * steps, TIMES + (k + 1) * steps)
        index[:TIMES], weight[:TIMES], index[own], weight[own] = (
            np.arange(1, TIMES + 1),
            loadings[k],
            np.arange(2, TIMES + 1),
            1,
        )
        lagged[TIMES:], lagged_weight[TIMES:] = np.tile(np.arange(1, TIMES), size), -np.repeat(evolution[:, k], steps)
        data["Y"][own, k + 1] = 0
        data |= {f"x{k}": index, f"wx{k}": weight, f"lag{k}": lagged, f"wlag{k}": lagged_weight}
        terms += [f'f(x{k}, wx{k}, model="iid", initial={-2 * faked}, fixed=T)', f'f(lag{k}, wlag{k}, copy="x{k}")']
        if variances[k]:
            noise[own], data[f"w{k}"] = np.arange(steps), noise
            terms.append(f'f(w{k}, model="iid", initial={-np.log(variances[k])}, fixed=T)')
    controls = [CONTROL] + [{"initial": faked, "fixed": True}] * size
    return gk.inla(f"Y ~ {' + '.join(terms)} - 1", data, ["gaussian"] * (size + 1), control_data=controls)


@pytest.mark.parametrize("name", [name for name in MODELS if not name.startswith("F by")])
def test_equals_its_augmented_form(name):
    """The faked observations' own variance, exp(-11), adds to each innovation's, and is all that differs."""
    options, loadings, evolution, variances = MODELS[name]
    faked = augmented(np.array(evolution, dtype=float), loadings, variances, 11)
    theirs = pd.concat([faked.random[f"x{k}"] for k in range(len(variances))])
    if all(variances):
        direct = gk.inla(f"y ~ f(t, {options}) - 1", DATA[:TIMES], control_family=CONTROL, context=CONTEXT).random["t"]
        np.testing.assert_allclose(direct.drop("signal", errors="ignore").iloc[:, :2], theirs.iloc[:, :2], atol=1e-3)
    context = {"F": loadings, "G": evolution, "W": np.add(variances, np.exp(-11))}
    widened = gk.inla(
        'y ~ f(t, model="statespace", F=F, G=G, W=W) - 1', DATA[:TIMES], control_family=CONTROL, context=context
    )
    np.testing.assert_allclose(widened.random["t"].drop("signal", errors="ignore"), theirs, atol=1e-6)


def test_states_have_names_and_the_observed_one_comes_first():
    def parts(options):
        fit = gk.inla(f"y ~ f(t, {options}, W=0.1) - 1", DATA, control_family=CONTROL, context=CONTEXT)
        return list(fit.random["t"].index.unique("part"))

    assert parts('model="polynomial", order=3') == ["level", "slope", "curvature"]
    assert parts('model="harmonic", period=12, harmonics=2') == ["signal", "a1", "b1", "a2", "b2"]
    assert parts('model="statespace", F=c(0, 1), G=t(trend), names=c("speed", "place")') == ["place", "speed"]


def test_a_constraint_makes_room_for_an_intercept():
    term = 'f(t, model="polynomial", order=2, W=c(0.3, 0.01)'
    both = gk.inla(f"y ~ {term}, constr=TRUE)", DATA, control_family=CONTROL)
    np.testing.assert_allclose(both.fitted, gk.inla(f"y ~ {term}) - 1", DATA, control_family=CONTROL).fitted, atol=1e-8)
    assert both.random["t"].loc["level", "mean"].sum() == pytest.approx(0, abs=1e-8)


def test_a_huge_smooth_series_loses_no_accuracy():
    formula = 'y ~ f(t, model="polynomial", order=2, W=c(0.3, 0.01)) - 1'
    plain, lifted = (
        gk.inla(formula, DATA.assign(y=DATA.y + lift * DATA.t), control_family=CONTROL) for lift in (0, 1e7)
    )
    assert lifted.mlik == pytest.approx(plain.mlik, abs=1e-5)


PANEL = pd.DataFrame(
    {
        "t": np.tile(np.arange(1, 8), 4),
        "area": np.repeat(np.arange(1, 5), 7),
        "y": RNG.normal(size=28),
        "k": RNG.poisson(3, 28),
        "x": X[:28],
    }
)
STRUCTURE = dense.laplacian(dense.lattice(2, 2))
IN_SPACE = 'model="polynomial", order=2, space=area, innovations=list(model="generic1", Cmatrix=structure)'


def test_correlated_innovations_equal_dense_algebra(backend):
    theta = {"prec_level": 0.5, "beta_level": 1.0, "prec_slope": 2.0, "beta_slope": -1.0}
    context = {"structure": STRUCTURE, "held": dense.fixed(**theta)}
    fit = gk.inla(
        f"y ~ f(t, {IN_SPACE}, hyper=held) - 1", PANEL, control_family=CONTROL, context=context, backend=backend
    )
    later, earlier = np.eye(7)[1:], np.eye(7)[:-1]
    level, slope = np.hstack([later - earlier, -earlier]), np.hstack([0 * later, later - earlier])
    spatial = [np.exp(prec) * (np.eye(4) - STRUCTURE / 4 / (1 + np.exp(-beta))) for prec, beta in ((0.5, 1), (2, -1))]
    precision = np.kron(spatial[0], level.T @ level) + np.kron(spatial[1], slope.T @ slope)
    mean, covariance, mlik = dense.gaussian_posterior(
        precision, np.kron(np.eye(4), np.eye(14)[:7]), PANEL.y.to_numpy(), 1 / NOISE
    )
    dense.assert_moments(fit.random["t"], mean, covariance)
    paths = np.block([[np.ones((7, 1)), np.arange(7)[:, None]], [np.zeros((7, 1)), np.ones((7, 1))]])
    assert fit.mlik == pytest.approx(
        mlik - 2 * np.linalg.slogdet(paths.T @ paths)[1], abs=1e-8
    )  # flat in the first state
    assert fit.random["t"].index[7] == ("slope", 1, 1)


@pytest.mark.parametrize(
    "options",
    [
        'model="polynomial", order=2, replicate=area',
        'model="polynomial", order=3, W=c(NA, 0, NA), initial.variance=c(1, Inf, 2), initial.mean=1',
        'model="harmonic", period=5, harmonics=2',
        'model="statespace", F=cbind(1, x), G=matrix(c(0.9, 0, 0.2, 1), 2)',
        IN_SPACE,
    ],
)
def test_gradient_equals_finite_differences(options):
    assert_gradient_is_exact(system_of(f"k ~ f(t, {options}) - 1", PANEL, "poisson", {"structure": STRUCTURE}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ('model="polynomial", order=2, W=c(1, 2, 3)', "one for each of the 2 states"),
        ('model="polynomial", W=-1', "not negative"),
        ('model="polynomial", initial.mean=1', "needs initial.variance"),
        ('model="polynomial", initial.variance=0', "must be positive"),
        ('model="harmonic", period=4, harmonics=3', "half the period"),
        ('model="statespace", F=c(1, 0, 0), G=trend', "F must have 2 values"),
        ('model="statespace", F=cbind(1, x, x), G=trend', "F has 3 columns, but G has 2"),
        ('model="statespace", F=1, G=matrix(1, 1, 2)', "G must be square"),
        ('model="statespace", F=c(0, 1), G=trend', r"cannot identify f\(t\)"),
        ('model="rw1", space=t', "space= is for polynomial"),
        ('model="polynomial", innovations=list(model="iid")', "innovations needs space="),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(gk.ModelError, match=message):
        gk.inla(f"y ~ f(t, {options}) - 1", DATA, context=CONTEXT)
