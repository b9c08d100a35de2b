import importlib.util
import os

import arviz  # noqa: F401  (its first import of a day writes a file, over which two workers would collide)
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

import dense
import gmrfkit.api  # noqa: F401  (so that all that the package registers is there)
from gmrfkit.linalg import cholmod

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(params=["builtin", "cholmod"])
def backend(request):
    if request.param == "cholmod" and cholmod.library() is None:
        if os.environ.get("GMRFKIT_REQUIRE_CHOLMOD"):
            pytest.fail("CHOLMOD is required, and scikit-sparse cannot be imported")
        pytest.skip("scikit-sparse is not installed")
    return request.param


@pytest.fixture
def check(monkeypatch):
    """The module that compares a fit with R-INLA's record of it. Its paths are relative to its data."""
    specification = importlib.util.spec_from_file_location("check", dense.SHARED / "reference/check.py")
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    monkeypatch.chdir(module.DATA)
    return module
