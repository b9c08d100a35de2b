"""R-INLA's recorded answers for fields on a mesh, and the one case in which it is off."""

import argparse
import json

import numpy as np
import pytest

import dense
import gmrfkit as gk

REFERENCE = dense.SHARED / "reference"

pytestmark = [dense.needs_shared, pytest.mark.slow]


def case_of(name):
    return json.loads((REFERENCE / f"cases/{name}.json").read_text())


@pytest.mark.parametrize("name", ["spdetoy", "meuse", "parana_gamma", "piemonte_20", "bei_stacked"])
def test_agreement_with_r_inla(name, check):
    case = case_of(name) | ({"outranked": ["random[x:y] mean", "linear_predictor mean"]} if "bei" in name else {})
    fit = gk.inla(**check.arguments(case))
    assert check.worst_gap(fit, case, argparse.Namespace(mcmc=False, criteria=True))[1] <= 1
    if "bei" in name:  # under a flat intercept, the expected count is exactly the number of trees
        data = check.arguments(case)["data"]
        assert fit.fitted["mean"] @ data.area == pytest.approx(data.tree.sum(), rel=0.003)


def test_r_inlas_log_intensity_of_the_trees_is_too_high(check):
    call, recorded = check.arguments(case := case_of("bei_stacked")), case["answers"]["thorough"]["linear_predictor"]
    truth = gk.mcmc(**call, chains=2, draws=600, warmup=300, seed=1).linear_predictor.iloc[recorded["rows"]]
    ours = gk.inla(**call).linear_predictor["mean"].iloc[recorded["rows"]]
    assert abs(np.mean((ours - truth["mean"]) / truth["sd"])) < 0.03
    assert np.mean((recorded["mean"] - truth["mean"]) / truth["sd"]) > 0.15
