import os

import arviz  # noqa: F401  (its first import of a day writes a file, over which two workers would collide)
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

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
