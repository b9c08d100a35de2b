"""Threads: their number changes no result, and stays within what was asked for."""

import threading
import time

import numpy as np
import pytest

import gmrfkit as gk
from gmrfkit.model import system
from gmrfkit.runtime.threads import spread


def test_nested_work_keeps_its_order_and_its_count_of_threads():
    lock, running, counts = threading.Lock(), set(), []

    def inner(pair):
        with lock:
            running.add(pair)
            counts.append(len(running))
        time.sleep(0.002)
        with lock:
            running.remove(pair)
        return pair

    found = spread(lambda a: spread(inner, [(a, b) for b in range(6)], 3), range(5), 3)
    assert found == [[(a, b) for b in range(6)] for a in range(5)]
    assert 1 < max(counts) <= 3


def test_the_first_items_error_is_the_one_raised():
    def fail(number):
        time.sleep(0.02 * (number == 1))
        if number:
            raise KeyError(number)

    with pytest.raises(KeyError, match="1"):
        spread(fail, range(9), 4)


def test_numpys_handling_of_errors_reaches_every_thread():
    with np.errstate(over="ignore"):
        assert spread(lambda _: time.sleep(0.002) or np.geterr()["over"], range(8), 4) == ["ignore"] * 8


def test_a_large_fit_is_the_same_on_any_threads_and_in_any_slabs(monkeypatch):
    rng, t = np.random.default_rng(0), np.arange(30_000)
    data = {"t": t, "g": t % 40, "y": np.where(t % 17, rng.poisson(np.exp(np.sin(t / 200))), np.nan)}

    def tables(threads):
        fit = gk.inla(
            'y ~ f(t, model="rw1") + f(g, fixed=T, initial=5)', data, "poisson", threads=threads, int_strategy="eb"
        )
        return np.vstack([fit.fixed, fit.hyper, fit.fitted])

    whole = tables(1)
    monkeypatch.setattr(system, "_SLAB", 4000)
    np.testing.assert_array_equal(in_slabs := tables(1), tables(3))
    np.testing.assert_allclose(in_slabs, whole, rtol=1e-5)
