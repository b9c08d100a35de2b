"""Simulation-based calibration of gk.inla: python tests/studies/calibration.py [data sets]

Parameters are drawn from the priors, and data given them. A 95% interval should then cover 95% of the time.
"""

import numpy as np
import pandas as pd
from scipy import special

import gmrfkit as gk
from study import data_sets, repeated, share_covered

FORMULA = 'y ~ x + f(g, param=c(4, 2)) + f(t, model="ar1", param=c(4, 1, 2, 2))'
MODELS = {
    "Gaussian": ("gaussian", {"control_family": {"param": [4, 1]}}),
    "Poisson": ("poisson", {}),
    "binomial, 10 trials": ("binomial", {"Ntrials": 10}),
    "binary": ("binomial", {"Ntrials": 1}),
}


def covered(name, seed):
    (family, more), rng = MODELS[name], np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=120), "g": np.arange(120) % 15, "t": np.arange(120) // 4})
    fixed, noise = rng.normal(0, 0.5, 2), rng.gamma(4)
    hyper = [rng.gamma(4) / 2, rng.gamma(4), np.tanh(rng.normal(2, 2**-0.5) / 2)]
    covariance = hyper[2] ** abs(np.subtract.outer(range(30), range(30))) / hyper[1]
    series = np.linalg.cholesky(covariance) @ rng.normal(size=30)
    groups = rng.normal(0, hyper[0] ** -0.5, 15)
    eta = (fixed[0] + fixed[1] * data["x"] + groups[data["g"]] + series[data["t"]]).to_numpy()
    if family == "gaussian":
        data["y"], hyper = rng.normal(eta, noise**-0.5), [noise, *hyper]
    else:
        data["y"] = (
            rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(more["Ntrials"], special.expit(eta))
        )
    fit = gk.inla(FORMULA, data, family, control_fixed={"prec": 4, "prec.intercept": 4}, **more)
    pairs = (
        (fit.fixed, fixed),
        (fit.hyper, hyper),
        (pd.concat(list(fit.random.values())), [*groups, *series]),
        (fit.linear_predictor, eta),
    )
    return [share_covered(*pair) for pair in pairs]


# Few rows to an effect, and large variances: each term's precision is gamma(8, 32), so its sd is about 2.
PAIRS = np.arange(300) // 2
CLUSTERED = {
    "binary pairs": ("binomial", {"g": PAIRS}),
    "binary, pairs nested in tens": ("binomial", {"g": PAIRS, "h": PAIRS // 5}),
    "binary, crossed": ("binomial", {"g": np.arange(300) // 5, "h": np.random.default_rng(0).permutation(300) // 5}),
    "Student, threes": ("T", {"g": np.arange(90) // 3}),
}


def clustered(name, seed):
    (family, terms), rng = CLUSTERED[name], np.random.default_rng(seed)
    data = pd.DataFrame(terms).assign(x=lambda table: rng.normal(size=len(table)))
    fixed, hyper = rng.normal(size=2), list(rng.gamma(8, 1 / 32, len(terms)))
    effects = [rng.normal(0, prec**-0.5, index.max() + 1) for prec, index in zip(hyper, terms.values(), strict=True)]
    eta = fixed[0] + fixed[1] * data["x"].to_numpy() + sum(map(np.take, effects, terms.values()))
    more = {"control_fixed": {"prec": 1, "prec.intercept": 1}}
    if family == "T":
        noise, excess = rng.gamma(8, 1 / 16), np.exp(rng.normal(0.5, 0.5))
        data["y"] = eta + np.sqrt(excess / (2 + excess) / noise) * rng.standard_t(2 + excess, len(eta))
        hyper = [noise, 2 + excess, *hyper]
        more["control_family"] = {"hyper": {"prec": {"param": [8, 16]}, "dof": {"prior": "normal", "param": [0.5, 4]}}}
    else:
        data["y"] = rng.binomial(1, special.expit(eta))
    fit = gk.inla("y ~ x + " + " + ".join(f"f({term}, param=c(8, 32))" for term in terms), data, family, **more)
    tables = fit.fixed, fit.hyper, pd.concat(list(fit.random.values())), fit.linear_predictor
    return list(map(share_covered, tables, (fixed, hyper, np.concatenate(effects), eta)))


if __name__ == "__main__":
    print("| Data | Coefficients | Hyperparameters | Effects | Linear predictor |\n|" + " --- |" * 5)
    for one, names in ((covered, MODELS), (clustered, CLUSTERED)):
        for name in names:
            shares = np.mean(repeated(one, name, data_sets(500)), axis=0)
            print(f"| {name} | {' | '.join(f'{share:.1%}' for share in shares)} |", flush=True)
