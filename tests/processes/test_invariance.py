"""Each block of the Gaussian-process models keeps the joint distribution when it runs alone, and a wrong twin does not.

Parameters from the prior, with data drawn given them, are a draw from the posterior. A correct block keeps them one,
so the mean change of any function of them and of the data is 0 (Geweke, 2004).
"""

import numpy as np
import pytest

import joint
import process_prior
from gmrfkit.processes import covariance, metropolis, observation_blocks, paths, ridges, semi_separable_hmc
from gmrfkit.processes.mode_jumping import ModeJump
from gmrfkit.processes.process_block import Learning
from gmrfkit.runtime.threads import single_threaded_blas

UPDATES, LOG_STEP, BATCH = 10, -0.7, 50
STEPS = "ridge.steps", "shear", "recentring", "hmc.step", "share", "lattice", "pool", "singlesites", "transformation"


TIMES = {"Lattice": 40, "Bridges": 30}  # where a small error at each time has to add up


def without_jacobian(module, name):
    def spoil(patch, block):
        right = getattr(module, name)
        patch.setattr(module, name, lambda *arguments: (right(*arguments)[0], 0.0))

    return spoil


def replaced(name, value, owner=None):
    """`value` takes the right one, and gives the wrong."""
    return lambda patch, block: patch.setattr(owner or block, name, value(getattr(owner or block, name)))


def one_way(right):
    """So that the opposite move does not undo it."""
    return lambda theta, matrix: right(theta, np.abs(matrix))


def halved(right):
    return lambda *arguments: right(*arguments) / 2


def without_prior(right):
    return lambda *arguments: (found := right(*arguments))._replace(log_density=found.regression.log_likelihood)


def round_the_state(right):
    """Independent offsets, among which the state's 0 stands out."""
    return lambda rng: (offsets := right(rng)) * 0 + rng.standard_normal(offsets.shape) * (offsets != 0)


# The block, its model, what is set on it, the batches of draws, and how its twin is wrong.
BLOCKS = {
    "learning": ("Learning", "gaussian", {}, 3, replaced("learnt", without_prior)),
    "learning, several": (
        "Learning",
        "several",
        {},
        2,
        replaced("draw_given", lambda right: lambda self, rows, rng: right(self, 0 * rows, rng), covariance.Covariance),
    ),
    "sensing": ("Sensing", "table", {}, 3, replaced("learnt", without_prior)),
    "sensing, exact with a gap": ("Sensing", "several, exact", {}, 2, replaced("values", halved)),
    "mode jump": ("ModeJump", "gaussian", {}, 3, replaced("log_jacobian", lambda right: lambda factors: 0.0)),
    "wave": ("Ridge", "table", {"kinds": [ridges.WAVE]}, 3, without_jacobian(ridges, "wave")),
    "stretch": ("Ridge", "table", {"kinds": [ridges.STRETCH]}, 2, without_jacobian(ridges, "stretch")),
    "ridges, lags": ("Ridge", "lags, table", {}, 3, without_jacobian(ridges, "stretch")),
    "shear": ("Shear", "several", {}, 2, replaced("transformed", one_way, ridges)),
    "recentring": ("Recentring", "counts", {}, 3, replaced("log_prior", lambda right: lambda x: 0.0)),
    "hamiltonian": (
        "Hamiltonian",
        "lags, table",
        {"period": 1, "steps": 2},
        3,
        replaced("kinetic_energy", lambda right: lambda p, masses: (p**2 / masses).sum() / 2, semi_separable_hmc),
    ),
    "hamiltonian, several": (
        "Hamiltonian",
        "several, exact",
        {"period": 1, "steps": 2},
        2,
        replaced("kinetic_energy", lambda right: lambda p, masses: 0.0, semi_separable_hmc),
    ),
    "lattice": ("Lattice", "gaussian", {}, 3, replaced("log_weights", np.zeros_like)),
    "lattice, table": ("Lattice", "table", {}, 1, replaced("log_normal", halved, observation_blocks)),
    "pool": ("Pool", "several", {}, 6, replaced("offsets", round_the_state)),
    "bridges": ("Bridges", "counts", {}, 3, replaced("log_normal", lambda right: lambda *a: 0 * a[2], metropolis)),
    "single sites": ("SingleSites", "counts", {}, 3, replaced("log_steps", halved, paths.Path)),
    "single sites, exact": ("SingleSites", "exact", {}, 3, replaced("log_steps", halved, paths.Path)),
    "tmcmc": ("Transformation", "tmcmc", {}, 4, replaced("log_steps", halved, paths.Path)),
}


