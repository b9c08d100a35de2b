"""What the studies share. Importing it puts the tests' helpers and the papers' simulations on the path."""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from loky import get_reusable_executor

import gmrfkit as gk

sys.path += [str(Path(__file__).parents[2] / folder) for folder in ("tests", "examples/sampled")]


def data_sets(default, place=1):
    """The number at that place on the command line, if there is an argument there."""
    return int(sys.argv[place]) if sys.argv[place:] else default


def share_covered(table, truth):
    """By the table's 95% intervals."""
    return np.mean((table["q0.025"] < truth) & (table["q0.975"] > truth))


def repeated(work, name, count):
    """`work(name, seed)` for that many seeds, on all cores."""
    pool = get_reusable_executor(initializer=warnings.simplefilter, initargs=("ignore", gk.ConvergenceWarning))
    return list(pool.map(partial(work, name), range(count)))
