"""Peak memory, and two threads against one, on the large reference cases in ../shared."""

import json
import os
import sys
from pathlib import Path

import run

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
            (one, _), (two, peak) = (run.measure(call, (case, threads)) for threads in (1, 2))
            theirs = case["cost"]["peak_mb"] / 1000
            print(
                f"| `{path.stem}` | {one:.1f}, {two:.1f} ({one / two:.2f}x) | {peak:.2f} | {theirs:.2f} |", flush=True
            )
