"""Covariates whose coefficient is a hyperparameter: one that is bounded, and those that are measured with error."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from gmrfkit.arrays import Array, Sparse
from gmrfkit.errors import ModelError
from gmrfkit.inputs.options import as_numbers
from gmrfkit.latent.component import Component
from gmrfkit.latent.means import with_mean, with_mean_coefficients
from gmrfkit.latent.nodes import Index
from gmrfkit.latent.precision import Precision, identity
from gmrfkit.priors.densities import LOG_2PI, make_prior
from gmrfkit.priors.hyperparameters import IDENTITY, POSITIVE, Hyper, bounded

_FIRM = 1e14  # the precision of a node that stands for the number 1


class Covariate(Component):
    """The index is the covariate, and the term has a row for each distinct value. beta multiplies the term."""

    has_coefficient = True
    refuses: tuple[str, ...] = ("constr", "extraconstr", "diagonal", "rankdef", "group")

    def _read(self, index: Index, bounds: Any, prior: str, param: tuple[float, float]) -> Hyper:
        """Sets the nodes, and returns beta."""
        self.nodes = index.levels()
        if self.nodes.labels.dtype.kind not in "biuf" or not np.isfinite(self.nodes.labels.to_numpy(float)).all():
            raise ModelError("its index is the covariate, and must be finite numbers.")
        self._values = self.nodes.labels.to_numpy(float)
        return Hyper("beta", bounded(bounds), make_prior(prior, param), 1.0, aliases=("b",))

    def _beta_start(self, sd: float) -> float:
        """At 0 if it can be; otherwise near the prior's centre, but with a beta no larger than `sd`."""
        scale, thetas = self.hypers[0].scale, np.linspace(-20, 20, 81)
        excess = (np.abs(scale(thetas)) - sd).clip(min=0)
        return 0.0 if scale == IDENTITY else float(thetas[np.lexsort([np.abs(thetas - 1), excess])[0]])


class BoundedLinear(Covariate):
    """`clinear`: beta x, with beta in `range`. The field is one node, which is held at 1."""

    refuses = (*Covariate.refuses, "replicate")

    def __init__(self, index: Index, *, range: Any = None) -> None:
        self.hypers = [self._read(index, range, "normal", (1, 10))]
        self.precision = Precision.independent(identity(1), values=_FIRM, shift=1.0)
        self.multiples, self.readout = self._values, sp.csr_array(self._values[:, None])

    def coefficients(self, theta: Array) -> Array:
        return np.ones(1)

    def log_determinant(self, theta: Array) -> Any:
        return math.log(_FIRM)

    def design(self, labels: pd.Index, *more: pd.Index) -> Sparse:
        return sp.csr_array(self._values[self.nodes.locate(labels), None])

    def start(self, variance: float) -> list[float]:
        return [self._beta_start(math.sqrt(variance))]


class WithError(Covariate):
    """The field is the true covariate x. Rows with the same observed value w share it, as in R-INLA."""

    def _errors(self, scale: Any) -> Precision:
        """That of x - w, without its factor prec.u."""
        count = len(self.nodes.fitted)
        scales = as_numbers(1.0 if scale is None else scale, "scale")
        if len(scales) not in (1, count) or not (np.isfinite(scales) & (scales > 0)).all():
            raise ModelError(
                f"scale needs a positive number for each of the {count} distinct values, in the order of values= or "
                f"else sorted. It has {len(scales)}."
            )
        if len(self.nodes) > count and np.ptp(scales) > 0:
            raise ModelError("a new value has no scale. Fit with rows for the new values, and a missing response.")
        scales = np.resize(scales, len(self.nodes))
        self._log_scales, self._spread = float(np.log(scales).sum()), float(np.var(self._values)) or 1.0
        self._error_start = math.log(10 / self._spread) - self._log_scales / len(scales)
        return Precision.independent(identity(len(scales)), values=scales, shift=self._values)


def _error_precision(name: str, param: tuple[float, float], initial: float, fixed: bool, *aliases: str) -> Hyper:
    """It is in the covariate's units and not in the predictor's, so it is not marked as a precision."""
    return Hyper(name, POSITIVE, make_prior("loggamma", param), math.log(initial), fixed, aliases)


class Berkson(WithError):
    """`meb`: beta x, where x = w + u, and u has the precision scale * prec.u (Muff et al., 2015)."""

    def __init__(self, index: Index, *, scale: Any = None, range: Any = None) -> None:
        beta = self._read(index, range, "gaussian", (1, 0.001))
        self.hypers = [beta, _error_precision("prec.u", (1, 1e-4), 1000, False, "prec")]
        self.precision = self._errors(scale)

    def coefficients(self, theta: Array) -> Array:
        return np.exp(theta[1:])

    def log_determinant(self, theta: Array) -> Any:
        return self.size * theta[1] + self._log_scales

    def start(self, variance: float) -> list[float]:
        return [self._beta_start(math.sqrt(variance / self._spread)), self._error_start]


class Classical(WithError):
    """`mec`: beta x, where x ~ N(mean.x, 1 / prec.x), and w = x + u is seen (Muff et al., 2015).

    The field's density is the joint one of x and w, so w informs the hyperparameters and counts in `mlik`.
    """

    def __init__(self, index: Index, *, scale: Any = None, range: Any = None) -> None:
        self.hypers = [
            self._read(index, range, "gaussian", (1, 0.001)),
            _error_precision("prec.u", (1, 1e-4), 1e4, True, "prec", "prec.obs"),
            Hyper("mean.x", IDENTITY, make_prior("gaussian", (0, 1e-4)), 0.0, True, ("mu.x",)),
            _error_precision("prec.x", (1, 1e4), 1e-4, True),
        ]
        # The squares are taken about the data's mean, so that they do not cancel when that is large.
        self._centre, ones = float(self._values[self.nodes.fitted].mean()), np.ones(len(self.nodes))
        exposure = with_mean(Precision.independent(identity(len(ones)), shift=self._centre), ones)
        self.precision = Precision.joined([self._errors(scale), exposure], same_field=True)

    def coefficients(self, theta: Array) -> Array:
        return np.append(np.exp(theta[1]), with_mean_coefficients(np.exp(theta[3:]), theta[2] - self._centre))

    def log_determinant(self, theta: Array) -> Any:
        return self.size * (theta[1] + theta[3] - LOG_2PI) + self._log_scales

    def start(self, variance: float) -> list[float]:
        beta = self._beta_start(math.sqrt(variance / self._spread))
        return [beta, self._error_start, self._centre, -math.log(self._spread)]
