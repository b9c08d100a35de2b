"""The benchmarks' clock and their gauge of memory."""

import time
from pathlib import Path

import gmrfkit as gk


def timed(work):
    """Its result, and its seconds."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def fastest(work, runs):
    return min(timed(work)[1] for _ in range(runs))


def whole_fit(call):
    fit = gk.inla(**call, progress=False)
    return fit.fixed, fit.hyper, list(fit.random.values()), fit.linear_predictor, fit.fitted


def peak_gigabytes():
    """From Linux's own record. That of getrusage would include the parent's peak."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
