"""Files that released versions wrote, against what those versions showed."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import gmrfkit as gk
import released

FIXTURES = {int(path.stem.removeprefix("format")): path for path in Path(__file__).parent.glob("format*.zip")}


def extracted(version, name, folder):
    with zipfile.ZipFile(FIXTURES[version]) as archive:
        return Path(archive.extract(name, folder))


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (version, name)
        for version in FIXTURES
        for name in released.CASES | (released.SINCE_FORMAT_2 if version > 1 else {})
    ],
)
def test_it_opens_whole_and_can_be_saved_again(version, name, tmp_path):
    then = json.loads(extracted(version, f"{name}.json", tmp_path).read_text())
    fit = gk.load(extracted(version, f"{name}.gmrf", tmp_path))
    fit.save(tmp_path / "again")
    for now in map(released.shown, (fit, gk.load(tmp_path / "again"))):
        if (version, name) == (1, "wishart"):  # which showed it beside the first of its hyperparameters only
            now["priors"] = " ".join(now["priors"]).replace(", jointly", "").split()
            then["priors"] = " ".join(then["priors"]).replace("none", "wishartkd(100, 1, 1, 0)").split()
        assert (now["priors"], list(now["tables"])) == (then["priors"], list(then["tables"]))
        assert now["dic"] == pytest.approx(then["dic"], abs=1e-6)
        for table, (labels, values) in then["tables"].items():
            assert now["tables"][table][0] == labels
            np.testing.assert_allclose(now["tables"][table][1], values, rtol=1e-5, atol=1e-7)


def test_a_prediction_that_format_1_got_wrong_has_a_warning(tmp_path):
    fit = gk.load(extracted(1, "codes.gmrf", tmp_path))
    with pytest.warns(gk.ConvergenceWarning, match=r"as.numeric\(factor\(kind\)\) depends on the rows"):
        fit.predict(released.DATA[3:4])
    np.testing.assert_allclose(fit.predict(released.DATA), fit.fitted, atol=1e-6)


def test_a_checkpoint_of_format_1_is_refused_and_kept(tmp_path):
    path = extracted(1, "checkpoint", tmp_path)
    before = path.read_bytes()
    with pytest.raises(gk.ModelError, match="earlier gmrfkit.*Finish the run with that version"):
        gk.mcmc("y ~ x", released.DATA, draws=5, warmup=5, chains=1, seed=1, checkpoint=path)
    assert path.read_bytes() == before
