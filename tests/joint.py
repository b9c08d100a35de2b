"""The joint-distribution test. Parameters from the prior, with data drawn given them, are a draw from the posterior.

A correct block keeps them one, so the mean change of any function of them and of the data is 0 (Geweke, 2004).
"""

import copy

import numpy as np
import scipy.linalg as la

from gmrfkit.formula.recipe import Recipe, Specification
from gmrfkit.runtime.progress import Progress
from gmrfkit.runtime.threads import single_threaded_blas
from gmrfkit.sampling.reparametrisation import gaussian_system
from gmrfkit.sampling.sampler import Sampler, find_start

LIMIT = 4.0  # standard errors


def sampler_of(formula, data, family="gaussian", method="auto", context=None, **more):
    model = Recipe(Specification(formula, family, **more), data, [context or {}]).model
    return Sampler(model, find_start(model, gaussian_system(model, "auto"), Progress()), method, "auto")


def prior_theta(model, rng):
    draws = {
        "loggamma": lambda shape, rate: np.log(rng.gamma(shape) / rate),
        "normal": lambda mean, precision: rng.normal(mean, precision**-0.5),
        "wishart": lambda *_: np.nan,
    }
    return np.array(
        [hyper.initial if hyper.fixed else draws[hyper.prior.name](*hyper.prior.param) for hyper in model.hypers]
    )


def prior_field(model, theta, rng):
    """Under constraints through 0, which leave no flat direction."""
    basis = la.null_space(model.constraints.matrix.toarray()) if len(model.constraints) else np.eye(model.size)
    precision, operator = model.precision, model.precision.operator.toarray() @ basis
    weights = precision.values * model.coefficients(theta)[precision.piece]
    root = np.linalg.cholesky(operator[precision.rows].T * weights @ operator[precision.columns])
    return basis @ np.linalg.solve(root.T, rng.standard_normal(len(root)))


def scores(sampler, simulate, count, sweeps=4, features=lambda state: [], all_move=True):
    """The mean change of each function, in standard errors. `simulate(rng)` gives theta and x, and sets the data.

    Without `all_move`, the functions that stay as they were are left out.
    """
    rng, changes, model = np.random.default_rng(0), [], sampler.model

    def functions(state):
        values = np.concatenate([state.theta[model.free], state.x[:: 1 + model.size // 5]])
        rough = np.log(np.mean(np.diff(state.x) ** 2))
        return np.array(
            [*np.arcsinh(values), *np.arcsinh(values) ** 2, rough, *(rough * state.theta[model.free]), *features(state)]
        )

    with np.errstate(all="ignore"), single_threaded_blas():
        state = sampler.first_state(0, rng)
        for _ in range(count):
            state.theta, state.x, *extra = simulate(rng)
            state.eta = sampler.predictor(state.theta, state.x)
            state.cache.clear()
            sampler.started(state, rng).extra.update(*extra)
            before = functions(state)
            for _ in range(sweeps):
                sampler.sweep(state, rng)
            changes.append(functions(state) - before)
    moves = np.std(changes, axis=0) > (0 if all_move else 1e-9)
    assert moves.all() if all_move else moves.any(), "something never moved"
    changes = np.array(changes)[:, moves]
    return np.abs(changes.mean(axis=0)) / changes.std(axis=0) * np.sqrt(count)


def gaussian_scores(sampler, count=700, sweeps=4, all_move=True):
    """For a Gaussian field with pointwise likelihoods."""
    model = sampler.model

    def own(response, state_theta, eta):
        eta = eta[: model.width * model.rows].reshape(model.width, -1)[:, response.rows]
        return eta[0] if model.width == 1 else eta, state_theta[model.slots[response.name]]

    def simulate(rng):
        while not np.isfinite(model.log_prior(theta := prior_theta(model, rng))):  # a mixture's means are in order
            pass
        x = prior_field(model, theta, rng)
        for one in model.responses:
            one.data.y[:] = one.likelihood.sample(one.data.size, *own(one, theta, sampler.predictor(theta, x)), rng)
        return theta, x

    def fits(state):
        return [
            max(model.log_prior(state.theta), -50.0),
            model.precision.stretch(model.coefficients(state.theta), state.x).exponent,
            *(one.likelihood.log_density(one.data, *own(one, state.theta, state.eta)).sum() for one in model.responses),
        ]

    return scores(sampler, simulate, count, sweeps, fits, all_move)


def block_score(sampler, name, count=200, updates=10):
    """The largest of `gaussian_scores` for the one block of that class, with steps like those of a tuned chain.

    In a whole sweep the other blocks would mend its fault, and with short steps it would have none to speak of.
    """
    (block,), alone = [one for one in sampler.blocks if type(one).__name__ == name], copy.copy(sampler)

    def sweep(state, rng):
        for key in [key for key in state.extra if key.endswith(".rates")]:
            state.extra[key][1] = 0.2  # so that about half of a `Walk`'s proposals are leaps
        block.update(state, rng)

    alone.sweep = sweep
    return gaussian_scores(alone, count, updates, all_move=False).max()


def altered(owner, attribute, change):
    """A fault to put in with `monkeypatch.setattr`: `change` gets the result of that function or method."""
    right = getattr(owner, attribute)
    return owner, attribute, lambda *arguments: change(right(*arguments))
