"""Whether the chains of a sampled fit can be trusted."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gmrfkit.errors import some
from gmrfkit.laplace.conflicts import conflicts_near
from gmrfkit.laplace.search.bfgs import data_scale_start
from gmrfkit.laplace.warnings import about_priors
from gmrfkit.model.identification import identify
from gmrfkit.model.model import FIXED
from gmrfkit.model.plugins import plugins
from gmrfkit.model.system import System
from gmrfkit.posterior.sampled.empirical import chunks
from gmrfkit.posterior.sampled.simulation import Simulation
from gmrfkit.sampling.diagnostics import DIAGNOSTICS, LEAST_DRAWS, diagnose

LARGEST_R_HAT, LEAST_ESS = 1.05, 100
_ROWS = 100  # of each table of nodes or rows, evenly spread


def judged_values(simulation: Simulation) -> pd.DataFrame:
    """Where only priors identify the predictor, its scale may differ between chains, and only `fitted` is judged."""
    model, rng = simulation.model, np.random.default_rng(0)
    is_identified = all(plugin.identifies_predictor for plugin in plugins(model).values())
    rows, kind = _some_of(model.rows), "linear" if is_identified else "mean"
    names = [
        f"{'linear_predictor' if is_identified else 'fitted'}[{x}]"
        for x in simulation.labels(kind, model.row_labels[rows])
    ]
    parts = [pd.DataFrame(simulation.outcomes(kind, rows, rng), columns=names)]
    for term in model.terms if is_identified else ():
        places = _some_of(len(term.labels))
        names = [label if term.name == FIXED else f"{term.name}[{label}]" for label in term.labels[places]]
        parts.insert(0, pd.DataFrame(simulation.term(term, places), columns=names))
    if is_identified:
        parts = [simulation.hyperparameters(), *parts, simulation.parameters]
    return pd.concat(parts, axis=1)


def _some_of(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, _ROWS).round().astype(int))


def warnings(simulation: Simulation) -> Iterator[str]:
    chains, model = simulation.chains, simulation.model
    if len(simulation) < LEAST_DRAWS * chains:
        yield f"{len(simulation) // chains} draws a chain are too few to judge convergence by. Raise draws=."
        return
    values = judged_values(simulation)
    by_chain = values.to_numpy().T.reshape(values.shape[1], chains, -1)
    table = pd.DataFrame(diagnose(by_chain), values.columns, DIAGNOSTICS)
    free = len(model.free) * all(plugin.identifies_predictor for plugin in plugins(model).values())
    table.iloc[np.flatnonzero(np.ptp(by_chain[:free], axis=(1, 2)) == 0), 2] = np.inf  # it has never moved
    r_hats = table["r_hat"][~(table["r_hat"] <= LARGEST_R_HAT)].sort_values(ascending=False)
    sizes = table.iloc[:, :2].min(axis=1).sort_values()
    if len(r_hats):
        # The worst of each table, so that a hyperparameter cannot hide that the states disagree too.
        worst = r_hats.index[~r_hats.index.str.partition("[").get_level_values(0).duplicated()]
        nodes = [name for name in worst[1:] if "[" in name]
        among = f", such as {some(nodes, quoted=False)}" if nodes else ""
        yield (
            f"the chains have not converged: R-hat is {r_hats.iloc[0]:.2f} for {some(r_hats.index[:1], quoted=False)}"
            f"{f', and above {LARGEST_R_HAT} for {len(r_hats) - 1} more' * (len(r_hats) > 1)}{among}. Raise "
            'warmup= and draws=, and look at plot("trace") for several modes.'
        )
    elif sizes.iloc[0] < LEAST_ESS:
        yield (
            f"{sizes.index[0]} has only {sizes.iloc[0]:.0f} effective draws, too few for its intervals to be trusted. "
            "Raise draws= or thin=."
        )
    if not plugins(model):
        thetas, few = simulation.thetas, simulation.thinned()
        moments = [
            (one.mean(axis=0), one.std(axis=0))
            for one in map(few.quantities, chunks(model.size + model.rows, len(few)))
        ]
        (means, sds), own = np.hstack(moments), thetas[:, model.free]
        system = System(model, identify(model, quiet=True))
        yield from about_priors(
            model,
            data_scale_start(model),
            np.median(thetas, axis=0),
            thetas[:, model.free].std(axis=0),
            means,
            sds,
            conflicts_near(system, np.full(len(own), 1 / len(own)), own, np.quantile(own, [0.025, 0.975], axis=0)),
        )
    for name, plugin in plugins(model).items():
        yield from plugin.warnings(model, name, simulation.draws)
