"""Each block of a mixture's sweep, alone, keeps the joint distribution of parameters and data. A wrong one does not."""

import functools

import numpy as np
import pytest

import dense
import gmrfkit as gk
import joint
from gmrfkit.latent.precision import Precision
from gmrfkit.linalg.envelope import Envelope
from gmrfkit.mixtures import allocation, label_switching
from gmrfkit.mixtures.collapsed import LINKS, Collapsed
from gmrfkit.mixtures.interweaving import Interweaving
from gmrfkit.mixtures.langevin import Point
from gmrfkit.sampling import restriction

ROWS = np.arange(12)
DATA = {"t": ROWS + 1, "x": np.cos(ROWS * 2.0), "y": np.where(ROWS == 4, np.nan, ROWS % 4)}
# The gamma priors are wide, so that a precision's moves are long.
LEVEL = 'f(t, model="polynomial", param=c(2, 1)) - 1'
TREND = 'f(t, model="polynomial", order=2, initial.variance=c(1, 0.2), param=c(2, 1, 2, 0.1)) - 1'
MODELS = {
    "level": (LEVEL, 2, "logit"),
    "trend": (TREND, 2, "probit"),
    "three trends": (f"x + offset(x) + {TREND}", 3, "logit"),
    "three levels": (f"x + {LEVEL}", 3, "probit"),
    "walk": ('f(t, model="rw1", param=c(2, 1))', 2, "cloglog"),
    "three maps": ('f(t, model="besag", graph=g, param=c(2, 1))', 3, "cloglog"),
    "autoregression": ('f(t, model="ar1", prior=c("loggamma", "normal"), param=c(2, 2, 1, 2)) - 1', 2, "logit"),
}
CASES = [
    *(("Allocation", name) for name in ("level", "three levels", "walk")),
    *(("Interweaving", name) for name in ("level", "three trends", "walk", "autoregression")),
    *(("EllipticalSlice", name) for name in ("trend", "three trends", "walk", "three maps")),
    *(("Langevin", name) for name in ("level", "three levels", "walk")),
    *(("LabelSwitch", name) for name in ("level", "three trends", "walk")),
    *(("HiddenStates", name) for name in ("trend", "three trends")),
    *(("Restricted", name) for name in ("trend", "three levels", "walk")),
]


def unordered(mean, sd, low, high, rng):
    return rng.normal(mean, sd)


def unrestricted_exit(self, state, rng):
    if restriction.is_moderate(state.eta):
        self.inner.update(state, rng)


FAULTS = {
    "means out of order": ("Allocation", "level", allocation, "truncated_normal", unordered),
    "no Jacobian": ("Interweaving", "level", *joint.altered(Interweaving, "_log_jacobian", lambda _: 0.0)),
    "ellipses about the present point": (
        "EllipticalSlice",
        "trend",
        *joint.altered(Precision, "stretch", lambda found: found._replace(force=0 * found.force)),
    ),
    "proposals taken as symmetric": ("Langevin", "level", *joint.altered(Point, "log_proposal", lambda _: 0.0)),
    "every swap taken": ("LabelSwitch", "three trends", *joint.altered(label_switching, "chance", lambda _: 1.0)),
    "no marginal": ("HiddenStates", "trend", *joint.altered(Envelope, "factor", lambda found: (found[0], 0.0))),
    "exits that are not undone": ("Restricted", "trend", restriction.Restricted, "update", unrestricted_exit),
}

COUNTS = {case[:2]: 150 for case in FAULTS.values()}
COUNTS |= {("Langevin", "level"): 300, ("LabelSwitch", "three trends"): 400, ("Restricted", "trend"): 500}


@functools.cache
def sampler(name, method="auto"):
    """With the cloglog link, the components' precisions have priors that are not conjugate."""
    terms, k, link = MODELS[name]
    spread = {"prior": "normal", "param": [1, 2]} if link == "cloglog" else {"param": [3, 1]}
    hyper = {f"mean{j}": {"param": [j, 1]} for j in range(1, k + 1)} | {f"prec{j}": spread for j in range(1, k + 1)}
    family, fixed = gk.GaussianMixture(k, link, hyper), {"prec": 1, "prec.intercept": 1}
    return joint.sampler_of(f"y ~ {terms}", DATA, family, method, {"g": dense.lattice(3, 4)}, control_fixed=fixed)


def score(block, name, monkeypatch, times=1):
    """Each wrong twin has as many draws as the right block, and those cases have enough for it to fail."""
    if block == "Restricted":
        monkeypatch.setattr(restriction, "_FARTHEST", 4.0)  # so that many draws lie on either side
    updates = {"Allocation": 10, "LabelSwitch": 3, "Restricted": 3 if name == "walk" else 5}.get(block, 5)
    return joint.block_score(sampler(name), block, times * COUNTS.get((block, name), 100), updates)


@pytest.mark.parametrize("times", [1, pytest.param(10, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("block", "name"), CASES)
def test_a_block_keeps_the_joint_distribution(block, name, times, monkeypatch):
    assert score(block, name, monkeypatch, times) < joint.LIMIT


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_block_fails(fault, monkeypatch):
    block, name, *change = FAULTS[fault]
    sampler(name)
    monkeypatch.setattr(*change)
    assert score(block, name, monkeypatch) > joint.LIMIT


@pytest.mark.parametrize(("name", "method"), [("three trends", "auto"), ("trend", "gibbs"), ("level", "componentwise")])
def test_a_whole_sweep_keeps_it_too(name, method):
    """Blocks that sum the classes out leave them stale, so the order matters."""
    assert joint.gaussian_scores(sampler(name, method), count=150, sweeps=3).max() < joint.LIMIT


@pytest.mark.parametrize("k", [2, 4])
@pytest.mark.parametrize("link", LINKS)
def test_the_kernels_likelihood_is_the_mixtures_far_into_the_tails(link, k):
    model, rng = joint.sampler_of("y ~ x", DATA, gk.GaussianMixture(k, link)).model, np.random.default_rng(0)
    (response,) = model.responses
    collapsed, theta = Collapsed(model, response), np.column_stack([np.arange(k), rng.normal(1, 1, k)]).ravel()
    etas = rng.normal(size=(k - 1, 11)) * np.geomspace(0.1, 1e30, 11) ** (np.arange(11) % 2)
    densities, constant = collapsed.densities(theta)
    expected = (
        response.likelihood.log_density(response.data, etas[0] if k == 2 else etas, theta) + np.log(2 * np.pi) / 2
    )
    assert collapsed.log_likelihood(densities, etas) + constant == pytest.approx(expected.sum(), rel=1e-9)
