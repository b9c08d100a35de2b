"""For tests of what a fit says about itself."""

import warnings

import gmrfkit as gk


def said(*call, engine=gk.inla, **more):
    """The fit, which has no NaN in its tables, and its warnings as one text."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gk.ConvergenceWarning)
        fit = engine(*call, **more)
        for table in (fit.fixed, fit.hyper, fit.fitted, *fit.random.values()):
            assert not table.isna().any(axis=None)
    assert fit.diagnostics.ok == (not fit.diagnostics.warnings)
    return fit, " ".join(fit.diagnostics.warnings)
