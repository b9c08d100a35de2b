"""How often gk.compare prefers the term that the data were simulated from.

python tests/studies/model_choice.py [data sets for each term]
"""

import warnings

import numpy as np
import pandas as pd

import gmrfkit as gk
from study import data_sets

warnings.simplefilter("ignore", gk.ConvergenceWarning)
GRAPH, PRIOR = gk.datasets.load_graph("nc"), {"prec": {"prior": "pc.prec", "param": [1, 0.01]}}
adjacency, areas = GRAPH.adjacency.toarray(), np.arange(1, 101)
spatial = np.linalg.pinv(np.diag(adjacency.sum(axis=1)) - adjacency, hermitian=True, rcond=1e-10)
COVARIANCES = {
    "iid": np.eye(100),
    "besag": spatial / np.exp(np.log(spatial.diagonal()).mean()),
    "ar1": 0.8 ** np.abs(areas[:, None] - areas),
}
FORMULAS = {
    name: f'y ~ f(area, model="{name}", hyper=PRIOR{", graph=GRAPH, scale.model=TRUE" * (name == "besag")})'
    for name in COVARIANCES
}

rng, rates = np.random.default_rng(0), {}
for name, covariance in COVARIANCES.items():
    wins = []
    for _ in range(data_sets(100)):
        effect = 0.5 * rng.multivariate_normal(np.zeros(100), covariance, method="eigh")
        data = {"area": areas, "y": rng.poisson(20 * np.exp(effect))}
        table = gk.compare(gk.inla_many(FORMULAS, data, "poisson", E=20))
        wins.append((table[["mlik", "dic", "waic", "loo"]] * [1, -1, -1, 1]).idxmax() == name)
    rates[name] = pd.DataFrame(wins).mean()
print(pd.DataFrame(rates).T.to_string(float_format="{:.0%}".format))
