"""`load`."""

from __future__ import annotations

import os

from gmrfkit.files import fits as files
from gmrfkit.fits.base import Fit
from gmrfkit.fits.laplace import LaplaceFit
from gmrfkit.fits.sampled import SampledFit
from gmrfkit.posterior.approximate.posterior import Posterior
from gmrfkit.runtime.threads import available_cores
from gmrfkit.sampling.chains import Sample


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file that `Fit.save` wrote. No code in the file is run, and no other file is read.

    Raises
    ------
    ModelError
        If the file is cut short, is something else, or is of a newer format.
    """
    recipe, result, warnings, refits = files.load(path)
    if isinstance(result, Sample):
        return SampledFit(recipe, result, warnings, available_cores())
    return LaplaceFit(Posterior(recipe, result, available_cores()), warnings, refits)
