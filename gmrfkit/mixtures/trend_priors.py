"""The default priors of a trend in a mixture's weights."""

from __future__ import annotations

from dataclasses import replace

from gmrfkit.latent.component import Component, Wrapper
from gmrfkit.latent.statespace import Polynomial
from gmrfkit.latent.walks import RandomWalk
from gmrfkit.priors.densities import make_prior

# P(sd > limit) = 0.01 for the steps of a level, a slope, a curvature, ..., on the link's scale.
_LIMITS = 1.0, 0.1, 0.01, 1e-3, 1e-4, 1e-5


def set_trend_priors(component: Component) -> None:
    """Give penalised-complexity priors to those of a trend's precisions for which the user chose nothing.

    Classes are weak data. The usual Gamma(1, 5e-5) then holds the weights nearly constant, or splits the posterior in
    two; and where the classes separate, a vague prior lets the predictor grow without bound.
    """
    trend, hypers = component, list(component.hypers)
    while isinstance(trend, Wrapper):
        trend = trend.inner
    if not isinstance(trend, Polynomial | RandomWalk):
        return
    for number, hyper in enumerate(hypers[: len(trend.hypers)]):
        if not hyper.given & {"prior", "param"}:
            state = next((k for k in range(len(_LIMITS)) if f"prec{k + 1}" in hyper.aliases), 0)
            hypers[number] = replace(hyper, prior=make_prior("pc.prec", (_LIMITS[state], 0.01)))
    component.adopt(hypers)
