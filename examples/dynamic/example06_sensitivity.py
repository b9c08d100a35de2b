"""Example 6's sensitivity study: its hyperparameters under three priors, and from several initial values.

Each of the model's matrices has the eigenvectors of C. So the data, turned into that basis, give the same posterior
of the hyperparameters with a diagonal C, and the counties' series then stand apart, which makes the fits quick.
"""

import numpy as np
import pandas as pd
from scipy.special import logit

import gmrfkit as gk
from common import NOISES, PRIORS, densities, long_table, panels, parser, save, spatial_growth, structure_matrix, vague

options = parser(__doc__)
options.add_argument("--quick", action="store_true", help="leave out the default prior, whose grid takes longest")
arguments = options.parse_args()
C = structure_matrix(gk.datasets.load_graph("nc"))
eigenvalues, eigenvectors = np.linalg.eigh(C)
data = long_table(spatial_growth(C, 30, np.random.default_rng(6))[0] @ eigenvectors)
PRECISIONS = dict(zip(("area.prec", "t.prec.level", "t.prec.slope"), (tau for tau, _ in NOISES.values()), strict=True))
PHIS = dict(zip(("area.beta", "t.beta.level", "t.beta.slope"), (phi for _, phi in NOISES.values()), strict=True))


def fitted(hyper, int_strategy="auto"):
    """`hyper` gives the settings of a noise's two hyperparameters from their true values."""
    return gk.inla(
        """y ~ f(area, model="generic1", Cmatrix=C, replicate=t, hyper=of_noise) - 1 +
               f(t, model="polynomial", order=2, space=area,
                 innovations=list(model="generic1", Cmatrix=C, hyper=of_states))""",
        data,
        control_family={"initial": 10, "fixed": True},  # the first term is the noise
        context={"C": np.diag(eigenvalues), "of_noise": hyper(*NOISES["noise"]), "of_states": hyper(*NOISES["level"])},
        int_strategy=int_strategy,
    )


def show(fits, truths, name):
    medians = pd.DataFrame({label: fit.hyper["q0.5"] for label, fit in fits.items()})
    print(f"\nPosterior medians:\n{medians.assign(truth=pd.Series(truths)).round(2).to_string()}")
    axes = panels(len(truths), 3)
    for ax, (one, truth) in zip(axes, truths.items(), strict=True):
        densities(ax, {label: fit.marginal(one) for label, fit in fits.items()}, one, truth, log=one == "t.prec.level")
    save(axes, arguments.out, f"example06_{name}")


# Under the default prior the level's precision has two modes, and in one of them nothing informs its phi. With the
# phis held at the truth, a grid can cover both.
by_prior = {
    label: fitted(
        lambda tau, phi, prior=prior: {"prec": {"param": prior(tau)}, "beta": {"initial": logit(phi), "fixed": True}},
        "grid" if label == "default prior" else "auto",
    )
    for label, prior in PRIORS.items()
    if not (arguments.quick and label == "default prior")
}
print(by_prior["informative prior"].summary())
show(by_prior, PRECISIONS, "priors")

fits = {
    f"from precisions of {start:g}": fitted(
        lambda tau, _, start=start: {"prec": {"param": vague(tau), "initial": np.log(start)}}
    )
    for start in (1, 50, 2500)
}
show(fits, PRECISIONS | PHIS, "initial_precisions")

fits = {
    f"from phis of {start:g}": fitted(
        lambda tau, _, start=start: {"prec": {"param": vague(tau)}, "beta": {"initial": logit(start)}}
    )
    for start in (0.1, 0.5, 0.95)
}
show(fits, PRECISIONS | PHIS, "initial_phis")
