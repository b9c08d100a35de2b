"""Small Gaussian-process models whose priors do not depend on the data, and draws from them by dense algebra."""

import numpy as np
import pandas as pd
from scipy import stats

import gmrfkit as gk
import joint
from gmrfkit.model.blocks import State

RATES = {"r.time": {"param": [-3, 4]}, "r.state": {"param": [-0.5, 4]}}
VARIANCES = {
    "prec": {"prior": "loggamma", "param": [6, 1], "initial": 1.8},
    "process.prec": {"prior": "loggamma", "param": [6, 2]},
}
LAGGED = {"r.time": RATES["r.time"], "r.state.lag1": RATES["r.state"], "r.state.lag2": RATES["r.state"]}
SEVERAL = {"r.time": RATES["r.time"], "r.state1": RATES["r.state"], "r.state2": {"param": [-1, 4]}}
CONTEXT = {"one": VARIANCES | RATES, "lagged": VARIANCES | LAGGED, "several": SEVERAL}
STATE = 'model="gp_state", grid=8, range=c(-2, 2), initial.mean=0.3, initial.variance=0.5'
SINGLE = f"{STATE}, beta.variance=c(0.05, 0.002, 0.1), hyper=one"
LAGS = f"{STATE}, beta.variance=c(0.05, 0.002, 0.1, 0.1), lags=2, hyper=lagged"
DOUBLE = (
    f"{STATE}, beta.variance=c(0.2, 0.01, 0.3, 0.3), dim=2, wishart=c(6, 0.7), process.wishart=c(6, 1.4), hyper=several"
)
SENSOR = {"beta_mean": [0, 0, 1], "beta_variance": [0.1, 0.002, 0.1], "range": [-2, 2], "hyper": CONTEXT["one"]}
SENSORS = {"beta_variance": 0.5, "wishart": [9, 1], "process_wishart": [9, 3], "range": [-2, 2], "hyper": SEVERAL}
CASES = {
    "gaussian": (f"y ~ f(t, {SINGLE}) - 1", "gaussian", {"control_family": VARIANCES["prec"]}),
    "counts": (f"y ~ x + f(t, {LAGS}) - 1", "poisson", {"control_fixed": {"prec": 30}}),
    "table": (f"y ~ f(t, {SINGLE}) - 1", gk.GPObservation(grid=8, **SENSOR), {}),
    "lags, table": (f"y ~ f(t, {LAGS}) - 1", gk.GPObservation(grid=8, **SENSOR), {}),
    "exact": (f"y ~ f(t, {SINGLE}) - 1", gk.GPObservation(grid="exact", **SENSOR), {}),
    "tmcmc": (f'y ~ f(t, {SINGLE}, moves="tmcmc") - 1', gk.GPObservation(grid=8, **SENSOR), {}),
    "several": (f"cbind(y, a, gappy) ~ f(t, {DOUBLE}) - 1", gk.GPObservation(grid=8, **SENSORS), {}),
    "several, exact": (f"cbind(y, a, gappy) ~ f(t, {DOUBLE}) - 1", gk.GPObservation(grid="exact", **SENSORS), {}),
}
SENSORS_ALONE = {
    f"ar1, {grid}": ('y ~ f(t, model="ar1", param=c(6, 6, 1, 2)) - 1', gk.GPObservation(grid=grid, **SENSOR), {})
    for grid in (8, "exact")
}


def placeholder(size, unit=1.0):
    """Data of the right shape, whose responses `state_of` draws anew. The moves' steps follow the `unit` of y."""
    data = pd.DataFrame(np.random.default_rng(0).poisson(2, (size, 4)) + np.eye(size, 4), columns=list("xyab"))
    return data.assign(t=range(size), y=unit * data["y"], gappy=data["b"].mask(data.index == 2))


def sampler_of(case, size):
    formula, family, more = (CASES | SENSORS_ALONE)[case]
    data = placeholder(size, 0.25 if family == "gaussian" else 1.0)  # so that a lattice does not span the posterior
    return joint.sampler_of(formula, data, family, context=CONTEXT, **more)


