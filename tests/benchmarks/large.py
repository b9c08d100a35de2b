"""Peak memory, and two threads against one, on the large reference cases in ../shared."""

import json
import os
import sys
from pathlib import Path

import numpy as np

import run

ROUNDS = 5  # of one thread and two in turn, since the machine's speed drifts
REFERENCE = Path(__file__).resolve().parents[3] / "shared/reference"


def call(case, threads):
    sys.path.append(str(REFERENCE))
    import check

    os.chdir(check.DATA)
    return check.arguments(case) | {"threads": threads}


if __name__ == "__main__":
    print("| Case | Seconds on one thread, and on two | Peak GB | R-INLA's |\n| --- | --- | --- | --- |")
    for path in sorted(REFERENCE.glob("cases/*.json")):
        if (case := json.loads(path.read_text()))["group"] == "large":
            rounds = np.array([[run.measure(call, (case, threads), 2) for threads in (1, 2)] for _ in range(ROUNDS)])
            (one, two), peak = np.median(rounds[..., 0], axis=0), rounds[..., 1].max()
            theirs = case["cost"]["peak_mb"] / 1000
            print(
                f"| `{path.stem}` | {one:.2f}, {two:.2f} ({one / two:.2f}x) | {peak:.2f} | {theirs:.2f} |", flush=True
            )
