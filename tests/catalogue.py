"""Every component and likelihood, each beside its definition from the literature."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg as la
from scipy import special, stats

import dense

SIZE = 12
CONNECTED = dense.lattice(3, 4)
PIECES = dense.adjacency(
    SIZE, [(1, 2), (2, 3), (3, 1), (3, 4), (5, 6), (6, 7), (8, 9), (9, 10), (10, 11)]
)  # 12 is an island
BLOCKS = [slice(0, 4), slice(4, 7), slice(7, 11)]
PLACES = np.array([0.0, 0.5, 0.7, 2, 2.2, 3, 4.5, 4.6, 6, 7, 7.5, 10])
ONES = np.ones((1, SIZE))
SUMS = np.array([np.isin(np.arange(SIZE), np.arange(SIZE)[block]) for block in BLOCKS], dtype=float)
LAPLACIAN = dense.laplacian(CONNECTED)
SCALED_PIECES = la.block_diag(*(dense.scaled(dense.laplacian(PIECES)[block, block]) for block in BLOCKS), 1)
EXTRA = np.random.default_rng(5).normal(size=(2, SIZE))
CONTEXT = {"connected": CONNECTED, "pieces": PIECES, "R": LAPLACIAN, "proper": LAPLACIAN + np.eye(SIZE), "A": EXTRA}


@dataclass
class Case:
    """`precision` maps the internal hyperparameters, by keyword, to Q. The index picks from the first SIZE nodes."""

    options: str
    theta: dict
    precision: Callable
    constraints: np.ndarray | None = None
    target: np.ndarray | None = None
    places: np.ndarray = field(default_factory=lambda: np.arange(1, SIZE + 1))

    @property
    def model(self):
        return self.options.split('"')[1]


def times(structure):
    return lambda prec: np.exp(prec) * structure


def irregular_walk(order):
    """Lindgren and Rue (2008), section 3."""
    gaps = np.diff(PLACES)
    slopes = np.diff(np.eye(SIZE), axis=0) / gaps[:, None]
    if order == 1:
        return slopes.T * gaps @ slopes
    return np.diff(slopes, axis=0).T * (2 / (gaps[1:] + gaps[:-1])) @ np.diff(slopes, axis=0)


def circulant(*row):
    first = np.zeros(SIZE)
    first[: len(row)], first[SIZE - len(row) + 1 :] = row, row[:0:-1]
    return la.circulant(first)


def seasonal(length):
    sums = np.array([np.roll(np.arange(SIZE) < length, shift) for shift in range(SIZE - length + 1)], dtype=float)
    return sums.T @ sums


def convolution(noise, structure):
    eye = noise * np.eye(SIZE)
    return np.block([[eye, -eye], [-eye, eye + structure]])


def cyclic_ar1(prec, rho):
    rho = np.tanh(rho / 2)
    return np.exp(prec) / (1 - rho**2) * circulant(1 + rho**2, -rho)


PREC = {"prec": 0.7}
COMPONENT_CASES = [
    Case('model="iid"', PREC, times(np.eye(SIZE))),
    Case('model="iid", constr=TRUE', PREC, times(np.eye(SIZE)), ONES),
    Case('model="iid", extraconstr=list(A=A, e=c(1, -2))', PREC, times(np.eye(SIZE)), EXTRA, np.array([1, -2])),
    Case('model="rw1"', PREC, times(dense.walk(SIZE, 1)), ONES),
    Case('model="rw1", constr=F', PREC, times(dense.walk(SIZE, 1))),
    Case('model="rw1", scale.model=T', PREC, times(dense.scaled(dense.walk(SIZE, 1))), ONES),
    Case('model="rw1", cyclic=T', PREC, times(circulant(2, -1)), ONES),
    Case('model="rw1", constr=T', PREC, times(irregular_walk(1)), ONES, places=PLACES),
    Case('model="rw1", diagonal=0.3', PREC, lambda prec: np.exp(prec) * dense.walk(SIZE, 1) + 0.3 * np.eye(SIZE), ONES),
    Case(
        'model="rw1", extraconstr=list(A=A, e=c(1, 3))',
        PREC,
        times(dense.walk(SIZE, 1)),
        np.vstack([ONES, EXTRA]),
        np.array([0, 1, 3]),
    ),
    Case('model="rw2"', PREC, times(dense.walk(SIZE, 2)), ONES),
    Case('model="rw2", scale.model=T', PREC, times(dense.scaled(dense.walk(SIZE, 2))), ONES),
    Case('model="rw2", cyclic=T, scale.model=T', PREC, times(dense.scaled(circulant(6, -4, 1))), ONES),
    Case('model="rw2", constr=T', PREC, times(irregular_walk(2)), ONES, places=PLACES),
    Case(
        'model="rw2", constr=F, extraconstr=list(A=A, e=c(0, 1))',
        PREC,
        times(dense.walk(SIZE, 2)),
        EXTRA,
        np.array([0, 1]),
    ),
    Case('model="seasonal", season.length=4', PREC, times(seasonal(4))),
    Case('model="seasonal", season.length=5, scale.model=T, constr=T', PREC, times(dense.scaled(seasonal(5))), ONES),
    Case('model="ar1"', PREC | {"rho": 1.3}, lambda prec, rho: np.exp(prec) * dense.ar1(SIZE, np.tanh(rho / 2))),
    Case(
        'model="ar1", constr=T',
        PREC | {"rho": -0.8},
        lambda prec, rho: np.exp(prec) * dense.ar1(SIZE, np.tanh(rho / 2)),
        ONES,
    ),
    Case('model="ar1", cyclic=T', PREC | {"rho": 2.5}, cyclic_ar1),
    Case('model="besag", graph=connected', PREC, times(LAPLACIAN), ONES),
    Case('model="besag", graph=connected, constr=F, scale.model=T', PREC, times(dense.scaled(LAPLACIAN))),
    Case('model="besag", graph=pieces, scale.model=T', PREC, times(SCALED_PIECES), SUMS),
    Case(
        'model="bym", graph=connected',
        {"prec_unstruct": 1.5, "prec_spatial": 0.2},
        lambda prec_unstruct, prec_spatial: convolution(np.exp(prec_unstruct), np.exp(prec_spatial) * LAPLACIAN),
        np.hstack([0 * ONES, ONES]),
    ),
    Case('model="generic0", Cmatrix=proper', PREC, times(LAPLACIAN + np.eye(SIZE))),
    Case('model="generic0", Cmatrix=R', PREC, times(LAPLACIAN)),
    Case('model="generic0", Cmatrix=R, constr=T, rankdef=1', PREC, times(LAPLACIAN), ONES),
    Case(
        'model="generic1", Cmatrix=R',
        PREC | {"beta": 0.9},
        lambda prec, beta: (
            np.exp(prec) * (np.eye(SIZE) - special.expit(beta) * LAPLACIAN / np.linalg.eigvalsh(LAPLACIAN)[-1])
        ),
    ),
]


@dataclass
class Family:
    """`distribution` maps eta, the E, Ntrials or scale, and the internal hyperparameters to a SciPy distribution."""

    name: str
    distribution: Callable
    theta: tuple = ()
    link: str = "default"


LIKELIHOOD_CASES = [
    Family("gaussian", lambda eta, size, prec: stats.norm(eta, (size * np.exp(prec)) ** -0.5), (0.4,)),
    Family("poisson", lambda eta, size: stats.poisson(size * np.exp(eta))),
    Family("binomial", lambda eta, size: stats.binom(size.astype(int), special.expit(eta))),
    Family("binomial", lambda eta, size: stats.binom(size.astype(int), stats.norm.cdf(eta)), link="probit"),
    Family("binomial", lambda eta, size: stats.binom(size.astype(int), 1 - np.exp(-np.exp(eta))), link="cloglog"),
]


def log_density(distribution, y):
    return (
        distribution.logpmf(y)
        if hasattr(distribution, "logpmf") and not hasattr(distribution.dist, "pdf")
        else distribution.logpdf(y)
    )