def as_theta(matrix):
    """Log precisions, and the correlation of each pair given the variables before both."""
    partial = []
    for i, j in zip(*np.tril_indices(len(matrix), -1), strict=True):
        inverse = np.linalg.inv(matrix[np.ix_([*range(j + 1), i], [*range(j + 1), i])])
        partial.append(-inverse[-1, -2] / np.sqrt(inverse[-1, -1] * inverse[-2, -2]))
    return [*-np.log(matrix.diagonal()), *2 * np.arctanh(partial)]


def unknown_function(own, theta, rng):
    """Fills in any inverse Wishart parts of theta.

    Returns the mean's coefficients, and a function from times and states to noisy outputs.
    """
    matrices = []
    for part, section in zip((own.noise, own.signal), own.sections, strict=False):
        if part.scale is not None:
            matrix = stats.invwishart.rvs(part.freedom, np.diag(part.scale), random_state=rng)
            theta[section] = as_theta(matrix)
        matrices.append(np.exp(-theta[section])[None] if part.scale is None else matrix)
    noise, signal = (np.linalg.cholesky(matrix) for matrix in matrices)

    def correlation(a, b):
        return np.exp(-((a[:, None] - b) ** 2) @ np.exp(theta[own.sections[2]]))

    def normals(count, root):
        return rng.standard_normal((count, own.size)) @ root.T

    spread = normals(len(own.prior_mean), signal if own.size > 1 else np.eye(1))
    coefficients = own.prior_mean + np.sqrt(own.prior_variance)[:, None] * spread
    if own.grid is not None:
        among = correlation(own.grid, own.grid) + 1e-7 * np.eye(len(own.grid))
        table = np.linalg.cholesky(among) @ normals(len(among), signal)

    def outputs(times, states):
        points, count = np.column_stack([times, states]), len(times)
        if own.grid is None:
            values = np.linalg.cholesky(correlation(points, points) + 1e-10 * np.eye(count)) @ normals(count, signal)
        else:
            gains = np.linalg.solve(among, shared := correlation(own.grid, points))
            values = gains.T @ table + np.sqrt(1 - (gains * shared).sum(axis=0))[:, None] * normals(count, signal)
        return np.column_stack([np.ones(count), points]) @ coefficients + values + normals(count, noise)

    return coefficients, outputs


def state_of(sampler, rng):
    """A draw from the prior. The model's responses are drawn given it, and its cache has g's coefficients."""
    model, (response,) = sampler.model, sampler.model.responses
    gaps, likelihood, own = np.isnan(response.data.y), response.likelihood, model.slots[response.name]
    theta, component, times = joint.prior_theta(model, rng), model.components["t"], np.arange(1, model.rows + 1)
    x, extra, cache = joint.prior_field(model, theta, rng), {}, {}
    if hasattr(component, "process"):
        cache["coefficients"], g = unknown_function(component.process, theta[model.slots["t"]], rng)
        states = list(rng.normal(0.3, np.sqrt(0.5), (component.lags, 1, model.width)))
        for t in times:
            states.append(g([t], np.hstack(states[::-1][: component.lags])))
        x[model.nodes["t"]] = np.vstack(states).T.ravel()
    eta = sampler.predictor(theta, x)
    if isinstance(likelihood, gk.GPObservation):
        f = unknown_function(likelihood.process, theta[own], rng)[1]
        y = f(times, eta[: model.width * model.rows].reshape(model.width, -1).T)
        extra = {"observation.completed": y} if gaps.any() else {}
        response.data.y[:] = np.where(gaps, np.nan, y.T.reshape(gaps.shape))
    else:
        response.data.y[:] = likelihood.sample(response.data.size, eta[: model.rows], theta[own], rng)
    return State(theta, x, eta, 0, extra=extra, cache=cache)