def scores(name, patch=None):
    """After each batch, the largest mean change in standard errors. With `patch`, of the wrong twin."""
    kind, case, settings, batches, spoil = BLOCKS[name]
    sampler, rng, changes = process_prior.sampler_of(case, TIMES.get(kind, 6)), np.random.default_rng(0), []
    blocks, model = [getattr(one, "block", one) for one in sampler.blocks], sampler.model
    block, y = next(one for one in blocks if type(one).__name__ == kind), model.responses[0].data.y
    learners = [one for one in blocks if isinstance(one, Learning)]
    path, (evidence,) = next(one for one in blocks if isinstance(one, ModeJump))._path, sampler.evidence
    pairs = [slot for slot, name in enumerate(model.hyper_names) if name.startswith("t.") and "pcor" in name]
    vars(block).update(settings)

    def functions(state):
        states = state.x[model.nodes["t"]].reshape(model.width, -1)
        values = np.arcsinh([*state.theta[model.free], *state.x[:: 1 + model.size // 4], state.x[-1]])
        eta, fits = state.eta[: model.rows], [one.current(state).regression.log_likelihood for one in learners]
        spreads = np.log([*states.var(axis=1), *np.diff(states).var(axis=1), np.var(eta - np.atleast_2d(y)[0])])
        given = path.log_steps(state, states).sum(), evidence.log_likelihood(state, state.theta, state.eta[evidence.at])
        return np.array(
            [
                *values,
                *values**2,
                *spreads,
                *fits,
                np.sum(values**2),
                np.abs(state.theta[pairs]).sum(),
                *given,
                sum(given),
            ]
        )

    with np.errstate(all="ignore"), single_threaded_blas():
        state = realistic(sampler.started(process_prior.state_of(sampler, rng), rng), block)
        if patch:
            spoil(patch, block)
        for _ in range(batches):
            for _ in range(BATCH):
                drawn = process_prior.state_of(sampler, rng)
                state.theta, state.x, state.eta = drawn.theta, drawn.x, drawn.eta
                state.extra |= drawn.extra
                for learner in learners:
                    learner.adopt(state, learner.current(state), rng)
                before = functions(state)
                for state.sweep in range(UPDATES):
                    block.update(state, rng)
                changes.append(functions(state) - before)
            moved = np.array(changes)[:, np.std(changes, axis=0) > 1e-9]
            assert (np.abs(moved) > 1e-9).any(axis=1).mean() > 0.5, "it hardly moves"
            yield (np.abs(moved.mean(axis=0)) / moved.std(axis=0)).max() * np.sqrt(len(moved))


def realistic(state, block):
    """With steps as long as tuning makes them. The first ones are so short that they would hide a wrong ratio."""
    for key, value in state.extra.items():
        if key.removeprefix("t.") in STEPS:
            value[...] = LOG_STEP
        elif key.endswith(".root"):
            value[...], state.extra[key.removesuffix("root") + "rates"][0] = np.eye(len(value)), LOG_STEP
    if isinstance(block, ModeJump):
        state.extra["t.modes"] = np.array([[[1.8, 1, -3, -0.5], [2, 0.8, -2.7, -0.2]], [[1] * 4, [1, 1, 0.5, 0.6]]])
    return state


@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_alone_keeps_the_joint_distribution(name):
    assert list(scores(name))[-1] < joint.LIMIT


@pytest.mark.parametrize("name", BLOCKS)
def test_its_wrong_twin_does_not(name, monkeypatch):
    assert any(score > joint.LIMIT for score in scores(name, monkeypatch))


def test_no_block_is_left_out():
    each = (process_prior.sampler_of(case, 6).blocks for case in process_prior.CASES)
    kinds = {type(getattr(block, "block", block)) for blocks in each for block in blocks}
    assert {kind.__name__ for kind in kinds if ".processes." in kind.__module__} == {one[0] for one in BLOCKS.values()}


@pytest.mark.parametrize("case", process_prior.SENSORS_ALONE)
def test_a_sweep_of_a_gaussian_field_under_an_unknown_f(case):
    sampler = process_prior.sampler_of(case, 6)

    def simulate(rng):
        return (state := process_prior.state_of(sampler, rng)).theta, state.x

    def features(state):
        return [np.log(np.var(state.eta[:6] - sampler.model.responses[0].data.y))]

    assert joint.scores(sampler, simulate, 200, 2, features).max() < joint.LIMIT
