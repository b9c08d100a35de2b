"""Other processes give the serial numbers, get the model once, and can be killed. Threads leave each other alone."""

import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from multiprocessing import get_context

import distributed
import numpy as np
import pytest
import threadpoolctl

import gmrfkit as gk
from gmrfkit.runtime import executors

pytestmark = pytest.mark.filterwarnings("ignore::gmrfkit.ConvergenceWarning")
DATA = gk.datasets.load("vandrivers")
FORMULAS = ['y ~ belt + f(year, model="rw1") + f(month)', "y ~ belt", "y ~ nothing"]
SHORT = {"draws": 40, "warmup": 60, "seed": 1}


@pytest.fixture(scope="module", params=["processes", "dask"])
def executor(request):
    if request.param == "processes":
        with ProcessPoolExecutor(2, get_context("spawn")) as pool:
            yield pool
        return
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **options) as cluster, distributed.Client(cluster) as client:
        yield client


def sampled(executor=None):
    return gk.mcmc(FORMULAS[0], DATA, "poisson", **SHORT, executor=executor, threads=1).fitted


def test_results_are_the_serial_ones(executor):
    serial = gk.inla(FORMULAS[0], DATA, "poisson", threads=1)
    assert gk.inla(FORMULAS[0], DATA, "poisson", executor=executor).fitted.equals(serial.fitted)
    many = gk.inla_many(FORMULAS, DATA, "poisson", executor=executor)
    assert many[0].fitted.equals(serial.fitted) and isinstance(many[2], gk.ModelError)
    assert sampled(executor).equals(sampled())


def test_the_object_is_built_once_in_each_worker(executor):
    class Stamp:
        def __reduce__(self):
            return eval, ("(__import__('os').getpid(), __import__('os').urandom(8))",)

    with closing(executors.Remote(executor, Stamp())) as sent:
        stamps = set(sent.map(max, [((0,),)] * 40))
    assert len(stamps) == len({pid for pid, _ in stamps}) and os.getpid() not in {pid for pid, _ in stamps}


@pytest.mark.parametrize("is_local", [True, False])
def test_only_a_worker_that_cannot_fetch_the_object_is_sent_it(is_local):
    class Counting(ProcessPoolExecutor):
        def submit(self, function, key, parcel, *rest):
            parcels.append(parcel)
            if isinstance(parcel, tuple) and not is_local:
                parcel = parcel._replace(path=parcel.path + "elsewhere")
            return super().submit(function, key, parcel, *rest)

    parcels = []
    with Counting(2, get_context("spawn")) as pool, closing(executors.Remote(pool, 3)) as sent:
        assert sent.map(pow, [(power,) for power in range(9)]) == [3**power for power in range(9)]
    assert any(isinstance(parcel, bytes) for parcel in parcels) != is_local
    assert not any(os.path.exists(parcel.path) for parcel in parcels if isinstance(parcel, tuple))


def test_a_killed_worker_loses_nothing(executor, monkeypatch):
    victims, submit, calls = [executor.submit(os.getpid).result()], executors.Remote.submit, iter(range(10**6))

    def and_kill(self, *arguments, **more):
        submit(self, *arguments, **more)
        if next(calls) >= 3 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(executors.Remote, "submit", and_kill)
    assert sampled(executor).equals(sampled()) and not victims


def test_fits_in_threads_agree_and_leave_the_blas_as_it_was():
    gk.inla("y ~ 1", DATA)
    barrier = threading.Barrier(4)

    def fit(number):
        barrier.wait()
        engine, more = (gk.mcmc, SHORT | {"threads": 1}) if number % 2 else (gk.inla, {})
        return engine(FORMULAS[0], DATA, "poisson", **more).fitted.to_numpy()

    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before, found = threadpoolctl.threadpool_info(), list(pool.map(fit, range(4)))
        assert threadpoolctl.threadpool_info() == before
    assert np.array_equal(found[0], found[2]) and np.array_equal(found[1], found[3])
    assert np.array_equal(found[0], gk.inla(FORMULAS[0], DATA, "poisson").fitted.to_numpy())
