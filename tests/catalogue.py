"""Every component and likelihood, each beside its definition from the literature."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg as la
from scipy import special, stats

import dense
from gmrfkit import rinla
from gmrfkit.formula.responses import likelihoods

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


def autoregression(prec, pacf1, pacf2, pacf3):
    from statsmodels.tsa.arima_process import arma_acf
    from statsmodels.tsa.stattools import levinson_durbin_pacf

    coefficients = levinson_durbin_pacf(np.append(1, np.tanh(np.array([pacf1, pacf2, pacf3]) / 2)))[0]
    return np.exp(prec) * np.linalg.inv(la.toeplitz(arma_acf(np.append(1, -coefficients), [1], SIZE)))


def thin_plate():
    """Rue and Held (2005), figure 3.5: the stencil is that of the squared Laplacian, and planes cost nothing."""
    cross = np.kron(dense.walk(4, 1), dense.walk(3, 1))
    matrix = np.kron(dense.walk(4, 2), np.eye(3)) + 2 * cross + np.kron(np.eye(4), dense.walk(3, 2))
    assert matrix[0, :2].tolist() == [4, -4]
    return matrix


def torus():
    def ring(size):
        return dense.laplacian(np.roll(np.eye(size), 1, 0) + np.roll(np.eye(size), -1, 0))

    return np.linalg.matrix_power(np.kron(ring(4), np.eye(3)) + np.kron(np.eye(4), ring(3)), 2)


def bym2(structure):
    """Riebler et al. (2016), equation 7."""

    def precision(prec, phi):
        tau, phi, eye = np.exp(prec), special.expit(phi), np.eye(SIZE)
        cross = -np.sqrt(phi * tau) * eye
        return np.block([[tau * eye, cross], [cross, (1 - phi) * structure + phi * eye]]) / (1 - phi)

    return precision


def pairs(prec1, prec2, cor):
    sds = np.exp(-np.array([prec1, prec2]) / 2)
    return np.kron(np.linalg.inv(np.outer(sds, sds) * la.toeplitz([1, np.tanh(cor / 2)])), np.eye(6))


def triples(**theta):
    a, b, c, d, e, f = theta.values()
    lower = np.array([[np.exp(a), 0, 0], [d, np.exp(b), 0], [e, f, np.exp(c)]])
    return np.kron(lower @ lower.T, np.eye(4))


def leroux(**theta):
    share = special.expit(theta["lambda"])
    return np.exp(theta["prec"]) * ((1 - share) * np.eye(SIZE) + share * dense.laplacian(PIECES))


def by_correlations(order, levels):
    def precision(**theta):
        values, matrix = np.array(list(theta.values())), np.zeros((order, order))
        matrix[np.triu_indices(order, 1)], sds = np.tanh(values[order:] / 2), np.exp(-values[:order] / 2)
        return np.kron(np.linalg.inv(np.outer(sds, sds) * (np.eye(order) + matrix + matrix.T)), np.eye(levels))

    return precision


def own(theta):
    return np.exp(theta[0]) * (np.diag(CONNECTED.sum(axis=1)) - np.tanh(theta[1]) * CONNECTED)


CONTEXT["own"] = rinla.rgeneric(own, [0, 0], lambda theta: -theta @ theta / 2)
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
    Case('model="ar", order=3', PREC | {"pacf1": 1.2, "pacf2": -0.7, "pacf3": 0.3}, autoregression),
    Case(
        'model="ou"',
        PREC | {"phi": -0.4},
        lambda prec, phi: np.exp(prec) * np.linalg.inv(np.exp(-np.exp(phi) * np.abs(PLACES[:, None] - PLACES))),
        places=PLACES,
    ),
    Case(
        'model="bym2", graph=connected', PREC | {"phi": 0.4}, bym2(dense.scaled(LAPLACIAN)), np.hstack([0 * ONES, ONES])
    ),
    Case('model="bym2", graph=pieces', PREC | {"phi": -1}, bym2(SCALED_PIECES), np.hstack([0 * SUMS, SUMS])),
    Case(
        'model="besagproper", graph=connected',
        PREC | {"diag": -0.5},
        lambda prec, diag: np.exp(prec) * (LAPLACIAN + np.exp(diag) * np.eye(SIZE)),
    ),
    Case('model="besagproper2", graph=pieces', PREC | {"lambda": 1}, leroux),
    Case('model="leroux", graph=pieces, constr=T', PREC | {"lambda": 1}, leroux, ONES),
    Case('model="rw2d", nrow=3, ncol=4', PREC, times(thin_plate()), ONES),
    Case('model="rw2d", nrow=3, ncol=4, cyclic=T, scale.model=T', PREC, times(dense.scaled(torus())), ONES),
    Case('model="iid2d", n=12', {"prec1": 0.3, "prec2": 1, "cor": -1.2}, pairs),
    Case('model="iid2d", n=12, constr=T', {"prec1": 0.3, "prec2": 1, "cor": 1}, pairs, np.kron(np.eye(2), np.ones(6))),
    Case('model="iidkd", order=3, n=12', {f"theta{k}": 0.7 - k / 4 for k in range(1, 7)}, triples),
    *(
        Case(
            f'model="iid{order}d", n={order * levels}',
            {f"prec{k + 1}": 0.3 * k for k in range(order)}
            | {f"cor{i + 1}{j + 1}": 0.2 * j - 0.3 * i for i in range(order) for j in range(i + 1, order)},
            by_correlations(order, levels),
        )
        for order, levels in ((3, 4), (4, 3), (5, 3))
    ),
    Case(
        'model="generic3", Cmatrix=list(R, proper)',
        {"prec1": 0.3, "prec2": -1, "prec_common": 0.5},
        lambda prec1, prec2, prec_common: (
            np.exp(prec_common) * (np.exp(prec1) * LAPLACIAN + np.exp(prec2) * CONTEXT["proper"])
        ),
    ),
    Case(
        'model="generic3", Cmatrix=list(R, R %*% R), constr=T',
        {"prec1": 0.3, "prec2": -1},
        lambda prec1, prec2: np.exp(prec1) * LAPLACIAN + np.exp(prec2) * LAPLACIAN @ LAPLACIAN,
        ONES,
    ),
    Case(
        'model="rgeneric", definition=own', {"theta1": 0.7, "theta2": -0.4}, lambda **theta: own(list(theta.values()))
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
    """`distribution` maps eta, the E, Ntrials or scale, and the internal hyperparameters to a SciPy distribution.

    `options` are for `control_family`. `fitted` names the distribution's method that the table of that name follows.
    """

    name: str
    distribution: Callable
    theta: tuple = ()
    link: str = "default"
    options: dict = field(default_factory=dict)
    fitted: str = "mean"

    @property
    def control(self):
        return {"link": self.link} | self.options

    @property
    def response(self):
        return "inla.surv(y)" if self.name.endswith("surv") else "y"

    def likelihood(self):
        return likelihoods(self.name, self.control)[self.name]


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


class WithZeros:
    """A count that is 0 with the given probability, and otherwise from `base`, which a hurdle keeps above 0."""

    def __init__(self, base, probability, hurdle=False):
        counts = np.arange(400)[:, None]
        mass = base.pmf(counts) * ((counts > 0) | (not hurdle))
        self.mass, self.counts = (1 - probability) * mass / mass.sum(axis=0) + probability * (counts == 0), counts

    def logpmf(self, y):
        return np.log(np.sum(self.mass * (self.counts == y), axis=0))

    def cdf(self, y):
        return np.sum(self.mass * (self.counts <= y), axis=0)

    def mean(self):
        return np.sum(self.mass * self.counts, axis=0)

    def var(self):
        return np.sum(self.mass * (self.counts - self.mean()) ** 2, axis=0)


class Ordered(WithZeros):
    """Classes from 1, by where eta and the `noise` fall among the cutpoints."""

    def __init__(self, noise, eta, first, *log_gaps):
        cuts = np.concatenate([[-np.inf], np.cumsum([first, *np.exp(log_gaps)]), [np.inf]])
        self.mass, self.counts = np.diff(noise.cdf(cuts[:, None] - eta), axis=0), np.arange(1, len(cuts))[:, None]


class CompoundPoisson:
    """A Poisson number of gamma variables, with Tweedie's mean and variance."""

    def __init__(self, mean, power, phi):
        self._counts, shape = np.arange(1, 150)[:, None], (2 - power) / (power - 1)
        self._number = stats.poisson(mean ** (2 - power) / (phi * (2 - power)))
        self._one = stats.gamma(shape, scale=phi * (power - 1) * mean ** (power - 1))
        self._sums = stats.gamma(self._counts * shape, scale=self._one.mean() / shape)

    def logpdf(self, y):
        densities = self._number.pmf(self._counts) * self._sums.pdf(np.where(y > 0, y, 1))
        return np.log(np.where(y > 0, densities.sum(axis=0), self._number.pmf(0)))

    def cdf(self, y):
        return self._number.pmf(0) + np.sum(self._number.pmf(self._counts) * self._sums.cdf(y), axis=0)

    def mean(self):
        return self._number.mean() * self._one.mean()

    def var(self):
        return self._number.mean() * (self._one.var() + self._one.mean() ** 2)


