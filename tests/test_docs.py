"""The code in the README, the docs and the examples runs, and the docs name all that exists."""

import re
import runpy
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

import dense
import gmrfkit as gk
from gmrfkit.latent import COMPONENTS
from gmrfkit.likelihoods import LIKELIHOODS
from gmrfkit.priors.densities import FAMILIES

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def restore(registry, entries):
    registry.clear()
    registry.update(entries)


@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if "```python" in text])
def test_a_pages_code_runs(name, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    names = {}
    for registry in (COMPONENTS, LIKELIHOODS):
        request.addfinalizer(partial(restore, registry, dict(registry)))
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGES[name], re.DOTALL)), names)
    assert "gk" in names


def test_every_model_likelihood_and_prior_is_listed():
    assert [name for name in (*COMPONENTS, *LIKELIHOODS, *FAMILIES) if f"`{name}`" not in PAGES["models.md"]] == []


@pytest.fixture
def run(monkeypatch, capsys):
    """Runs a script as the command line would, but without a new process, and returns what it prints."""

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [str(part) for part in (script, *arguments)])
        monkeypatch.syspath_prepend(script.parent)
        runpy.run_path(str(script), run_name="__main__")
        return capsys.readouterr().out

    return run


def fetched(example):
    """The file that it takes, if any, as a list of arguments."""
    files = {"example09_mumps": "mumps.csv", "glioblastoma": "gbm.csv", "physicians": "physician.csv"}
    paths = [dense.SHARED / "data/fetched" / files[example]] if example in files else []
    if not all(path.exists() for path in paths):
        pytest.skip("the data in ../shared are not here")
    return paths


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/dynamic/[et]*.py")), ids=lambda path: path.stem)
def test_the_papers_examples(script, tmp_path, run):
    data = fetched(script.stem) + ["--quick"] * (script.stem == "example06_sensitivity")
    assert "log marginal likelihood" in run(script, *data, "--out", tmp_path)
    assert list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("name", ["simulated_systems", "physicians"])
def test_the_sampled_examples_run(name, tmp_path, run):
    """With few draws, of which they must warn."""
    data = fetched(name)
    with pytest.warns(gk.ConvergenceWarning):
        run(ROOT / f"examples/sampled/{name}.py", *data, "--out", tmp_path, "--draws", "8")
    assert (tmp_path / f"{name}.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["simulated_systems", "physicians"])
def test_the_process_examples_converge(name, tmp_path, run):
    """A warning would be an error here."""
    assert "ess_bulk" in run(ROOT / f"examples/sampled/{name}.py", *fetched(name), "--out", tmp_path)


def test_the_manual_builds_and_its_defaults_are_the_codes(tmp_path, run):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path], cwd=ROOT, check=True)
    assert run(ROOT / "scripts/list_defaults.py") == PAGES["defaults.md"], "run: make docs"


MIXTURE_EXAMPLES = ["weight_curves", "mixture_weights", "glioblastoma"]


@pytest.mark.parametrize("name", MIXTURE_EXAMPLES)
def test_the_mixture_papers_examples_draw_their_figures_and_say_when_draws_are_few(name, tmp_path, run):
    data = fetched(name)
    with pytest.warns(gk.ConvergenceWarning):
        run(ROOT / f"examples/sampled/{name}.py", *data, "--out", tmp_path, "--draws", "10")
    assert (tmp_path / f"{name}.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", MIXTURE_EXAMPLES)
def test_the_mixture_papers_examples_converge(name, tmp_path, run):
    """A convergence warning would be an error here."""
    assert "Wrote" in run(ROOT / f"examples/sampled/{name}.py", *fetched(name), "--out", tmp_path)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/map_*.py")), ids=lambda path: path.stem)
def test_the_maps(script, tmp_path, run):
    run(script, tmp_path)
    assert (tmp_path / f"{script.stem}.png").exists()


def test_the_demo(run):
    assert "The law cut deaths by 25%" in run(ROOT / "examples/van_drivers.py")
