"""Seeds, workers, checkpoints, Ctrl-C and the diagnostics."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import arviz
import numpy as np
import pytest
from scipy import signal

import gmrfkit as gk
from gmrfkit.criteria.pareto import smoothed
from gmrfkit.sampling import chains, hmc
from gmrfkit.sampling.diagnostics import diagnose
from gmrfkit.sampling.proposal import Proposal
from gmrfkit.sampling.sampler import Sampler

DATA = gk.datasets.load("vandrivers").iloc[:48].assign(t=range(48))
MODELS = {
    "counts": ('y ~ f(t, model="rw1")', "poisson"),
    "mixture": ('y ~ f(t, model="polynomial") - 1', gk.GaussianMixture()),
    "process": ('y ~ f(t, model="gp_state", grid=12) - 1', gk.GPObservation(grid=12)),
}


def run(name="counts", **more):
    return gk.mcmc(
        MODELS[name][0], DATA, MODELS[name][1], **{"draws": 30, "warmup": 100, "chains": 2, "seed": 3} | more
    )


def brief(call, *arguments, **more):
    """A run that is too short to trust, and must say so."""
    with pytest.warns(gk.ConvergenceWarning):
        fit = call(*arguments, **more)
    assert any("draws=" in warning for warning in fit.diagnostics.warnings)
    return fit


def fields(fit):
    return fit._sample.draws["x"]


def interrupt(monkeypatch, after):
    calls, sweep = iter(range(10**9)), Sampler.sweep

    def interrupted(self, state, rng):
        sweep(self, state, rng)
        if next(calls) == after:
            raise KeyboardInterrupt

    monkeypatch.setattr(Sampler, "sweep", interrupted)
    monkeypatch.setattr(chains, "_STRETCH", 0)
    monkeypatch.setattr(chains, "_FIRST_STRETCH", 0)


def test_chains_differ_and_a_seed_repeats_them_however_they_run(monkeypatch):
    first = fields(brief(run, threads=1))
    assert np.abs(first[0] - first[1]).min() > 0
    assert not np.array_equal(first, fields(brief(run, seed=4)))
    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal(first, fields(brief(run, executor=pool)))
    assert np.array_equal(first, fields(brief(run, executor=chains.own_pool(2))))


@pytest.mark.parametrize("name", MODELS)
def test_an_interrupted_run_returns_its_draws_and_resumes_to_the_same(name, tmp_path, monkeypatch):
    whole = fields(brief(run, name, threads=1))
    with monkeypatch.context() as patch:
        interrupt(patch, 230)
        part = brief(run, name, threads=1, checkpoint=tmp_path / "run")
    assert "interrupted" in part.diagnostics.warnings[0]
    assert np.array_equal(fields(part), whole[:, :15])
    assert np.array_equal(fields(brief(run, name, checkpoint=tmp_path / "run")), whole)


def test_an_interrupted_warm_up_has_no_draws_to_return_but_resumes(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, 70)
        run(threads=1, checkpoint=tmp_path / "run")
    assert np.array_equal(fields(brief(run, checkpoint=tmp_path / "run", draws=40))[:, :30], fields(brief(run)))


def test_a_checkpoint_of_another_run_is_refused(tmp_path):
    brief(run, checkpoint=tmp_path / "run")
    for more, word in (
        ({"seed": 9}, "seed"),
        ({"thin": 2}, "thin"),
        ({"name": "mixture"}, "model"),
        ({"draws": 9}, "beyond"),
    ):
        with pytest.raises(gk.ModelError, match=word):
            run(checkpoint=tmp_path / "run", **more)
    with pytest.raises(gk.ModelError, match="is a checkpoint"):
        gk.load(tmp_path / "run")


@pytest.mark.parametrize(("options", "nudge"), [(", range=c(-9, 30)", 0), (", initial.mean=2", 0), ("", 1e-9)])
def test_a_checkpoint_tells_a_processs_options_and_the_datas_last_digits(options, nudge, tmp_path):
    short = {"draws": 2, "warmup": 0, "chains": 1, "seed": 1, "checkpoint": tmp_path / "run"}
    brief(gk.mcmc, 'y ~ f(t, model="gp_state", grid=12) - 1', DATA, **short)
    with pytest.raises(gk.ModelError, match="another model or data"):
        gk.mcmc(f'y ~ f(t, model="gp_state", grid=12{options}) - 1', DATA.assign(y=DATA["y"] + nudge), **short)


def test_an_update_calls_the_users_functions_on_the_new_rows(tmp_path):
    short, context = {"draws": 20, "warmup": 20, "seed": 1}, {"wave": lambda t: np.sin(t / 2)}
    own, ours = (
        brief(gk.mcmc, f"y ~ {term}", DATA[:40], context=context, **short) for term in ("wave(t)", "sin(t / 2)")
    )
    expected = brief(ours.update, DATA[40:], **short).fitted
    assert brief(own.update, DATA[40:], **short).fitted.equals(expected)
    own.save(tmp_path / "fit")
    with pytest.raises(gk.ModelError, match="context="):
        gk.load(tmp_path / "fit").update(DATA[40:], **short)
    assert brief(gk.load(tmp_path / "fit").update, DATA[40:], context=context, **short).fitted.equals(expected)


def test_memory_follows_the_draws_and_not_the_sweeps():
    peaks = []
    for thin in (60, 1, 60):  # the first loads the kernels, some of which only a long run needs
        tracemalloc.start()
        brief(run, "mixture", thin=thin, threads=1, draws=7, warmup=0, chains=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


def test_bad_chains_warn_and_progress_shows(capsys):
    with pytest.warns(gk.ConvergenceWarning, match="R-hat"):
        assert not run("mixture", sampler="componentwise", progress=True).diagnostics.ok
    assert "sampling" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"draws": 0}, "draws must be at least 1"),
        ({"seed": -1}, "seed"),
        ({"sampler": "nuts"}, "unknown sampler"),
        ({"sampler": "augmented"}, "not for this poisson"),
        ({"sampler": "componentwise"}, "constraints"),
        ({"strategy": "laplace"}, "gk.inla only"),
        ({"draw": 3}, "Did you mean 'draws'"),
        ({"executor": 2}, "executor must be"),
        ({"draws": 10**9}, "GB"),
    ],
)
def test_bad_arguments(more, words):
    with pytest.raises(gk.ModelError, match=words):
        run(**more)


@pytest.mark.parametrize("name", ["mixture", "process"])
def test_inla_points_to_mcmc(name):
    with pytest.raises(gk.ModelError, match=r"Use gk\.mcmc"):
        gk.inla(MODELS[name][0], DATA, MODELS[name][1])


@pytest.mark.parametrize("rho", [-0.3, 0.0, 0.9])
def test_diagnostics_are_those_of_arviz(rho):
    noise = np.random.default_rng(0).standard_t(3, (4, 1001))
    draws = (signal.lfilter([1], [1, -rho], noise) + [[0], [0], [0], [0.1]]).round(1)
    expected = [arviz.ess(draws, method="bulk"), arviz.ess(draws, method="tail", prob=(0.05, 0.95)), arviz.rhat(draws)]
    found, expected = diagnose(draws[None])[0], np.array(expected, dtype=float)
    assert found[:2] == pytest.approx(expected[:2], rel=0.02)
    assert found[2] == pytest.approx(expected[2], abs=1e-3)


@pytest.mark.skipif(not hasattr(arviz, "psislw"), reason="this ArviZ has no psislw")
def test_smoothed_weights_are_those_of_arviz():
    ratios = np.random.default_rng(0).normal(size=(3, 2000)) * [[1], [2], [4]]
    for found, expected in zip(smoothed(ratios), arviz.psislw(ratios), strict=True):
        assert found == pytest.approx(expected, abs=1e-6)


def test_a_leap_into_rounding_is_refused(monkeypatch):
    """On a straight line the slope's noise may be 0, and far along that tail the computed density is noise."""
    t, rng = np.arange(400), np.random.default_rng(1)
    data = {"t": t, "y": rng.binomial(1, 0.1 + 0.8 * t / 400)}
    formula, draw = 'y ~ f(t, model="polynomial", order=2, initial.variance=1) - 1', Proposal.draw
    monkeypatch.setattr(Proposal, "draw", lambda self, rng: draw(self, rng) + [0, 70 * rng.random() ** 4])

    def highest():
        with pytest.warns(gk.ConvergenceWarning, match="not converged|effective draws"):
            fit = gk.mcmc(formula, data, "binomial", priors="scaled", warmup=150, draws=50, chains=1, seed=1)
        return np.log(fit.hyper.loc["t.prec.slope", "q0.5"])

    assert highest() < 30
    monkeypatch.setattr(hmc, "_MOST_TENSION", np.inf)
    assert highest() > 45