def weibull(eta, alpha, variant):
    return stats.weibull_min(alpha, scale=np.exp(-eta if variant else -eta / alpha))


def log_logistic(eta, alpha, variant):
    return stats.fisk(alpha, scale=np.exp(-eta if variant else eta / alpha))


INVERSE_LINKS = {"logit": special.expit, "probit": stats.norm.cdf, "cloglog": lambda eta: 1 - np.exp(-np.exp(eta))}
LIKELIHOOD_CASES = [
    Family("gaussian", lambda eta, size, prec: stats.norm(eta, (size * np.exp(prec)) ** -0.5), (0.4,)),
    Family("poisson", lambda eta, size: stats.poisson(size * np.exp(eta))),
    Family("binomial", lambda eta, size: stats.binom(size.astype(int), special.expit(eta))),
    Family("binomial", lambda eta, size: stats.binom(size.astype(int), stats.norm.cdf(eta)), link="probit"),
    Family("binomial", lambda eta, size: stats.binom(size.astype(int), 1 - np.exp(-np.exp(eta))), link="cloglog"),
    Family("nbinomial", lambda eta, size, n: negative_binomial(size * np.exp(eta), np.exp(n)), (1.1,)),
    Family(
        "zeroinflatedpoisson0",
        lambda eta, size, p: WithZeros(stats.poisson(size * np.exp(eta)), special.expit(p), True),
        (-0.8,),
    ),
    Family(
        "zeroinflatedpoisson1",
        lambda eta, size, p: WithZeros(stats.poisson(size * np.exp(eta)), special.expit(p)),
        (-0.8,),
    ),
    Family(
        "zeroinflatednbinomial1",
        lambda eta, size, n, p: WithZeros(negative_binomial(size * np.exp(eta), np.exp(n)), special.expit(p)),
        (1.1, -0.8),
    ),
    Family(
        "T",
        lambda eta, size, prec, dof: stats.t(
            2 + np.exp(dof), eta, np.sqrt(np.exp(dof - prec) / (2 + np.exp(dof)) / size)
        ),
        (0.4, 1.0),
    ),
    Family(
        "lognormal", lambda eta, size, prec: stats.lognorm((size * np.exp(prec)) ** -0.5, scale=np.exp(eta)), (0.9,)
    ),
    Family("gamma", lambda eta, size, prec: stats.gamma(size * np.exp(prec), scale=np.exp(eta - prec) / size), (0.4,)),
    Family("exponential", lambda eta, size: stats.expon(scale=np.exp(-eta))),
    *(
        Family(
            "beta",
            lambda eta, size, phi, p=inverse: stats.beta(
                p(eta) * size * np.exp(phi), (1 - p(eta)) * size * np.exp(phi)
            ),
            (2.0,),
            link,
        )
        for link, inverse in INVERSE_LINKS.items()
    ),
    *(
        Family(
            "betabinomial",
            lambda eta, size, rho, p=inverse: stats.betabinom(
                size.astype(int), p(eta) * np.exp(-rho), (1 - p(eta)) * np.exp(-rho)
            ),
            (-1.0,),
            link,
        )
        for link, inverse in INVERSE_LINKS.items()
    ),
]
LIKELIHOOD_CASES += [
    *(
        Family("bernoulli", lambda eta, size, p=inverse: stats.bernoulli(p(eta)), link=link)
        for link, inverse in INVERSE_LINKS.items()
    ),
    Family(
        "nbinomial", lambda eta, E, n: negative_binomial(E * np.exp(eta), E * np.exp(n)), (0.3,), options={"variant": 1}
    ),
    Family(
        "zeroinflatednbinomial0",
        lambda eta, size, n, p: WithZeros(negative_binomial(size * np.exp(eta), np.exp(n)), special.expit(p), True),
        (1.1, -0.8),
    ),
    *(
        Family(
            f"zeroinflatedbinomial{kind}",
            lambda eta, size, zero, p=inverse, kind=kind: WithZeros(
                stats.binom(size.astype(int), p(eta)), special.expit(zero), not kind
            ),
            (-0.8,),
            link,
        )
        for link, inverse in INVERSE_LINKS.items()
        for kind in (0, 1)
    ),
    *(
        Family("xbinomial", lambda eta, size, p=inverse: stats.binom(size.astype(int), p(eta)), link=link)
        for link, inverse in INVERSE_LINKS.items()
    ),
    *(
        Family(
            "pom",
            lambda eta, _, *theta, noise=noise: Ordered(noise, eta, *theta),
            (-0.7, -0.3, -0.5),
            options={"control.pom": {"cdf": cdf}},
        )
        for cdf, noise in (("logit", stats.logistic), ("probit", stats.norm))
    ),
    Family("logistic", lambda eta, size, prec: stats.logistic(eta, np.sqrt(3) / np.pi / size / np.exp(prec)), (0.4,)),
    *(
        Family(
            "gev",
            lambda eta, size, prec, tail: stats.genextreme(-tail, eta, (size * np.exp(prec)) ** -0.5),
            (-2.0, tail),
            fitted="median",
        )
        for tail in (0.1, 0.0, -0.1)
    ),
    Family(
        "tweedie",
        lambda eta, size, p, phi: CompoundPoisson(np.exp(eta), 1 + special.expit(p), np.exp(phi) / size),
        (-0.3, 0.5),
    ),
    Family(
        "stochvol",
        lambda eta, _, prec: stats.norm(0, np.sqrt(np.exp(eta) + np.exp(-prec))),
        (1.5,),
        options={"fixed": False},
        fitted="var",
    ),
    Family(
        "stochvol_t",
        lambda eta, _, dof: stats.t(2 + np.exp(dof), 0, np.sqrt(np.exp(eta + dof) / (2 + np.exp(dof)))),
        (1.5,),
        fitted="var",
    ),
    *(
        Family(name, lambda eta, _, alpha, k=k: weibull(eta, np.exp(alpha / 10), k), (4.0,), options={"variant": k})
        for name in ("weibull", "weibullsurv")
        for k in (0, 1)
    ),
    *(
        Family(
            name,
            lambda eta, _, alpha, k=k: log_logistic(eta, np.exp(alpha), k),
            (1.2,),
            options={"variant": k},
            fitted="median",
        )
        for name in ("loglogistic", "loglogisticsurv")
        for k in (0, 1)
    ),
    Family("exponentialsurv", lambda eta, _: stats.expon(scale=np.exp(-eta))),
    Family("lognormalsurv", lambda eta, _, prec: stats.lognorm(np.exp(-prec / 2), scale=np.exp(eta)), (0.9,)),
    Family("gammasurv", lambda eta, _, prec: stats.gamma(np.exp(prec), scale=np.exp(eta - prec)), (0.7,)),
]
