"""Files that another program holds. Windows then refuses to replace them, which is imitated here."""

import errno
import itertools
import os
import shutil
import types
from pathlib import Path

import numpy as np
import pytest

import gmrfkit as gk
from gmrfkit.files import archive
from gmrfkit.sampling import chains

DATA = {"y": np.random.default_rng(0).normal(size=20)}


def run(path=None, draws=300):
    """Its draws are independent, so that it has nothing else to warn of."""
    options = {"draws": draws, "warmup": 2, "chains": 2, "seed": 1, "threads": 1, "checkpoint_every": 0}
    return gk.mcmc("y ~ 1", DATA, control_family={"initial": 0, "fixed": True}, checkpoint=path, **options)


def assert_whole(fit, draws=300):
    assert fit.fixed.equals(run(draws=draws).fixed)


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Waiting takes no real time, and a run writes after every sweep."""
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(archive, "time", clock)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(chains, "_STRETCH", 0)
    monkeypatch.setattr(chains, "_FIRST_STRETCH", 0)
    return clock


@pytest.fixture
def hold(monkeypatch):
    """Makes the attempts to replace a file fail, if `when` is true of their number."""
    replace = Path.replace

    def hold(when, error=PermissionError(errno.EACCES, "Access is denied")):  # noqa: B008
        numbers = itertools.count()

        def attempt(self, target):
            if self.suffix == ".partial" and when(next(numbers)):
                raise error
            return replace(self, target)

        monkeypatch.setattr(Path, "replace", attempt)

    return hold


def sweeps(path):
    return sum(state["sweep"] for state in archive.read(path)[1]["states"])


@pytest.mark.parametrize("when", [lambda n: n < 3, lambda n: n < 30, lambda n: 2 < n < 40, lambda n: n % 3 < 2])
def test_a_lock_that_passes_leaves_no_trace(when, hold, tmp_path):
    hold(when)
    fit = run(tmp_path / "run")
    assert_whole(fit)
    assert not fit.diagnostics.warnings
    assert sweeps(tmp_path / "run") == 604
    assert os.listdir(tmp_path) == ["run"]


@pytest.mark.parametrize(
    "error", [PermissionError(errno.EACCES, "Access is denied"), OSError(errno.ENOSPC, "No space left on device")]
)
def test_a_fault_that_lasts_gives_the_draws_and_one_warning(error, hold, clock, tmp_path):
    hold(lambda n: n >= 5, error)
    with pytest.warns(
        gk.ConvergenceWarning, match=f"out of date, with 4 of the run's 604 sweeps.*{error.strerror}"
    ) as said:
        fit = run(tmp_path / "run")
    assert len(said) == 1
    assert clock.now < 3
    assert_whole(fit)
    assert os.listdir(tmp_path) == ["run"]
    hold(lambda n: False)
    assert sweeps(tmp_path / "run") == 4
    assert_whole(run(tmp_path / "run"))


def test_a_run_resumes_from_a_file_that_is_held_throughout(hold, tmp_path):
    run(tmp_path / "run")
    hold(lambda n: True)
    assert not run(tmp_path / "run").diagnostics.warnings  # it had nothing to add
    with pytest.warns(gk.ConvergenceWarning, match="604 of the run's 704 sweeps"):
        assert_whole(run(tmp_path / "run", 350), 350)


def test_a_folder_that_vanishes_loses_no_draws(hold, tmp_path):
    (tmp_path / "share").mkdir()
    hold(lambda n: n == 3 and shutil.rmtree(tmp_path / "share"))
    with pytest.warns(gk.ConvergenceWarning, match="out of date"):
        assert_whole(run(tmp_path / "share/run"))


def test_ctrl_c_during_the_last_wait_loses_no_draws(hold, clock, tmp_path):
    def sleep(seconds, wait=clock.sleep):
        wait(seconds)
        if clock.now > 1:
            raise KeyboardInterrupt

    clock.sleep = sleep
    hold(lambda n: n >= 5)
    with pytest.warns(gk.ConvergenceWarning, match="writing it was interrupted"):
        assert_whole(run(tmp_path / "run"))


@pytest.mark.parametrize("name", ["missing/run", "file/run"])
def test_a_path_that_can_never_be_written_fails_at_once(name, clock, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(chains, "advance", lambda *_: pytest.fail("it began to sample"))
    with pytest.raises(gk.ModelError, match="cannot write"):
        run(tmp_path / name)
    assert clock.now == 0


def test_a_read_only_file_is_not_taken_for_a_locked_one(hold, clock, tmp_path, monkeypatch):
    run(tmp_path / "run")
    hold(lambda n: True)
    monkeypatch.setattr(os, "access", lambda *_, **__: False)
    with pytest.raises(gk.ModelError, match="cannot write"):
        run(tmp_path / "run", 350)
    assert clock.now == 0


def test_saving_waits_for_a_lock_and_then_says_so(hold, tmp_path):
    fit = run()
    hold(lambda n: n < 4)
    fit.save(tmp_path / "fit")
    hold(lambda n: True)
    with pytest.raises(gk.ModelError, match="Another program may have it open"):
        run(draws=350).save(tmp_path / "fit")
    assert gk.load(tmp_path / "fit").fixed.equals(fit.fixed)
    assert os.listdir(tmp_path) == ["fit"]
