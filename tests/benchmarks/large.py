"""Peak memory, and two threads against one, on the large reference cases in ../shared.

Two cores of a shared machine are seldom worth twice one. What they are worth shows in two separate fits side by side.
"""

import json
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from measuring import fastest, peak_gigabytes, whole_fit

ROUNDS = 15  # of all three in turn, since the machine's speed drifts
REFERENCE = Path(__file__).resolve().parents[3] / "shared/reference"


def seconds(case, threads):
    sys.path.append(str(REFERENCE))
    import check

    os.chdir(check.DATA)
    warnings.simplefilter("ignore")
    call = check.arguments(case) | {"threads": threads}
    return fastest(lambda: whole_fit(call), 1)


def row(case):
    with ProcessPoolExecutor(1, get_context("spawn")) as own, ProcessPoolExecutor(1, get_context("spawn")) as other:

        def slowest(threads, *pools):
            return max(future.result() for future in [pool.submit(seconds, case, threads) for pool in pools])

        rounds = [(slowest(1, own, other), slowest(1, own), slowest(2, own)) for _ in range(ROUNDS)]
        peak = own.submit(peak_gigabytes).result()
    (pair, one, two), gains = np.min(rounds, axis=0), [alone / shared for _, alone, shared in rounds]
    gain = f"{one / two:.2f} ({min(gains):.2f} to {max(gains):.2f})"
    return f"{one:.2f}, {two:.2f} | {gain} | {2 * one / pair:.2f} | {peak:.2f} | {case['cost']['peak_mb'] / 1000:.2f}"


if __name__ == "__main__":
    print("| Case | Seconds on one thread, and on two | Gain | That of two fits at once | Peak GB | R-INLA's |")
    print("| --- " * 6 + "|")
    for path in sorted(REFERENCE.glob("cases/*.json")):
        if (case := json.loads(path.read_text()))["group"] == "large":
            print(f"| `{path.stem}` | {row(case)} |", flush=True)
